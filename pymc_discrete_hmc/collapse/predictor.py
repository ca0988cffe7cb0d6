"""Finding a linear predictor whose columns are switched, under any likelihood.

Given the other variables, the predictor is an offset plus columns of data, each times an effect
`shift + multiplier * coefficient`. The effect and the coefficient's prior read one indicator at
most, and nothing else in the likelihood reads an indicator or a coefficient.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.random.basic import LaplaceRV, NormalRV
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_discrete_hmc.collapse.block import NoMatch
from pymc_discrete_hmc.collapse.design import MAX_FORCED, Summand, is_product, summands
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.compat import READS
from pymc_discrete_hmc.model.graphs import constant, doubles, flat, like, mentioned, spread
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind, rebuild, scalar_name
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.prepare import stabilised
from pymc_discrete_hmc.ratios.graph.spans import NONE, SEVERAL, element_read

_PRIORS = (NormalRV, LaplaceRV, pm.StudentT.rv_type)  # as `dynamics/slabs.py` numbers them
_MOST_IN_GROUP = 64  # columns that share an indicator
_LEAST_DEGREES = 0.2  # with fewer, draws from a Student prior overflow
_MOVEMENTS = DimShuffle, Reshape, SpecifyShape, Alloc, Sum


class Coefficients(NamedTuple):
    """One variable's columns. Each of its elements has one."""

    law: Factor
    parts: list[Summand]
    cells: Ints  # for each column, its element
    sites: Ints  # and its indicator, or `NONE`
    is_unused: np.ndarray  # for each value of the indicator: whether the effect is surely 0
    tables: list[Variable]  # shift, multiplier, nu, mean and scale, likewise with two rows

    @property
    def is_switched(self) -> bool:
        return bool(np.any(self.sites != NONE))


class Predictor(NamedTuple):
    """`variable = offset + design @ effects`, and the `likelihood` reads it as `symbol`."""

    variable: Variable
    offset: Variable
    coefficients: list[Coefficients]  # those that are always in come first
    indicators: list[Variable]
    laws: list[Factor]  # which use it
    symbol: Variable
    likelihood: list[Variable]

    @property
    def values(self) -> list[Variable]:
        return [x.law.value for x in self.coefficients]


def prior_kind(law: Factor) -> int | None:
    return next((k for k, prior in enumerate(_PRIORS) if isinstance(law.op, prior)), None)


def find_predictor(view: ModelView, movable: Collection[Variable]) -> Predictor | None:
    """Only `movable` variables count as coefficients. Raises `NoMatch` for a near miss."""
    if not any(member.is_binary for member in view.space.members):
        return None
    try:
        return _search(view, movable)
    except NoMatch:
        # PyMC rewrites the terms of laws but not Potentials, so each may have its own predictor.
        if any(law.is_potential for law in view.laws):
            with contextlib.suppress(NoMatch):
                if found := _search(_rewritten_together(view), movable):
                    return found
        raise


def _rewritten_together(view: ModelView) -> ModelView:
    terms = [law.term for law in view.laws]
    rewritten = dict(zip(terms, stabilised(terms), strict=True))
    return view.respelled(lambda _, law: law._replace(term=rewritten[law.term]))


def _search(view: ModelView, movable: Collection[Variable]) -> Predictor | None:
    """Of all the vectors that would do, the innermost with the most columns."""
    facts = view.value_facts
    laws = [x for x in view.law_of.values() if x.value in movable and prior_kind(x) is not None]
    laws = sorted((x for x in laws if not x.transform), key=lambda x: -facts.size(x.value))
    found, misses = [], []
    for law in (x for x in laws if facts.size(x.value) > 1):
        terms = [user.term for user in view.users(law)]
        for variable in _affine_in(law.value, terms, facts):
            if parts := _switched_parts(view, law, variable):
                try:
                    found.append(_predictor(view, variable, parts, law, laws))
                except NoMatch as miss:
                    misses.append(miss)
    if misses and not found:
        raise misses[-1]
    return max(found, key=lambda x: sum(c.cells.size for c in x.coefficients), default=None)


def _affine_in(source: Variable, outputs: Sequence[Variable], facts: Facts) -> list[Variable]:
    """All that lies behind the outputs and is affine in the source, the innermost first."""
    is_affine = {source: True}
    for node in nodes_behind(outputs, facts.__contains__):
        if places := [k for k, v in enumerate(node.inputs) if v in is_affine]:
            holds = all(is_affine[node.inputs[k]] for k in places) and _is_linear(node, places)
            is_affine.update(dict.fromkeys(node.outputs, holds))
    return [v for v, holds in is_affine.items() if holds]


