"""A model made ready for sampling: its sites, its target, and the way a point gets into them."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from pymc.exceptions import SamplingError
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.view import read
from pymc_discrete_hmc.dynamics.repair import find_possible
from pymc_discrete_hmc.limits import LimitError
from pymc_discrete_hmc.model.data import DataWatch
from pymc_discrete_hmc.model.terms import NamedTerms, model_density, terms_of
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.check import Reading
from pymc_discrete_hmc.ratios.compiler import compile_violations
from pymc_discrete_hmc.ratios.target import Target
from pymc_discrete_hmc.spaces.space import Space
from pymc_discrete_hmc.steps.explain import slowness
from pymc_discrete_hmc.steps.verified import VerifiedTarget

_DRAWS_BETWEEN_RESTARTS = 64  # bounds the rounding error that running sums can gather
_STEEP_CLIMB = 1e3  # a running log density that shrinks by this factor has lost digits
# In nanoseconds: a draw without its moves, and one weight of a lone site.
_DRAW_COST, _WEIGHT_COST = 1e5, 3.0


def _is_same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.tobytes() == b.tobytes()  # several times quicker than `array_equal` on small arrays


class Problem:
    """`load` a point, let a kernel move `target`, then `unload` the result.

    Warnings collect in `notes`, since a step raises them in one way when it is built and in
    another from inside a chain.
    """

    def __init__(
        self,
        model: Any,
        space: Space,
        point: Point,
        statistics: Sequence[Variable],
        compile_kwargs: Mapping[str, Any],
        live_data: Sequence[Variable] = (),
        most_sums: int = 0,
        wants_label_table: bool = False,
        terms: NamedTerms | None = None,
    ) -> None:
        """`Density` describes `most_sums` and `wants_label_table`. By default the terms are the model's."""
        self.space, terms = space, terms or terms_of(model)
        self.notes: list[str] = []
        self.density = model_density(
            model, terms, space, point, statistics, compile_kwargs, live_data
        )
        self.density.most_sums, self.density.wants_label_table = most_sums, wants_label_table
        self.term_names = terms.names
        graphs = [
            *self.density.terms,
            *self.density.statistics,
            *model.basic_RVs,
            *model.potentials,
        ]
        graphs += [model.rvs_to_values[law] for law in model.observed_RVs]
        self._data = DataWatch(graphs, live_data)
        self._is_marginal = bool(terms.integrated)
        self.verified = VerifiedTarget(self.density, self.note, self._is_marginal)
        self.audit_cost = 0.0 if self._is_marginal else self.verified.reference.cost
        if self.verified.failure is None and (warning := slowness(self.target)):
            self.note(warning)
        self.start_chain()
        self._check_near(space.state_of(point), list(self.density.others.values()))

    def note(self, message: str) -> None:
        self.notes.append(message)

    @property
    def target(self) -> Target:
        return self.verified.target

    def start_chain(self) -> None:
        self._others: list[np.ndarray] | None = None  # the values that the target holds
        self._draws, self.logp = 0, math.nan
        self._peak = 0.0  # of the running log density's size

    def changed_data(self) -> list[Variable]:
        return self._data.changed(thorough=self._draws == 0)

    def is_outdated(self, point: Point | None = None) -> bool:
        if self.changed_data():
            return True
        members = self.space.members
        return point is not None and any(np.shape(point[m.name]) != m.shape for m in members)

    def _check_near(self, state: Ints, others: list[np.ndarray]) -> None:
        """Run the check now if a possible state can be found. Else it waits for a chain's start."""
        if self.space.complaint(state) is None:
            with contextlib.suppress(SamplingError):
                if not self.verified.is_possible(state, others):
                    state = self._repair(state, others, np.random.default_rng(0))
                self.verified.check(self.space.sites, state, others)

    def load(self, point: Point, rng: Generator) -> None:
        """Make the target hold the point, or a possible one near it. Skips what has not changed."""
        state, held = self.space.state_of(point), self._others
        others = self.others_at(point)
        same_others = held is not None and all(map(_is_same, others, held))
        same_state = held is not None and _is_same(state, self.target.state)
        if not same_state and (complaint := self.space.complaint(state)):
            raise SamplingError(
                f"The start is outside the support: {complaint}. Change its `initval`, or the "
                "`initvals` of `pm.sample`."
            )
        self._others = None  # until the target is in a possible state
        if not same_others:
            self.target.condition_on(others)
        if not (same_others and same_state and self._draws % _DRAWS_BETWEEN_RESTARTS):
            self.logp = self.target.restart(state)
        if not math.isfinite(self.logp) or not self.verified.is_checked or self._draws == 0:
            self._judge(state, others, rng)
        self._others = others

    @property
    def others(self) -> list[np.ndarray]:
        """The values that the target holds."""
        return self._others or []

    def others_at(self, point: Point) -> list[np.ndarray]:
        """Copies of the density's inputs that no move changes."""
        return [np.array(read(v, point), v.type.dtype) for v in self.density.others]

    def views(self) -> Point:
        """The sampled variables as arrays that follow the target."""
        state = self.target.state
        return {m.name: state[m.span].reshape(m.shape) for m in self.space.members}

    def condition_on(self, point: Point) -> None:
        """Keep the target's state, and take the rest from a point at which that is possible."""
        self._others = self.others_at(point)
        self.target.condition_on(self._others)
        self.logp = self.target.recompute()

    def _judge(self, state: Ints, others: list[np.ndarray], rng: Generator) -> None:
        """Make sure that the target is right about a new start, and that the start is possible."""
        if not self.verified.audit(self.logp, state, others):
            self._restart(state, others)
        if not math.isfinite(self.logp):
            if self._draws:
                self.note("A chain was handed a state of probability zero, and moved on from it.")
            state = self._repair(state, others, rng)
        self.verified.check(self.space.sites, state, others)
        self._restart(state, others)
        if not math.isfinite(self.logp):
            raise SamplingError(self._impossible(self.verified.reference(state, others)))

    def _restart(self, state: Ints, others: list[np.ndarray]) -> None:
        self.target.condition_on(others)
        self.logp = self.target.restart(state)

    def unload(self, point: Point, logp_change: float) -> Point:
        """The point with the target's new state. Its arrays are not touched: they may be shared."""
        self._peak = max(self._peak, abs(self.logp))
        self.logp += logp_change
        self._draws += 1
        if not self._peak < _STEEP_CLIMB * (10 + abs(self.logp)):
            self.logp, self._peak = self.target.recompute(), 0.0
        return {**point, **self.space.values_of(self.target.state)}

    def audit(self) -> None:
        """Compare the running log density with the graph's. The target may be replaced.

        A marginal's graph is no authority, so that is left to a `JointAudit`.
        """
        state, others = self.target.state.copy(), self.others
        if not self._is_marginal and not self.verified.audit(self.logp, state, others):
            self._restart(state, others)

    def draw_cost(self, ratios: int) -> float:
        """In nanoseconds, very roughly."""
        blueprint = self.target.blueprint
        return _DRAW_COST + ratios * (_WEIGHT_COST if blueprint.weights else blueprint.move_cost)

    @functools.cached_property
    def _violations(self) -> Target | None:
        try:
            return compile_violations(dataclasses.replace(self.density, statistics=(), most_sums=0))
        except LimitError:
            raise
        except Exception:  # the same graph has already caused a warning
            return None

    def _repair(self, state: Ints, others: list[np.ndarray], rng: Generator) -> Ints:
        reading = self.verified.reference(state, others)
        if not any(np.any(term == -math.inf) for term in reading.terms):
            raise SamplingError(
                f"The log density at the start is {'NaN' if math.isnan(reading.logp) else '+inf'}, "
                f"in {self._faulty_terms(reading)}. Look for NaN in the data, and for a log or a "
                "root of a negative number."
            )
        found = None
        if (guide := self._violations) is not None:
            guide.condition_on(others)
            found = find_possible(guide.buffer, guide.restart, self.space.sites, state, rng)
        if found is None or not self.verified.is_surely_possible(found, others):
            raise SamplingError(self._impossible(reading))
        return found

    def _faulty_terms(self, reading: Reading) -> str:
        if reading.error is not None:
            return f"the model, which raises {reading.error!r}"
        pairs = zip(self.term_names, reading.terms, strict=True)
        return ", ".join(repr(name) for name, term in pairs if not np.all(np.isfinite(term)))

    def _impossible(self, reading: Reading) -> str:
        names = ", ".join(repr(member.name) for member in self.space.members)
        return (
            f"The start has probability zero, in {self._faulty_terms(reading) or 'the model'}, and "
            f"a search found no possible value of {names}. Pass a possible start as `initvals`, "
            "or look for constraints and data that contradict one another."
        )
