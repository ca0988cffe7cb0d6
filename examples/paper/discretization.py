"""Section 8.3: the error and the speed-up of τ-leaping, against the step size."""

from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from running import Results, exact_step, main, run, save, unadjusted_step
from targets import Target, hypercube, mixture, ranking

STYLES = {"leapfrog": "-o", "euler": "--s"}


class Plan(NamedTuple):
    target: Target
    edges: np.ndarray  # of ten equal bins for the slow quantity
    reference: np.ndarray  # values of the slow quantity that have its exact law
    sizes: np.ndarray
    spacing: float  # the time between draws
    draws: int


def plans(quick: bool) -> list[Plan]:
    (m, n, items), draws = ((32, 40, 16), 1000) if quick else ((50, 100, 50), 10_000)
    shares = np.array([1 / 16, 1]) if quick else 2.0 ** np.arange(-4, 1)
    rng, cube, labels, order = np.random.default_rng(1), hypercube(m), mixture(n), ranking(items)
    order = order._replace(slow=lambda x: ranking(items).slow(x)[0])
    long_run = run(exact_step(labels, duration=2 * n), labels, 4 * draws, seed=1).slow
    positions = np.array([order.slow(order.start(rng)) for _ in range(10 * draws)])
    return [
        Plan(cube, np.linspace(0, 1, 11), np.arange(m + 1) / m, m * shares, 8 * m, draws),
        Plan(labels, np.linspace(n / 2, n, 11), long_run, n * shares, 2 * n, draws),
        Plan(order, np.linspace(0, items, 11), positions, items * shares, items**2 / 4, draws),
    ]


def total_variation(plan: Plan, values: np.ndarray) -> float:
    ours, exact = (np.histogram(x, plan.edges)[0] / len(x) for x in (values, plan.reference))
    return 0.5 * np.abs(ours - exact).sum()


def measure(plan: Plan, integrator: str, size: float) -> tuple[float, float, float]:
    """The error, the spread of the momentum, and the changes in one step."""
    # With one step more, the draws do not all come just before a refresh.
    steps = round(plan.spacing / size) + 1
    step = unadjusted_step(
        plan.target, step_size=size, n_steps=steps, integrator=integrator, record_momentum=True
    )
    chain = run(step, plan.target, plan.draws, seed=0)
    return total_variation(plan, chain.slow), chain.momentum.std(), chain.jumps.mean() / steps


def compare(axes: Any, plan: Plan) -> Results:
    target, results = plan.target, {}
    for integrator, style in STYLES.items():
        rows = np.array([measure(plan, integrator, size) for size in plan.sizes])
        for ax, column, what in zip(axes, rows.T, ("error", "spread", "speed-up"), strict=True):
            ax.plot(plan.sizes, column, style, label=integrator, markersize=4)
            for size, value in zip(plan.sizes, column, strict=True):
                results[f"{target.name}, {integrator}: {what} at {size:g}"] = value
    # The exact dynamics, run for as long, show how much of the error is noise.
    step = exact_step(target, duration=plan.spacing, record_momentum=True)
    exact = run(step, target, plan.draws, seed=0)
    noise = results[f"{target.name}, exact: error"] = total_variation(plan, exact.slow)
    spread = "sd of |p|" if target.directions == "site" else "sd of p"
    levels = {"total variation": noise, spread: exact.momentum.std(), "changes per step": 1}
    for ax, (label, level) in zip(axes, levels.items(), strict=True):
        ax.axhline(level, color="grey", linestyle=":", label="exact")
        ax.set(xscale="log", xlabel="step size", ylabel=label)
        ax.set_xticks(plan.sizes, [f"{size:.3g}" for size in plan.sizes])
        ax.set_xticks([], minor=True)
    axes[1].set_title(target.name)
    axes[0].set_ylim(bottom=0)
    return results


def experiment(quick: bool, folder: Path) -> Results:
    figure, rows = plt.subplots(3, 3, figsize=(11, 8), layout="constrained")
    results = {}
    for axes, plan in zip(rows, plans(quick), strict=True):
        results |= compare(axes, plan)
    rows[0, 0].legend()
    save(figure, folder, "discretization")
    return results


if __name__ == "__main__":
    main(experiment)