def _is_linear(node: Apply, places: list[int]) -> bool:
    """In these of its inputs together, but for a shift."""
    op, name = node.op, scalar_name(node.op)
    if not getattr(node.outputs[0], "dtype", "").startswith("float"):
        return False
    if name == "Mul" or isinstance(op.core_op if isinstance(op, Blockwise) else op, Dot):
        return len(places) == 1
    if name == "TrueDiv" or isinstance(op, (_MOVEMENTS, READS)):
        return places == [0]
    return name in ("Add", "Sub", "Neg", "Cast") or (name == "Switch" and 0 not in places)


def _switched_parts(view: ModelView, law: Factor, variable: Variable) -> list[Summand]:
    """Its summands, if it is a vector with a product that the sites switch."""
    facts = view.value_facts
    if not facts.is_fixed(variable) or sum(n != 1 for n in facts.shape(variable)) != 1:
        return []
    if not (facts.is_dependent(variable) or facts.is_dependent(law.term)):
        return []
    parts = summands(variable, facts)
    own = [x for x in parts if is_product(x, facts) and mentioned(x.factors, [law.value])]
    graphs = [law.term, *(x.variable for x in own)]
    return parts if own and any(map(facts.is_dependent, graphs)) else []


def _predictor(
    view: ModelView, variable: Variable, parts: list[Summand], first: Factor, laws: list[Factor]
) -> Predictor:
    facts, symbol = view.value_facts, variable.type(name="predictor")
    users = [x for x in view.laws if mentioned([x.term], [variable])]
    likelihood = rebuild([x.term for x in users], {variable: symbol})
    elsewhere = [x for x in view.laws if x.name not in {user.name for user in users}]
    chosen: list[Coefficients] = []
    for law in (first, *(x for x in reversed(laws) if x is not first)):
        with contextlib.suppress(*([] if law is first else [NoMatch])):
            if mentioned([*likelihood, *(x.term for x in elsewhere if x is not law)], [law.value]):
                raise NoMatch(f"{law.label} also enters the model outside its linear predictor")
            chosen.append(_fitting(_coefficients(view, law, parts), chosen))
    taken = {id(part) for x in chosen for part in x.parts}
    rows = (facts.size(variable),)
    known = [spread(doubles(x.variable), rows, facts) for x in parts if id(x) not in taken]
    offset = functools.reduce(operator.add, known) if known else constant(np.zeros(rows))
    sites = np.concatenate([x.sites[x.sites != NONE] for x in chosen])
    if np.bincount(sites).max() > _MOST_IN_GROUP:
        raise NoMatch(f"over {_MOST_IN_GROUP} columns share an indicator")
    indicators = [view.space.members[k].value for k in np.unique(view.space.owners[sites])]
    if mentioned([offset, *likelihood], indicators):
        raise NoMatch(f"the indicators also reach {users[0].label} by another way")
    chosen.sort(key=lambda x: x.is_switched)
    return Predictor(variable, offset, chosen, indicators, users, symbol, likelihood)


def _fitting(new: Coefficients, chosen: list[Coefficients]) -> Coefficients:
    """Given the variables that are not chosen, the chosen ones must be independent a priori."""
    together = [*chosen, new]
    if mentioned([t for x in together for t in x.tables], [x.law.value for x in together]):
        raise NoMatch("one coefficient scales or shifts another")
    if sum(x.cells.size for x in together if not x.is_switched) > MAX_FORCED:
        raise NoMatch("too many columns are always in")
    if not together[0].is_switched:
        raise NoMatch("no indicator switches a column")
    return new


