"""Section 6.3: the cost of an effective sample of `|x|` as the constrained hypercube grows."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from baselines import MetropolisHastings
from running import Results, effective_size, exact_step, main, run, save
from targets import hypercube

from pymc_discrete_hmc import DiscreteHMC


class Sampler(NamedTuple):
    """Draws are spaced so that an effective sample takes much the same number at every size."""

    name: str
    build: Callable[[int], Any]
    is_metropolis: bool = False  # then an iteration is a proposal, and not a jump
    largest: int = 200
    tune: int = 0


def per_site(m: int, duration: float, refresh_rate: float) -> Any:
    return exact_step(hypercube(m), directions="site", duration=duration, refresh_rate=refresh_rate)


def metropolis(m: int, is_skew: bool) -> Any:
    return MetropolisHastings(model=hypercube(m).model, iterations=m**2 // 2, is_skew=is_skew)


SAMPLERS = [
    Sampler("one-dimensional momentum", lambda m: exact_step(hypercube(m), duration=m)),
    Sampler("per site, refresh rate 0.1 m^-1.5", lambda m: per_site(m, m**1.5 / 2, 0.1 / m**1.5)),
    Sampler("per site, refresh rate 1/m", lambda m: per_site(m, m**2 / 2, 1 / m), largest=100),
    Sampler("skew-reversible MH", lambda m: metropolis(m, is_skew=True), is_metropolis=True),
    Sampler("reversible MH", lambda m: metropolis(m, is_skew=False), is_metropolis=True),
    Sampler(
        "DiscreteHMC",
        lambda m: DiscreteHMC(directions="count", model=hypercube(m).model),
        tune=300,
    ),
]


def measure(sampler: Sampler, m: int, runs: int, draws: int) -> np.ndarray:
    """For each run: its effective sample size, iterations and ratios."""
    step = sampler.build(m)
    chains = [run(step, hypercube(m), draws, 1000 * m + k, sampler.tune) for k in range(runs)]
    return np.array(
        [
            (
                effective_size(c.slow),
                (c.ratios if sampler.is_metropolis else c.jumps).sum(),
                c.ratios.sum(),
            )
            for c in chains
        ]
    )


def fit(sizes: np.ndarray, efficiency: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The exponent of the cost, its standard error, and the line. Rows are sizes, columns runs."""
    means = efficiency.mean(axis=1)
    slope, intercept = np.polyfit(np.log(sizes), np.log(means), 1)
    errors = efficiency.std(axis=1, ddof=1) / means / np.sqrt(efficiency.shape[1])
    centred = np.log(sizes) - np.log(sizes).mean()
    error = np.linalg.norm(centred * errors) / (centred @ centred)
    return -slope, error, np.exp(intercept) * sizes**slope


def experiment(quick: bool, folder: Path) -> Results:
    all_sizes, runs, draws = ((8, 32), 3, 600) if quick else ((12, 25, 50, 100, 200), 10, 1000)
    figure, axes = plt.subplots(1, 2, figsize=(11, 5.5), layout="constrained")
    results = {}
    for number, sampler in enumerate(SAMPLERS):
        sizes = np.array([m for m in all_sizes if m <= sampler.largest])
        ess, *costs = np.moveaxis([measure(sampler, int(m), runs, draws) for m in sizes], -1, 0)
        results[f"{sampler.name}: least mean ESS"] = ess.mean(axis=1).min()
        for ax, unit, cost in zip(axes, ("iterations", "ratios"), costs, strict=True):
            exponent, error, line = fit(sizes, ess / cost)
            means, label = (ess / cost).mean(axis=1), f"{sampler.name}: {-exponent:.2f}"
            ax.loglog(3 * sizes, means, "o", color=f"C{number}", label=label)
            ax.loglog(3 * sizes, line, color=f"C{number}", lw=1)
            ax.set(xlabel="n = 3m", ylabel=f"ESS / {unit}")
            results[f"{sampler.name}: exponent of {unit}"] = exponent
            results[f"{sampler.name}: standard error for {unit}"] = error
            results[f"{sampler.name}: {unit} per ESS at m = {sizes[-1]}"] = 1 / means[-1]
    for ax in axes:
        ax.set_xticks(3 * np.array(all_sizes), 3 * np.array(all_sizes))
        ax.set_xticks([], minor=True)
        ax.legend(title="fitted slope", fontsize=8, loc="lower left")
    save(figure, folder, "scaling")
    return results


if __name__ == "__main__":
    main(experiment)
