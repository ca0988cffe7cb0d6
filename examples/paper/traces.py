"""Section 8.1: the exact dynamics against the base process, at an equal number of jumps."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from baselines import BaseProcess
from running import Results, Run, autocorrelation, effective_size, exact_step, main, run, save
from targets import Target, hypercube, mixture, ranking

SAMPLERS = ("discrete HMC", "base process")


def run_both(target: Target, jumps: int, draws: int) -> list[Run]:
    """Draws must come at fixed times. A pilot run finds the time that holds the wanted jumps."""
    runs = []
    for build in (
        lambda duration: exact_step(target, duration=duration),
        lambda duration: BaseProcess(model=target.model, duration=duration),
    ):
        step = build(jumps / 100)
        pilots = [run(step, target, 1, seed) for seed in range(1, 21)]
        rate = np.mean([pilot.jumps for pilot in pilots]) / (jumps / 100)
        runs.append(run(build(jumps / draws / rate), target, draws, seed=0))
    return runs


def plot(axes: Any, target: Target, runs: list[Run], shown: float) -> None:
    """Traces of the first `shown` jumps, and the whole runs' autocorrelations."""
    for ax, name, chain, style in zip(axes, SAMPLERS, runs, ("-", "--"), strict=False):
        jumps, columns = chain.jumps.cumsum(), chain.slow.reshape(len(chain.slow), -1).T
        for column, colour in zip(columns, ("C2", "C3", "C0"), strict=False):
            ax.plot(jumps[jumps < shown], column[jumps < shown], color=colour, lw=0.7)
        ax.set(title=f"{target.name}: {name}", xlabel="jumps", ylabel=target.label)
        lags = np.arange(jumps.size) * chain.jumps.mean()
        is_shown = lags < shown / 2
        axes[2].plot(lags[is_shown], autocorrelation(columns[0])[is_shown], style, label=name)
    axes[1].sharey(axes[0])
    axes[0].set_ylim(min(r.slow.min() for r in runs), max(r.slow.max() for r in runs))
    axes[2].set(xlabel="lag in jumps", ylabel="autocorrelation")
    axes[2].legend()


def experiment(quick: bool, folder: Path) -> Results:
    # For each target: the jumps of a run, and how many of them the traces show.
    plans = [(hypercube(200), 600_000, 20_000), (mixture(500), 400_000, 20_000)]
    plans.append((ranking(200), 2_000_000, 400_000))
    if quick:
        plans = [(target, 30_000, 3000) for target in (hypercube(32), mixture(40), ranking(16))]
    with plt.rc_context({"axes.titlesize": 10}):
        figure, rows = plt.subplots(3, 3, figsize=(12.5, 8), layout="constrained")
        results = {}
        for axes, (target, jumps, shown) in zip(rows, plans, strict=True):
            runs = run_both(target, jumps, draws=1500 if quick else 20_000)
            plot(axes, target, runs, shown)
            for name, chain in zip(SAMPLERS, runs, strict=True):
                size = effective_size(chain.slow.reshape(len(chain.slow), -1)[:, 0])
                results[f"{target.name}, {name}: ESS"] = size
                results[f"{target.name}, {name}: jumps per ESS"] = chain.jumps.sum() / size
    save(figure, folder, "traces")
    return results


if __name__ == "__main__":
    main(experiment)
