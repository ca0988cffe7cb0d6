"""Stick-breaking weights on Categorical and Multinomial laws.

Each break is a Beta whose successes are its own label's count, and whose failures are the later
labels' counts.
"""

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.basic import BetaRV, CategoricalRV, MultinomialRV

from pymc_discrete_hmc.collapse.block import Block, NoMatch, as_parent, children_of
from pymc_discrete_hmc.collapse.coordinates import LOG_ODDS, SIMPLEX
from pymc_discrete_hmc.collapse.dirichlet import Counts
from pymc_discrete_hmc.collapse.picks import pick_of
from pymc_discrete_hmc.collapse.pieces import find_pieces
from pymc_discrete_hmc.collapse.statistics import add, log_rising, must_be_positive
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.dynamics.conditionals.simplex import beta
from pymc_discrete_hmc.dynamics.conditionals.sticks import stick_weights
from pymc_discrete_hmc.model.graphs import constant, doubles, flat, squeezed
from pymc_discrete_hmc.ops.rising import log_rising_factorial

_CHILDREN = CategoricalRV, MultinomialRV
_HINT = "the `p` of a Categorical or a Multinomial"
_FAMILY = "stick-breaking"
_TABLE_FOR_A_SITE = 8  # entries. A longer table would cost more than the ratios save


def match_stick_weights(view: ModelView, law: Factor) -> Block | None:
    if not isinstance(law.op, pm.StickBreakingWeights.rv_type):
        return None
    parent, alpha = as_parent(view, law, SIMPLEX), law.parameters[0]
    counts = _StickCounts(view, parent.shape, parent.shape[-1] + 1)
    for child in children_of(view, law, _CHILDREN, _HINT):
        counts.absorb(child, pick_of(view, law, child, len(child.parameters) - 1, rows=True))
    terms, posterior = counts.under(constant(1.0), pt.shape_padright(alpha))
    terms += must_be_positive(view, alpha)
    work = 2 + counts.rows * counts.breaks
    return Block(_FAMILY, [law], [parent], counts.children, terms, stick_weights, [posterior], work)


def match_breaks(view: ModelView, law: Factor) -> Block | None:
    """For Beta variables from which the weights are made by hand."""
    if not isinstance(law.op, BetaRV):
        return None
    users = [x for x in view.users(law) if isinstance(x.op, _CHILDREN)]
    sticks = {x.name: find_pieces(law.outcome, x.parameters[-1], view.facts) for x in users}
    if not (found := [x for x in sticks.values() if x is not None]):
        return None
    parent, lengths = as_parent(view, law, LOG_ODDS), {view.facts.shape(x)[-1] for x in found}
    counts = _StickCounts(view, parent.shape, max(lengths))
    for child in children_of(view, law, _CHILDREN, _HINT):
        if (pieces := sticks[child.name]) is None or len(lengths) > 1:
            raise NoMatch(f"{child.label} does not use the same pieces of its stick as the others")
        slot = len(child.parameters) - 1
        pick = pick_of(view, law._replace(outcome=pieces), child, slot, rows=True)
        if pick.mask is not None:  # the other weights might be made from the breaks too
            raise NoMatch(f"{child.label} takes other weights beside the pieces of its stick")
        counts.absorb(child, pick)
    terms, posterior = counts.under(*law.parameters)
    terms += must_be_positive(view, *law.parameters)
    arguments = [posterior.reshape((counts.rows * counts.breaks, 2))]
    return Block(_FAMILY, [law], [parent], counts.children, terms, beta, arguments, 2)


class _StickCounts(Counts):
    """For breaks of this `shape`, which make `labels` pieces of each stick."""

    def __init__(self, view: ModelView, shape: tuple[int, ...], labels: int) -> None:
        super().__init__(view, flat(constant(1.0), (*shape[:-1], labels), view.facts), labels)
        self.shape = shape
        self.breaks = shape[-1]

    def under(self, a: Variable, b: Variable) -> tuple[list[Variable], Variable]:
        """The marginal's terms under Beta(a, b) breaks, and the posterior concentrations."""
        counts = add(self._counts).reshape((self.rows, self.labels))
        tails = pt.cumsum(counts[:, ::-1], axis=1)[:, ::-1]
        own, later, both = counts[:, :-1], tails[:, 1:], tails[:, :-1]
        if self.breaks == self.labels:
            unused = pt.zeros((self.rows, 1), counts.dtype)
            own, later, both = (pt.concatenate([x, unused], axis=1) for x in (own, later, both))
        a, b = doubles(a), doubles(b)
        terms = [self._rising(a, own), self._rising(b, later), -self._rising(a + b, both)]
        posterior = [self._each(b) + later.flatten(), self._each(a) + own.flatten()]
        shape = self.rows, self.breaks, 2
        return [*self._terms, *terms], pt.stack(posterior, axis=1).reshape(shape)

    def _each(self, x: Variable) -> Variable:
        return flat(x, self.shape, self.facts)

    def _rising(self, start: Variable, counts: Variable) -> Variable:
        """A move changes every tail between two labels, so a random scalar gets a table too."""
        facts, most = self.facts, self._most
        is_scalar = facts.size(start) == 1 and start not in facts and not facts.is_dependent(start)
        if is_scalar and most <= _TABLE_FOR_A_SITE * self.view.space.sites.lower.size:
            return log_rising_factorial(squeezed(start, facts), pt.arange(int(most) + 1))[counts]
        return log_rising(self._each(start), counts.flatten(), most, facts)
