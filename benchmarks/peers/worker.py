"""One run, in a process of its own: `worker SAMPLER PROBLEM SEED BUDGET OUTPUT`."""

import importlib
import json
import sys
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np

from benchmarks.peers.chain import Chain
from benchmarks.peers.problems import PROBLEMS


def _describe(series: np.ndarray) -> tuple[float, float, float]:
    """A chain that never moves has told as much as one draw."""
    ess = float(az.ess(series[None], method="mean")) if np.ptp(series) else 1.0
    return float(series.mean()), float(series.var()), ess


def summarize(chain: Chain) -> dict[str, Any]:
    """The costs, and the mean, variance and ESS of each column of each quantity."""
    summary, columns = chain._asdict(), {}
    for name, rows in summary.pop("quantities").items():
        for index, series in enumerate(rows.reshape(len(rows), -1).T):
            columns[f"{name}[{index}]" if rows.ndim > 1 else name] = _describe(series.astype(float))
    return {**summary, "columns": columns}


if __name__ == "__main__":
    sampler, name, seed, budget, output = sys.argv[1:]
    module = importlib.import_module(f"benchmarks.peers.samplers.{sampler}")
    chain = module.sample(name, PROBLEMS[name](), int(seed), float(budget))
    Path(output).write_text(json.dumps(summarize(chain)))
