"""The share of a chain's time that goes into audits: `python -m benchmarks.audits`."""

import sys
import time
from unittest import mock

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.model.variables import default_start
from pymc_discrete_hmc.sampler.chain import Chain
from tests import zoo

MODELS = [
    "spike_slab_linear",
    "gaussian_mixture",
    "mvnormal_mixture",
    "lda",
    "ising_grid",
    "n_mixture",
]
DRAWS = 1000  # after as many of warm-up


def measure(name: str, size: str) -> tuple[int, float]:
    """The audits of a chain, and their share. No other step runs, which would only lessen it."""
    model, spent, audit = zoo.ZOO[name](size), [], Chain.audit

    def timed(*arguments):
        start = time.process_time()
        audit(*arguments)
        spent.append(time.process_time() - start)

    step, point = DiscreteHMC(model=model, rng=1), default_start(model)
    with mock.patch.object(Chain, "audit", timed):
        start = time.process_time()
        for draw in range(2 * DRAWS):
            if draw == DRAWS:
                step.stop_tuning()
            point, _ = step.step(point)
        total = time.process_time() - start
    return len(spent), sum(spent) / total


if __name__ == "__main__":
    print("| model | size | audits | share of the time |\n|---|---|--:|--:|")
    for name in sys.argv[1:] or MODELS:
        for size in ("tiny", "large"):
            count, share = measure(name, size)
            print(f"| `{name}` | {size} | {count} | {share:.1%} |", flush=True)
