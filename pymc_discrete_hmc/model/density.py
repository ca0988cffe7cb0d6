"""A compiled log density that is held to the graph's own: exact, or loud."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from pymc.exceptions import SamplingError

from pymc_discrete_hmc.dynamics.repair import find_possible
from pymc_discrete_hmc.limits import LimitError
from pymc_discrete_hmc.model.terms import NamedTerms
from pymc_discrete_hmc.model.trials import perturbations, proposals
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.check import Reading, Reference, find_mismatch
from pymc_discrete_hmc.ratios.compiler import compile_full, compile_ratios, compile_violations
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.ratios.target import Blueprint, Target
from pymc_discrete_hmc.spaces.space import Space
from pymc_discrete_hmc.tuning import costs

Values = Sequence[np.ndarray]  # of a density's other inputs, on which it is conditioned


class DensityFailure(Exception):
    """Fast ratios cannot be trusted. The message completes "... are not used, because"."""

    @classmethod
    def in_chain(cls, mismatch: str) -> "DensityFailure":
        return cls(f"they failed a check while sampling ({mismatch}); distrust earlier draws")


class GradientFailure(DensityFailure):
    """The same of the compiled gradients and sums."""


class CompiledDensity:
    """It is shared by all chains, and never changes. Each chain makes its own `Target` of it.

    It is checked when it is made, if a possible state can be found. Else a chain's start must do.
    """

    def __init__(
        self, graph: Density, terms: NamedTerms, space: Space, sites: Ints, failure: str | None
    ) -> None:
        """Given the `failure` of the fast ratios, each move evaluates the whole graph."""
        self.graph = graph
        self.space = space
        self.term_names = terms.names
        self.integrates = frozenset(terms.integrated)
        self.failure = failure
        self.reference = Reference(graph)
        target = compile_full(graph) if failure else _compile(graph)
        self.blueprint = target.blueprint
        weights = sum(math.prod(table.shape) for table in self.blueprint.weights)
        self.ratio_cost = costs.ratio(sites.size, weights, self.blueprint.move_cost)
        self.restart_cost = costs.restart(sites.size, weights, self.blueprint.move_cost)
        self.possible_sites = self._possible_near(sites)
        if self.possible_sites is not None:
            self.check(target, self.possible_sites, list(graph.others.values()))

    @property
    def is_independent(self) -> bool:
        """Whether the sites are, given the other inputs."""
        return bool(self.blueprint.weights)

    def _possible_near(self, sites: Ints) -> Ints | None:
        others = list(self.graph.others.values())
        if self.space.complaint(sites) is not None:
            return None
        if self.is_possible(sites, others):
            return sites
        with contextlib.suppress(SamplingError):
            return self.repair(sites, others, np.random.default_rng(0))
        return None

    def is_possible(self, sites: Ints, others: Values) -> bool:
        return math.isfinite(self.reference(sites, others).logp)

    def check(self, target: Target, sites: Ints, others: Values) -> None:
        """Compare ratios along a short walk from a possible state. This moves the target."""
        if self.failure:
            return
        tries = perturbations(others, np.random.default_rng(0))
        values = next((values for values in tries if self.is_possible(sites, values)), others)

        def compare() -> str | None:
            moves = proposals(self.space.sites, np.random.default_rng(1))
            return find_mismatch(target, self.reference, sites, values, moves)

        if mismatch := self.reference.confirm(compare):
            raise DensityFailure(f"they do not match the model ({mismatch})")

    def audit(self, logp: float, sites: Ints, others: Values) -> None:
        """Compare a log density that a target has given."""
        reference = self.reference
        if not self.failure and (
            mismatch := reference.confirm(
                lambda: reference.total_mismatch(logp, reference(sites, others))
            )
        ):
            raise DensityFailure.in_chain(mismatch)

    def repair(self, sites: Ints, others: Values, rng: Generator) -> Ints:
        """A possible state near one that is not."""
        reading = self.reference(sites, others)
        if not any(np.any(term == -math.inf) for term in reading.terms):
            raise SamplingError(
                f"The log density at the start is {'NaN' if math.isnan(reading.logp) else '+inf'}, "
                f"in {self._faulty_terms(reading)}. Look for NaN in the data, and for a log or a "
                "root of a negative number."
            )
        found = None
        if self._violations is not None:
            guide = Target(self._violations)
            guide.condition_on(others)
            found = find_possible(guide.buffer, guide.restart, self.space.sites, sites, rng)
        # The state may lie on a tie, so PyTensor has the last word if NumPy denies it.
        if found is None or self.reference.confirm(
            lambda: None if self.is_possible(found, others) else "it is impossible"
        ):
            raise self.impossible(reading)
        return found

    @functools.cached_property
    def _violations(self) -> Blueprint | None:
        try:
            plain = dataclasses.replace(self.graph, statistics=(), most_sums=0)
            return compile_violations(plain).blueprint
        except LimitError:
            raise
        except Exception:  # the same graph has already caused a warning
            return None

    def _faulty_terms(self, reading: Reading) -> str:
        if reading.error is not None:
            return f"the model, which raises {reading.error!r}"
        pairs = zip(self.term_names, reading.terms, strict=True)
        return ", ".join(repr(name) for name, term in pairs if not np.all(np.isfinite(term)))

    def impossible(self, reading: Reading) -> SamplingError:
        names = ", ".join(repr(member.name) for member in self.space.members)
        return SamplingError(
            f"The start has probability zero, in {self._faulty_terms(reading) or 'the model'}, and "
            f"a search found no possible value of {names}. Pass a possible start as `initvals`, "
            "or look for constraints and data that contradict one another."
        )


def _compile(graph: Density) -> Target:
    try:
        target = compile_ratios(graph)
        target.buffer  # noqa: B018  (this compiles its source)
    except LimitError:
        raise
    except Exception as error:
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        raise DensityFailure(f"the model's graph could not be compiled ({reason})") from error
    return target
