"""NUTS on compiled densities with known laws, without a model."""

import math
from types import SimpleNamespace

import numpy as np
import pytensor.tensor as pt

from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, clearing, in_order
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.nuts import NUTS_STATISTICS, Nuts, NutsSettings
from pymc_discrete_hmc.updates.smooth import Linked, SmoothDensity

NORMAL, LOG_EXPONENTIAL, LOGISTIC, HALF_NORMAL = range(4)


@routine
def _evaluate(kind, whitener, position, gradient, logp):
    logp[0] = 0.0
    for j in range(position.size):
        gradient[j] = 0.0
    for i in range(position.size):
        u = 0.0
        for j in range(position.size):
            u += whitener[i, j] * position[j]
        if kind == LOG_EXPONENTIAL:
            term, slope = u - math.exp(u), 1 - math.exp(u)
        elif kind == LOGISTIC:
            term, slope = -abs(u) - 2 * math.log1p(math.exp(-abs(u))), -math.tanh(u / 2)
        else:
            term, slope = -u * u / 2, -u
        logp[0] += math.nan if kind == HALF_NORMAL and u < 0 else term
        for j in range(position.size):
            gradient[j] += slope * whitener[i, j]


class Mixed(SmoothDensity):
    """The law of `mixer @ u`, where `u` has independent elements of one kind."""

    def __init__(self, kind, mixer):
        self.kind, self.mixer, self.whitener = kind, mixer, np.linalg.inv(mixer)
        self.moves = [pt.vector("x")]

    def link(self, context):
        arrays = np.zeros(len(self.mixer)), np.zeros(len(self.mixer)), np.zeros(1)
        evaluate = Call(_evaluate, self.kind, self.whitener, *arrays)
        return Linked(*arrays, in_order(), evaluate, np.array([100.0]))

    def describe(self):
        return []


class Lone:
    """A chain of one `Nuts`. `x` is its state."""

    def __init__(self, density, start, seed=1, repeats=1, **settings):
        self.x = np.array(start, float)
        state = SimpleNamespace(
            space=SimpleNamespace(members=[]),
            values={density.moves[0]: self.x},
            derived=lambda variables, call: None,
            writing=lambda variables, call: call,
        )
        self.context = Context(state, np.random.default_rng(seed), NUTS_STATISTICS, False, None)
        kernel = Nuts(density, NutsSettings(**settings)).start(self.context)
        self.adaptation = next(x for x in self.context.memory if hasattr(x, "integrator"))
        self.finish = kernel.tuners[0].finish
        blank = clearing(self.context.record), clearing(self.context.cost)
        self.move = in_order(*blank, *[kernel.run] * repeats)

    def run(self, draws):
        """The draws, and their statistics."""
        xs, records = np.zeros((draws, self.x.size)), np.zeros(draws, self.context.record.dtype)
        for k in range(draws):
            self.move()
            xs[k], records[k] = self.x, self.context.record[0]
        return xs, records

    def tune(self, draws):
        self.run(draws)
        self.finish()
        return self


def correlated(size, correlation=0.9, scales=1.0):
    """A mixer that gives neighbours this correlation."""
    gaps = abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return np.reshape(scales, (-1, 1)) * np.linalg.cholesky(correlation**gaps)
