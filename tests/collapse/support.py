"""What the tests of collapsing share."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from pytensor.compile.mode import Mode

from pymc_discrete_hmc.collapse import find_collapse
from pymc_discrete_hmc.collapse.conditionals import PointConditionals
from pymc_discrete_hmc.model.prepared import Findings, PreparedModel
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.prepare import plain_tensors
from tests.collapse.walks import walk
from tests.exactness import perturbed_point


class Case:
    def __init__(self, model, live_data=(), **start):
        self.model = model
        self.point = {**perturbed_point(model), **start}
        self.sampled = model.discrete_value_vars
        self.prepared = PreparedModel(model, self.sampled, self.point, {}, Findings(live_data))
        self.collapse = find_collapse(self.prepared)
        self.terms = list(self.collapse.marginal.graphs)
        self.collapsed = {model.values_to_rvs[v].name for v in self.collapse.values}
        self.notes = "\n".join(self.collapse.notes)
        self.space = self.prepared.space
        self.rest = [v for v in model.value_vars if v not in self.collapse.values]
        self._marginal = Program(self.rest, self.terms)

    def marginal(self, point):
        return sum(np.sum(x) for x in self._marginal(*(point[v.name] for v in self.rest)))

    def new_state(self):
        return State(self.space, self.prepared.others)

    def draws(self, point, rng, overrelaxes=False):
        """Without end: the parents and their log density, as a chain has them."""
        state = self.new_state()
        law = self.collapse.conditionals.link(state, rng)
        state.take(point)
        while True:
            law.draw()
            if overrelaxes:
                law.overrelax()
            law.measure()
            yield state.to_point(self.collapse.values), law.log_densities.sum()

    def draw_with_density(self, point, rng):
        return next(self.draws(point, rng)) if self.collapse.conditionals else ({}, 0.0)

    def log_conditional(self, point):
        if not (conditionals := self.collapse.conditionals):
            return 0.0
        law = PointConditionals(conditionals, self.new_state(), np.random.default_rng(0))
        return law.log_density(point)

    def random_point(self, rng):
        """At a possible state, with new values of the other variables."""
        point, sites = perturbed_point(self.model, rng.integers(2**31)), self.space.sites
        state = self.space.state_of(self.point)
        for site in rng.permutation(state.size):
            new = state.copy()
            new[site] = rng.integers(sites.lower[site], min(sites.upper[site], new[site] + 5) + 1)
            if np.isfinite(self.marginal({**point, **self.space.values_of(new)})):
                state = new
        return {**point, **self.space.values_of(state)}

    @pytensor.config.change_flags(cxx="")  # or inner graphs would be compiled
    def assert_factorises(self, tolerance=1e-6):
        """At other points than the library's own check uses, and by PyTensor's interpreter."""
        mode = Mode(linker="py", optimizer=None)
        values = self.model.value_vars
        logp = pm.compile(
            values, plain_tensors([self.model.logp()])[0], mode=mode, on_unused_input="ignore"
        )
        rng = np.random.default_rng(1)
        for _ in range(3):
            point = self.random_point(rng)
            draw, density = self.draw_with_density(point, rng)
            assert draw.keys() == {v.name for v in self.collapse.values}
            for name, value in draw.items():
                assert (value.shape, value.dtype) == (point[name].shape, point[name].dtype)
            at_point = self.log_conditional(point)
            for full, conditional in (({**point, **draw}, density), (point, at_point)):
                expected = logp(*(full[v.name] for v in values))
                assert np.isfinite(expected)
                assert self.marginal(point) + conditional == pytest.approx(expected, rel=tolerance)

    def assert_ratios_follow(self):
        rng, sites = np.random.default_rng(2), self.space.sites
        others = {v: self.point[v.name] for v in self.rest if v not in self.sampled}
        density = Density(self.terms, self.space.domains, others)
        points = [self.random_point(rng) for _ in range(2)]
        starts = [(self.space.state_of(x), [x[v.name] for v in others]) for x in points]
        upper = np.minimum(sites.upper, sites.lower + 12)
        assert walk(density, starts, sites.lower, upper, count=60) is None
