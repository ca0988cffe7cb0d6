"""A draw's overhead, and how reliably warm-up chooses: `python -m benchmarks.draws [BASELINE]`.

Given the path of another checkout, it measures that too. It uses only the public interface.
"""

import logging
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from pymc_discrete_hmc import DiscreteHMC

SEEDS = range(6)


class Idle(BlockedStep):
    """What is left of a draw is PyMC's own work."""

    stats_dtypes_shapes = {"warning": (object, None)}  # noqa: RUF012

    def __init__(self, vars, **_):
        self.vars = vars

    def step(self, point):
        return point, [{"warning": None}]


def mixture(size, shift):
    """Two unit normals at plus and minus `shift`, with weights 0.8 and 0.2."""
    rng = np.random.default_rng(0)
    y = rng.normal(np.where(rng.random(size) < 0.8, shift, -shift))
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(2)), shape=size)
        pm.Normal("y", pm.Normal("mu", 0, 1.5, shape=2)[z], 1, observed=y)
    return model


def selection():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 10))
    with pm.Model() as model:
        effects = pm.Bernoulli("z", pm.Beta("share", 1, 1), shape=10) * pm.Normal("b", shape=10)
        pm.Normal("y", X @ effects, 1, observed=X[:, 0] + rng.normal(size=50))
    return model


def occupancy():
    seen = np.random.default_rng(0).binomial(4, 0.4, 30) * (np.arange(30) % 3 > 0)
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("share", 1, 1), shape=30)
        pm.Binomial("y", 4, z * pm.Beta("p", 1, 1), observed=seen)
        model.set_initval(z, np.ones(30, int))
    return model


def run(model, step, tune, draws, seed=0, **options):
    """The trace, and the CPU clock at the end of the first draw, of warm-up, and of the last."""
    clocks = []

    def note(trace, draw):
        if draw.draw_idx in (0, tune - 1, tune + draws - 1):
            clocks.append(time.process_time())

    options |= {"progressbar": False, "compute_convergence_checks": False, "chains": 1}
    options |= {"return_inferencedata": False, "random_seed": seed, "callback": note}
    return pm.sample(draws, tune=tune, step=step, model=model, **options), clocks


def overhead(model):
    """The best of five runs of each, in turn."""
    steps = DiscreteHMC(model=model), Idle(model.value_vars, model=model)
    times = [[np.diff(run(model, step, 300, 3000)[1])[1] for step in steps] for _ in range(5)]
    ours, idle = np.min(times, axis=0) / 3000 * 1e6
    return f"{ours / idle:.1f} ({ours:.0f} against {idle:.0f} µs)"


def reliability(model):
    """Of the larger component's weight and mean. The time includes warm-up."""
    step, rates = DiscreteHMC(model=model), []
    for seed in SEEDS:
        trace, clocks = run(model, step, 1000, 2000, seed, var_names=["w", "mu"])
        larger = trace["w"].argmax(axis=1)[:, None]
        series = [np.take_along_axis(trace[name], larger, 1).T for name in ("w", "mu")]
        rates.append(min(float(az.ess(x)) for x in series) / (clocks[-1] - clocks[0]))
    return f"{min(rates) / max(rates):.2f} ({min(rates):.0f} to {max(rates):.0f} ESS/s)"


def growth():
    """With `tune=160`."""
    seconds = []
    for size in (20_000, 200_000):
        model = mixture(size, 2.0)
        clocks = run(model, DiscreteHMC(model=model), 160, 50, var_names=["w"])[1]
        seconds.append((clocks[2] - clocks[1]) / 50)
    return f"{seconds[1] / seconds[0]:.0f} ({1e3 * seconds[0]:.1f} and {1e3 * seconds[1]:.1f} ms)"


ROWS = {
    "A draw over an idle step's: mixture of 20 rows": lambda: overhead(mixture(20, 2.0)),
    "The same: selection among 10 columns": lambda: overhead(selection()),
    "The same: occupancy of 30 sites": lambda: overhead(occupancy()),
    "Worst seed of six over the best: 3,000 rows, means ±0.6": lambda: reliability(
        mixture(3000, 0.6)
    ),
    "The same: 1,000 rows, means ±0.9": lambda: reliability(mixture(1000, 0.9)),
    "A draw with 200,000 rows over one with 20,000": growth,
}


def measured_in(checkout, row):
    environment = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--row", row]
    return subprocess.check_output(command, env=environment, text=True).strip()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--row"]:
        warnings.simplefilter("ignore", FutureWarning)
        logging.getLogger("pymc").setLevel(logging.WARNING)
        print(ROWS[sys.argv[2]]())
    else:
        checkouts = {"this version": Path(__file__).parents[1]}
        if sys.argv[1:]:
            checkouts["baseline"] = Path(sys.argv[1]).resolve()
        print("| |", " | ".join(checkouts), "|\n|---|" + "--:|" * len(checkouts))
        for row in ROWS:
            cells = [measured_in(checkout, row) for checkout in checkouts.values()]
            print("|", " | ".join([row, *cells]), "|", flush=True)
