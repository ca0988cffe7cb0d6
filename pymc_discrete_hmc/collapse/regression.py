"""Normal coefficients of a Gaussian regression, whose prior variances the discrete state sets."""

import math
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.basic import NormalRV

from pymc_discrete_hmc.collapse.block import (
    Block,
    Child,
    NoMatch,
    Parent,
    as_parent,
    children_of,
)
from pymc_discrete_hmc.collapse.coordinates import REAL
from pymc_discrete_hmc.collapse.design import (
    MAX_FORCED,
    Columns,
    Summand,
    columns_of,
    is_product,
    summands,
)
from pymc_discrete_hmc.collapse.picks import Untraceable
from pymc_discrete_hmc.collapse.spike import Spike, absorb_spike, spike_of
from pymc_discrete_hmc.collapse.statistics import add, must_be_positive
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.dynamics.conditionals.regression import regression, work_size
from pymc_discrete_hmc.dynamics.conditionals.tasks import HALF_LOG_TWO_PI
from pymc_discrete_hmc.model.graphs import (
    constant,
    doubles,
    equals,
    flat,
    like,
    mentioned,
    spread,
    squeezed,
)
from pymc_discrete_hmc.ops.regression import RidgeEvidence
from pymc_discrete_hmc.ratios.graph.evaluate import rebuild


class _Coefficients(NamedTuple):
    """One parent's share of the mean."""

    law: Factor
    parent: Parent
    parts: list[Summand]
    columns: list[Columns]  # together they have each element of the parent once
    offsets: list[Variable]  # what the parts come to at the prior mean

    @property
    def graphs(self) -> list[Variable]:
        return [*self.law.parameters, *self.offsets, *(x.multiplier for x in self.columns)]


class Regression(NamedTuple):
    child: Factor
    response: Variable
    coefficients: list[_Coefficients]


def match_regression(view: ModelView, law: Factor) -> Block | None:
    found = find_regression(view, law)
    return found and regression_block(view, found)


def find_regression(view: ModelView, law: Factor) -> Regression | None:
    """For a parent that is switched. Small Normal terms beside it join the block."""
    users = view.users(law)
    facts = view.facts
    if not isinstance(law.op, NormalRV) or not users or not isinstance(users[0].op, NormalRV):
        return None
    child = users[0]
    if sum(length != 1 for length in view.batch_shape(child)) > 1:
        return None
    parts = summands(child.parameters[0], facts)
    if not _is_switched(view, law, parts):
        return None
    try:
        chosen = _with_companions(view, child, parts, _coefficients(view, law, child, parts))
        return Regression(child, _response(view, child, parts, chosen), chosen)
    except NoMatch:
        if any(is_product(x, facts) and mentioned(x.factors, [law.outcome]) for x in parts):
            raise
        return None  # it may be a mean that a label picks


def _is_switched(view: ModelView, law: Factor, parts: list[Summand]) -> bool:
    own = [x.variable for x in parts if mentioned(x.factors, [law.outcome])]
    return bool(own) and any(map(view.facts.is_dependent, [*own, *law.parameters]))


def _coefficients(
    view: ModelView, law: Factor, child: Factor, parts: list[Summand]
) -> _Coefficients:
    facts = view.facts
    parent = as_parent(view, law, REAL)
    symbol = law.outcome
    if len(users := children_of(view, law, NormalRV, "the mean of a Normal law")) > 1:
        raise NoMatch(f"both {users[0].label} and {users[1].label} use it. Stack them into one")
    if mentioned(child.parameters[1:], [symbol]):
        raise NoMatch(f"the `sigma` of {child.label} uses it")
    own = [x for x in parts if mentioned(x.factors, [symbol])]
    rows = math.prod(view.batch_shape(child))
    try:
        columns = [columns_of(view, part, symbol, rows) for part in own]
    except Untraceable as error:
        raise NoMatch(f"it reaches {child.label} through {error}") from None
    uses = np.bincount(np.concatenate([x.cells for x in columns]), minlength=facts.size(symbol))
    if uses.max() > 1:
        raise NoMatch("one coefficient multiplies several columns. Add those columns up instead")
    if (unused := np.flatnonzero(uses == 0)).size:
        nothing = constant(np.zeros(unused.size))
        columns.append(Columns(np.zeros((rows, unused.size)), unused, nothing, False))
    is_centred = equals(law.parameters[0], 0, facts)
    shifted = [
        x.variable for x, c in zip(own, columns, strict=False) if c.is_shifted or not is_centred
    ]
    at_mean = like(spread(law.parameters[0], parent.shape, facts), symbol)
    offsets = rebuild(shifted, {symbol: at_mean})
    if any(map(facts.is_dependent, offsets)):
        raise NoMatch("the coefficients that are switched have a prior mean other than zero")
    return _Coefficients(law, parent, own, columns, offsets)


