"""Ratios for one effective sample, with default options, beside a strong Gibbs sampler.

That sampler is an in-order Metropolis sweep on the same compiled target. It makes nine in ten of
its proposals, or for a permutation every neighbouring swap. Arguments pick rows by their words.
"""

import logging
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm
from numba import njit

from benchmarks import slow_models as models
from benchmarks.timing import print_heading, print_row
from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.dynamics import moves
from pymc_discrete_hmc.dynamics.sites import PERMUTATION, Sites
from pymc_discrete_hmc.native.buffer import discard
from pymc_discrete_hmc.native.intrinsics import pointer_to
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from tests.insides import (
    sampler_of,
    target_of,
)

SEEDS = 5


class Case(NamedTuple):
    build: Callable[[], Any]
    gibbs_sweeps: int  # 0 where a long enough run would take hours
    draws: int = 1000  # and as many to warm up


CASES = {
    "flat count, m = 200": Case(lambda: models.flat_count(200), 60_000),
    "flat count, m = 2,000": Case(lambda: models.flat_count(2000), 300_000),
    "flat count, m = 20,000": Case(lambda: models.flat_count(20_000), 0, draws=250),
    "mixture, n = 500": Case(lambda: models.mixture(500, 2, 1.0), 20_000),
    "mixture, n = 4,000, overlapping": Case(lambda: models.mixture(4000, 2, 0.5), 60_000),
    "the same, written with its parameters": Case(models.ordinary_mixture, 0),
    "mixture, n = 1,000, a label too many": Case(lambda: models.mixture(1000, 3, 1.0), 80_000),
    "mixture, n = 1,000, well apart": Case(lambda: models.mixture(1000, 2, 3.0), 5000),
    "selection, many small effects": Case(lambda: models.selection(60, 0.06), 16_000),
    "selection, few large effects": Case(lambda: models.selection(5, 1.0), 8000),
    "Ising, 32 by 32": Case(lambda: models.ising(32, 0.4), 100_000, draws=3000),
    "fair coins, n = 1,024": Case(lambda: models.ising(32, 0.0), 5000),
    "Plackett-Luce, n = 200": Case(lambda: models.plackett_luce(200), 100_000, draws=3000),
}


@njit(error_model="numpy")
def metropolis(buffer: np.ndarray, sites: Sites, sweeps: int, rng: np.random.Generator) -> int:
    I, ratios, is_ordering = pointer_to(buffer), 0, sites.kind[0] == PERMUTATION
    for _ in range(sweeps):
        for site in range(sites.size[0] - is_ordering):
            for turn in range(1 if is_ordering else sites.upper[site] + 1):
                move = moves.relabel(I, sites, site, turn)
                if is_ordering:
                    move = moves.exchange(I, sites, site, site + 1)
                if move.step:
                    ratios += 1
                    chance = np.exp(min(moves.make(I, move), 0.0)) * (1.0 if is_ordering else 0.9)
                    if not rng.random() < chance:
                        discard(I)
    return ratios


def least_ess(series: np.ndarray) -> float:
    columns = np.reshape(series, (len(series), -1)).T.astype(float)
    return min(float(az.ess(column[None], method="mean")) for column in columns)


def gibbs_costs(model: Any, sweeps: int) -> tuple[float, float]:
    """Ratios and CPU seconds for one effective sample."""
    step, rng = DiscreteHMC(sweeps=0, directions="site", model=model), np.random.default_rng(0)
    target, density = target_of(step), sampler_of(step).density
    target.restart(density.possible_sites)
    sites, thin = density.space.sites, max(sweeps // 20_000, 1)
    statistic = Program(
        model.discrete_value_vars, model.replace_rvs_by_values([model["statistic"]])
    )
    metropolis(target.buffer, sites, sweeps // 20, rng)
    ratios, seconds, series = 0, 0.0, []
    for _ in range(sweeps // thin):
        start = time.process_time()
        ratios += metropolis(target.buffer, sites, thin, rng)
        seconds += time.process_time() - start
        series.append(statistic(*density.graph.split(target.state))[0])
    ess = least_ess(np.array(series))
    return ratios / ess, seconds / ess


def our_costs(model: Any, step: DiscreteHMC, draws: int, seed: int) -> list[float]:
    """Ratios and CPU seconds for an effective sample, without and with warm-up; then sweeps."""
    clock: list[float] = []
    trace = pm.sample(
        draws,
        tune=min(draws, 1000),
        step=step,
        model=model,
        chains=1,
        random_seed=seed,
        var_names=["statistic"],
        discard_tuned_samples=False,
        progressbar=False,
        compute_convergence_checks=False,
        callback=lambda **_: clock.append(time.process_time()),
    )
    ratios, warm_up = (
        stats["dhmc_ratios"].sum().item()
        for stats in (trace.sample_stats, trace.warmup_sample_stats)
    )
    costs = [ratios, ratios + warm_up, clock[-1] - clock[-draws - 1], clock[-1] - clock[0]]
    ess = least_ess(trace.posterior["statistic"].values[0])
    return [cost / ess for cost in costs] + [trace.sample_stats["dhmc_sweeps"].mean().item()]


def measure(name: str, case: Case) -> float:
    model = case.build()
    step = DiscreteHMC(model=model)
    runs = np.array([our_costs(model, step, case.draws, seed) for seed in range(SEEDS)])
    ratios, all_ratios, seconds, all_seconds, sweeps = runs.mean(axis=0)
    error = runs[:, 0].std(ddof=1) / np.sqrt(SEEDS) / ratios
    gibbs = ["", "", ""]
    if case.gibbs_sweeps:
        slow, slow_seconds = gibbs_costs(model, case.gibbs_sweeps)
        gibbs = [f"{slow:,.0f}", f"{1e3 * slow_seconds:.2f}", f"{slow / ratios:.1f}"]
    ours = [f"{ratios:,.0f} ± {error:.0%}", f"{1e3 * seconds:.2f}"]
    print_row(
        name, *ours, f"{all_ratios:,.0f}", f"{1e3 * all_seconds:.2f}", f"{sweeps:.1f}", *gibbs
    )
    return ratios


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "DiscreteHMC: Sampling will be exact but slow")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print_heading("target", "ratios", "ms", "with warm-up", "ms", "sweeps", "Gibbs", "ms", "gain")
    chosen = [name for name in CASES if any(word in name for word in sys.argv[1:] or [""])]
    costs = {name: measure(name, CASES[name]) for name in chosen}
    if len(flat := [cost for name, cost in costs.items() if "flat" in name]) == 3:
        exponent = np.polyfit(np.log([200, 2000, 20_000]), np.log(flat), 1)[0]
        print(f"\nThe cost on the flat count grows as m to the power {exponent:.2f}.")
