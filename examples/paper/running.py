"""What the experiments share: running a step, measuring a chain, and the command line."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from scipy import signal
from targets import Target

from pymc_discrete_hmc import EventDrivenDiscreteHMC, UnadjustedDiscreteHMC

Results = dict[str, float]
Experiment = Callable[[bool, Path], Results]


class Run(NamedTuple):
    """An entry for each draw."""

    slow: np.ndarray
    jumps: np.ndarray
    ratios: np.ndarray
    momentum: np.ndarray  # its value in one dimension, its length in more; NaN if not recorded


def exact_step(target: Target, **options: Any) -> EventDrivenDiscreteHMC:
    defaults = {"directions": target.directions, "refresh_rate": target.refresh_rate}
    return EventDrivenDiscreteHMC(model=target.model, **{**defaults, **options})


def unadjusted_step(target: Target, **options: Any) -> UnadjustedDiscreteHMC:
    defaults = {"directions": target.directions, "refresh_rate": target.refresh_rate}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "UnadjustedDiscreteHMC is biased")
        return UnadjustedDiscreteHMC(model=target.model, **{**defaults, **options})


def run(step: Any, target: Target, draws: int, seed: int, tune: int = 0) -> Run:
    """One chain. Unlike `pm.sample`, this keeps only the slow quantity and not every state."""
    rng = np.random.default_rng(seed)
    point, rows = {"x": target.start(rng)}, []
    step.set_rng(rng)
    for _ in range(tune):
        point, _ = step.step(point)
    step.stop_tuning()
    for _ in range(draws):
        point, (stats,) = step.step(point)
        p = stats.get("dhmc_momentum", [np.nan])
        momentum = p[0] if len(p) == 1 else np.linalg.norm(p)
        rows.append((target.slow(point["x"]), stats["dhmc_jumps"], stats["dhmc_ratios"], momentum))
    return Run(*map(np.array, zip(*rows, strict=True)))


def effective_size(series: np.ndarray) -> float:
    return float(az.ess(np.asarray(series, float)[None], method="mean"))


def autocorrelation(series: np.ndarray) -> np.ndarray:
    centred = series - series.mean()
    products = signal.correlate(centred, centred)[centred.size - 1 :]
    return products / products[0]


def save(figure: Any, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"paper_{name}.png"
    figure.savefig(path, dpi=90)
    plt.close(figure)
    Image.open(path).convert("RGB").quantize(96, Image.Quantize.FASTOCTREE).save(
        path, optimize=True
    )


def main(*experiments: Experiment) -> None:
    parser = argparse.ArgumentParser(description="Redraw figures of the paper.")
    parser.add_argument("--quick", action="store_true", help="small targets and short runs")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the figures")
    arguments = parser.parse_args()
    for experiment in experiments:
        for name, value in experiment(arguments.quick, arguments.output).items():
            print(f"{name}: {value:.4g}", flush=True)
