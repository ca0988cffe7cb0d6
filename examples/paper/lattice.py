"""Section 5: as the grid is refined, the process approaches continuous randomized HMC.

The target is a standard normal, for which the limit has closed forms. One unit of its time is `2n`
units of the step's: a jump covers `1/n`, and base rates are divided by the two neighbours.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from running import Results, autocorrelation, exact_step, main, run, save
from targets import lattice

REFRESH_RATE = 0.5
PATH_TIMES = np.linspace(0, 2 * np.pi, 101)
LAGS = 0.5 * np.arange(25)


def path_and_limit(n: int, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """Paths of `z + ip` without refresh, and the rotations that start where they do."""
    step = exact_step(lattice(n), duration=2 * n * PATH_TIMES[1], record_momentum=True)
    chains = [run(step, lattice(n), PATH_TIMES.size, seed) for seed in range(runs)]
    paths = np.array([chain.slow + 1j * chain.momentum for chain in chains])
    return paths, paths[:, :1] * np.exp(-1j * PATH_TIMES)


def measured_autocorrelation(n: int, draws: int) -> np.ndarray:
    options = {"refresh": "exponential", "refresh_rate": REFRESH_RATE / (2 * n)}
    step = exact_step(lattice(n), duration=2 * n * LAGS[1], **options)
    return autocorrelation(run(step, lattice(n), draws, seed=0).slow)[: LAGS.size]


def limit_autocorrelation() -> np.ndarray:
    """It solves `c'' + γ c' + c = 0`."""
    decay = REFRESH_RATE / 2
    frequency = np.sqrt(1 - decay**2)
    wave = np.cos(frequency * LAGS) + decay / frequency * np.sin(frequency * LAGS)
    return np.exp(-decay * LAGS) * wave


def experiment(quick: bool, folder: Path) -> Results:
    sizes, runs, draws = ((2, 128), 8, 4000) if quick else ((2, 8, 32, 128, 512), 60, 50_000)
    figure, (traces, errors, correlations) = plt.subplots(
        1, 3, figsize=(12, 3.6), layout="constrained"
    )
    results, distances, expected = {}, [], limit_autocorrelation()
    for n in sizes:
        paths, limits = path_and_limit(n, runs)
        measured = measured_autocorrelation(n, draws)
        distances.append(np.sqrt(np.mean(np.abs(paths - limits)[:, -1] ** 2)))
        traces.plot(PATH_TIMES, paths[0].real, drawstyle="steps-post", lw=1)
        correlations.plot(LAGS, measured, lw=1, label=f"n = {n}")
        results[f"n = {n}: distance from the limit after a period"] = distances[-1]
        results[f"n = {n}: largest gap in autocorrelation"] = np.abs(measured - expected).max()
    results["slope of the distance"] = np.polyfit(np.log(sizes), np.log(distances), 1)[0]
    traces.plot(PATH_TIMES, limits[0].real, "k--")
    traces.set(title="One path, no refresh", xlabel="time", ylabel="z")
    errors.loglog(sizes, distances, "o-")
    errors.set(
        title="Distance from the limit after a period", xlabel="n", ylabel="root mean square"
    )
    correlations.plot(LAGS, expected, "k--", label="randomized HMC")
    correlations.set(title="With refresh", xlabel="lag", ylabel="autocorrelation of z")
    correlations.legend(fontsize=8)
    save(figure, folder, "lattice")
    return results


if __name__ == "__main__":
    main(experiment)