def _coefficients(view: ModelView, law: Factor, parts: list[Summand]) -> Coefficients:
    facts, value = view.value_facts, law.value
    own = [x for x in parts if mentioned(x.factors, [value])]
    rows = [_row_factors(x, facts) for x in own]
    effects = [functools.reduce(operator.mul, factors) for factors in rows]
    if not own or not set(effects) <= set(_affine_in(value, effects, facts)):
        raise NoMatch(f"the predictor is not linear in {law.label}")
    cells = np.concatenate([element_read(x, value, facts) for x in effects])
    if not np.array_equal(np.sort(cells), np.arange(facts.size(value))):
        raise NoMatch(f"the elements of {law.label} do not have one column each")
    effect = effects[0] if len(effects) == 1 else pt.concatenate(effects)
    prior = [x[constant(cells)] for x in _prior(view, law)]
    sites = _sites(view, [effect, *prior])
    tables, is_unused = [], []
    for level in (0, 1):
        gates = {
            view.space.members[k].value: level
            for k in np.unique(view.space.owners[sites[sites >= 0]])
        }
        shift, top = (_at(effect, {**gates, value: x}, facts) for x in (0, 1))
        tables.append([shift, top - shift, *(_at(x, gates, facts) for x in prior)])
        is_unused.append(np.concatenate([_vanishes(x, gates, value, facts) for x in rows]))
    stacked = [pt.stack(pair) for pair in zip(*tables, strict=True)]
    return Coefficients(law, own, cells, sites, np.array(is_unused), stacked)


def _row_factors(part: Summand, facts: Facts) -> list[Variable]:
    """Those that are not data, each with an element for each column."""
    factors = [x for x in part.factors if x not in facts]
    if any(facts.shape(x)[0] > 1 for x in factors):
        raise NoMatch("the columns are not data")
    return [flat(x, (1, _width(part, facts)), facts) for x in factors]


def _width(part: Summand, facts: Facts) -> int:
    return max(facts.shape(x)[1] for x in part.factors)


def _prior(view: ModelView, law: Factor) -> list[Variable]:
    """Each element's degrees of freedom, mean and scale."""
    parameters = [constant(math.inf), *law.parameters][-3:]
    if parameters[0] in view.facts and np.min(view.facts[parameters[0]]) < _LEAST_DEGREES:
        raise NoMatch(f"{law.label} has under {_LEAST_DEGREES} degrees of freedom")
    shape = view.value_facts.shape(law.value)
    return view.in_values([flat(x, shape, view.facts) for x in parameters])


def _sites(view: ModelView, vectors: Sequence[Variable]) -> Ints:
    """The one site that each element of all the vectors reads."""
    facts = view.value_facts
    sites = np.full(facts.size(vectors[0]), NONE)
    for member in view.space.members:
        for vector in (x for x in vectors if mentioned([x], [member.value])):
            read = element_read(vector, member.value, facts)
            own = np.where(read == NONE, sites, member.span.start + read)
            if not member.is_binary or np.any((read == SEVERAL) | (sites != NONE) & (sites != own)):
                raise NoMatch("a column depends on more than one binary indicator")
            sites = own
    return sites


def _at(x: Variable, numbers: dict[Variable, int], facts: Facts) -> Variable:
    """With these variables filled with one number each, and the switches settled that can be."""

    def settle(node: Apply, inputs: list[Variable]) -> Variable | None:
        output = node.outputs[0]
        if scalar_name(node.op) != "Switch" or inputs[0] not in facts:
            return None
        if (cases := np.unique(facts[inputs[0]] != 0)).size != 1:
            return None
        return like(spread(inputs[1 if cases[0] else 2], facts.shape(output), facts), output)

    filled = {v: like(np.full(facts.shape(v), number), v) for v, number in numbers.items()}
    return rebuild([x], filled, settle)[0]


def _vanishes(
    factors: list[Variable], gates: dict[Variable, int], value: Variable, facts: Facts
) -> np.ndarray:
    """Where one of them is 0, whatever the continuous variables. Each is affine in the value."""
    found = np.zeros(facts.size(factors[0]), bool)
    for factor in factors:
        ends = [_at(factor, {**gates, value: x}, facts) for x in (0, 1)]
        if all(x in facts for x in ends):
            found |= (facts[ends[0]] == 0) & (facts[ends[1]] == 0)
    return found


def columns_as_rows(predictor: Predictor, facts: Facts) -> Floats:
    """The design, transposed. It is filled in place, since it may be most of the memory."""
    parts = [part for x in predictor.coefficients for part in x.parts]
    ends = np.cumsum([_width(part, facts) for part in parts])
    columns = np.ones((ends[-1], facts.size(predictor.variable)))
    for part, room in zip(parts, np.split(columns, ends[:-1]), strict=True):
        for factor in (x for x in part.factors if x in facts):
            room *= np.transpose(facts[factor])
    if not math.isfinite(columns.sum()):
        raise NoMatch("some columns have entries that are not finite")
    return columns