def _with_companions(
    view: ModelView, child: Factor, parts: list[Summand], first: _Coefficients
) -> list[_Coefficients]:
    chosen = [first]
    forced = 0
    symbols = mentioned(child.parameters[:1], view.law_of)
    for law in sorted((view.law_of[x] for x in symbols), key=lambda x: view.facts.size(x.outcome)):
        if law is first.law or not isinstance(law.op, NormalRV):
            continue
        size = view.facts.size(law.outcome)
        is_forced = not _is_switched(view, law, parts)
        if is_forced and forced + size > MAX_FORCED:
            continue
        try:
            found = _coefficients(view, law, child, parts)
        except NoMatch:
            continue
        graphs = [x for member in (*chosen, found) for x in member.graphs]
        if not mentioned(graphs, [member.law.outcome for member in (*chosen, found)]):
            chosen.append(found)
            forced += size * is_forced
    return chosen


def _response(
    view: ModelView, child: Factor, parts: list[Summand], chosen: list[_Coefficients]
) -> Variable:
    """The observations less all that is known given the other variables."""
    taken = {part.variable for member in chosen for part in member.parts}
    known = [part.variable for part in parts if part.variable not in taken]
    known += [x for member in chosen for x in member.offsets]
    shape = view.batch_shape(child)
    y = flat(child.outcome, shape, view.facts)
    if known:
        y -= add([spread(doubles(x), (math.prod(shape),), view.facts) for x in known])
    if view.facts.is_dependent(y) or view.facts.is_dependent(child.parameters[1]):
        raise NoMatch(
            f"the discrete variables also reach {child.label} by another way: its `sigma`, or a "
            "term of its mean that cannot be collapsed"
        )
    return y


def _joined(parts: list[Variable]) -> Variable:
    return parts[0] if len(parts) == 1 else pt.concatenate(parts)


def regression_block(view: ModelView, found: Regression) -> Block:
    facts, (child, y, chosen) = view.facts, found
    noise = squeezed(doubles(child.parameters[1]), facts)
    noise = noise.flatten() if noise.ndim else noise
    ends = np.cumsum([0, *(facts.size(member.law.outcome) for member in chosen)])
    groups = [(member, columns) for member in chosen for columns in member.columns]
    means, sigmas = (
        [_in_order(member, member.law.parameters[k], c.cells, view) for member, c in groups]
        for k in (0, 1)
    )
    variances = [pt.sqr(c.multiplier * s) for (_, c), s in zip(groups, sigmas, strict=True)]
    X = groups[0][1].design if len(groups) == 1 else np.hstack([c.design for _, c in groups])
    terms = must_be_positive(view, child.parameters[1], *(x.law.parameters[1] for x in chosen))
    rows = len(X)
    spike = None if noise.ndim else spike_of(view, variances)
    precision = 1 / pt.sqr(noise)
    terms.append(spread(-pt.log(noise), (rows,), facts) if noise.ndim else -rows * pt.log(noise))
    if spike is None:
        spike = Spike(constant(0.0), np.zeros(0), variances)
    else:
        X, y, precision, more = absorb_spike(spike, X, y, noise)
        terms += more
    design = constant(X)
    excess = _joined(spike.excess)
    terms.append(RidgeEvidence()(design, y, precision, excess) - np.float64(rows * HALF_LOG_TWO_PI))
    order = [a + c.cells for member, a in zip(chosen, ends, strict=False) for c in member.columns]
    spikes = spike.scale * constant(spike.pattern)
    arguments = [design, y, noise, precision, spikes, excess]
    arguments += map(_joined, ([c.multiplier for _, c in groups], means, sigmas))
    arguments = list(map(doubles, arguments))
    arguments.append(constant(np.concatenate(order)))
    priors, parents = [x.law for x in chosen], [x.parent for x in chosen]
    family = "regression coefficients"
    law = regression, arguments, work_size(*X.shape)
    return Block(family, priors, parents, [Child(child)], terms, *law, is_selection=True)


def _in_order(
    member: _Coefficients, parameter: Variable, cells: np.ndarray, view: ModelView
) -> Variable:
    """A parameter of the prior, for the coefficient of each of these columns."""
    x = flat(parameter, member.parent.shape, view.facts)
    return x if np.array_equal(cells, np.arange(view.facts.size(x))) else x[constant(cells.copy())]
