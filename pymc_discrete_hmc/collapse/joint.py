"""Normal parents that meet in one mean, such as the intercepts and slopes of a mixture's lines.

Their elements fall into groups that no observation links. Each group has a table of the weighted
products of its columns and residuals, whose Cholesky factor gives both marginal and conditional.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.basic import NormalRV
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pymc_discrete_hmc.collapse.block import Block, Child, NoMatch, as_parent, children_of
from pymc_discrete_hmc.collapse.coordinates import REAL
from pymc_discrete_hmc.collapse.indices import are_always_equal
from pymc_discrete_hmc.collapse.linear import Product, products_of
from pymc_discrete_hmc.collapse.picks import Untraceable
from pymc_discrete_hmc.collapse.statistics import Tally, add, must_be_positive
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.dynamics.conditionals.joint import joint_normal
from pymc_discrete_hmc.dynamics.conditionals.tasks import HALF_LOG_TWO_PI
from pymc_discrete_hmc.model.graphs import constant, doubles, flat, like, mentioned, spread
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.ratios.graph.evaluate import rebuild
from pymc_discrete_hmc.ratios.graph.facts import Facts

_MAX_WIDTH = 16  # of a group. A move costs its cube
_MAX_LIKELIHOODS = 4
_MAX_LEVELS = 256  # of the sites, at which to look for the groups


class _Likelihood(NamedTuple):
    law: Factor
    products: list[Product]
    seen: Ints  # for each product, the cells that it has in some trial states


class _Design(NamedTuple):
    priors: list[Factor]
    likelihoods: list[_Likelihood]
    members: Ints  # a row of elements for each group


def match_joint(view: ModelView, law: Factor) -> Block | None:
    """The other Normal parents of the same means join it, the smallest first, while they fit."""
    users = view.users(law)
    if len(users) > _MAX_LIKELIHOODS or not all(isinstance(x.op, NormalRV) for x in (law, *users)):
        return None
    beside = map(view.law_of.__getitem__, mentioned([x.parameters[0] for x in users], view.law_of))
    others = [x for x in beside if isinstance(x.op, NormalRV) and x.name != law.name]
    if len(others) >= _MAX_WIDTH:
        return None
    try:
        design = _design(view, [law])
    except (NoMatch, Untraceable):  # the families for one parent have said why
        return None
    for other in sorted(others, key=lambda x: view.facts.size(x.outcome)):
        with contextlib.suppress(NoMatch, Untraceable):
            design = _design(view, [*design.priors, other])
    is_joint = len(design.priors) > 1 or any(len(x.products) > 1 for x in design.likelihoods)
    return _block(view, design) if is_joint else None


def _design(view: ModelView, priors: list[Factor]) -> _Design:
    symbols = [law.outcome for law in priors]
    children: dict[str, Factor] = {}
    for law in priors:
        as_parent(view, law, REAL)
        children |= {x.name: x for x in children_of(view, law, NormalRV, "a mean")}
    if len(children) > _MAX_LIKELIHOODS or any(law.name in children for law in priors):
        raise NoMatch
    if mentioned([child.parameters[1] for child in children.values()], symbols):
        raise NoMatch
    size = sum(map(view.facts.size, symbols))
    likelihoods = []
    for child in children.values():
        if not (products := products_of(view, child.parameters[0], symbols)):
            raise NoMatch
        likelihoods.append(_Likelihood(child, products, _seen_cells(view, products, size)))
    members = _groups(view, likelihoods, size)
    if members.shape[1] > _MAX_WIDTH:
        raise NoMatch
    return _Design(priors, likelihoods, members)


def _seen_cells(view: ModelView, products: Sequence[Product], size: int) -> Ints:
    """With all sites at their first value, at their second, and so on."""
    facts = view.facts
    shape = np.broadcast_shapes(*(facts.shape(x.cell) for x in products))
    cells = _stacked([x.cell for x in products], shape, facts)
    bounds = {x: view.bounds[x] for x in mentioned([cells], view.bounds)}
    levels = max((high - low + 1 for low, high in bounds.values()), default=1)
    seen = [np.zeros((0, len(products)), np.int64)]
    for k in range(min(levels, size, _MAX_LEVELS)):
        sites = {
            x: np.full(facts.shape(x), min(low + k, high), x.dtype)
            for x, (low, high) in bounds.items()
        }
        with contextlib.suppress(IndexError):
            seen.append(np.unique(view.example(cells, sites).reshape(-1, len(products)), axis=0))
    return np.concatenate(seen).T


def _groups(view: ModelView, likelihoods: Sequence[_Likelihood], size: int) -> Ints:
    """The trials only suggest groups. Without a proof of them, all elements are one group."""
    links = np.hstack([[x.seen[0], cells] for x in likelihoods for cells in x.seen])
    graph = coo_array((np.ones(links.shape[1]), tuple(links)), shape=(size, size))
    count, labels = connected_components(graph, directed=False)
    group = constant(labels.astype(np.int64))
    pairs = ((x.products[0], other) for x in likelihoods for other in x.products[1:])
    is_even = count > 1 and not np.ptp(np.bincount(labels))
    if is_even and all(are_always_equal(group[a.cell], group[b.cell], view) for a, b in pairs):
        return np.argsort(labels, kind="stable").reshape(count, -1)
    return np.arange(size).reshape(1, size)


def _block(view: ModelView, design: _Design) -> Block:
    facts, (priors, likelihoods, members) = view.facts, design
    parents = [as_parent(view, law, REAL) for law in priors]
    mean, sigma = (
        pt.concatenate([flat(x.parameters[k], facts.shape(x.outcome), facts) for x in priors])
        for k in (0, 1)
    )
    centre = _centre(view, design)
    tables = [_prior_tables(mean - constant(centre), sigma, members)]
    tables += [_tables(view, design, x, centre) for x in likelihoods]
    width = members.shape[1]
    factors = pt.linalg.cholesky(add(tables))
    pivots = factors[:, constant(np.arange(width)), constant(np.arange(width))]
    children = [x.law for x in likelihoods]
    terms = must_be_positive(view, *(x.parameters[1] for x in (*priors, *children)))
    terms += [-pt.log(sigma), -pt.log(pivots), (1 - pt.sqr(factors[:, width, width])) / 2]
    for child in children:
        each = pt.log(doubles(child.parameters[1])) + np.float64(HALF_LOG_TWO_PI)
        terms.append(-Tally(facts, view.batch_shape(child), None, 1).total(each))
    conditional = joint_normal, [factors, constant(centre), constant(members)], width
    return Block("joint Normal", priors, parents, list(map(Child, children)), terms, *conditional)


def _centre(view: ModelView, design: _Design) -> Floats:
    """Any values of the parents are exact. Those of one fit to all the data take offsets and steep
    slopes out of the residuals, whose squares would otherwise cancel."""
    centre = np.zeros(design.members.size)
    for likelihood in design.likelihoods:
        values = _columns(view, design, likelihood, np.zeros_like(centre))
        with contextlib.suppress(IndexError, np.linalg.LinAlgError):
            table = view.example(values).reshape(-1, len(likelihood.products) + 1)
            table = table[np.isfinite(table).all(axis=1)]
            centre[likelihood.seen] = np.linalg.lstsq(table[:, :-1], table[:, -1])[0][:, None]
    return centre.astype(np.float32).astype(np.float64)  # so that a parent of any type can hold it


def _columns(view: ModelView, design: _Design, likelihood: _Likelihood, centre: Floats) -> Variable:
    """For each observation, its factors, and then its residual with the parents at the centre."""
    facts, child = view.facts, likelihood.law
    symbols = [law.outcome for law in design.priors]
    parts = np.split(centre, np.cumsum(list(map(facts.size, symbols)))[:-1])
    values = {
        x: like(part.reshape(facts.shape(x)), x) for x, part in zip(symbols, parts, strict=True)
    }
    residual = doubles(child.outcome) - rebuild(child.parameters[:1], values)[0]
    factors = [doubles(product.factor) for product in likelihood.products]
    return _stacked([*factors, residual], view.batch_shape(child), facts)


def _tables(view: ModelView, design: _Design, likelihood: _Likelihood, centre: Floats) -> Variable:
    facts, shape = view.facts, view.batch_shape(likelihood.law)
    count, width = design.members.shape
    group, place = np.divmod(np.argsort(design.members, axis=None), width)
    cells = [product.cell for product in likelihood.products]
    places = _stacked([*(constant(place)[x] for x in cells), constant(width)], shape, facts)
    side = np.int64(width + 1)
    entry = side * places[..., None] + places[..., None, :]
    if count > 1:
        entry += pt.shape_padright(constant(side * side * group)[cells[0]], 2)
    values = _columns(view, design, likelihood, centre)
    precision = pt.shape_padright(1 / pt.sqr(doubles(likelihood.law.parameters[1])), 2)
    tally = Tally(facts, facts.shape(entry), entry, count * (width + 1) ** 2)
    sums = tally(precision, values[..., None], values[..., None, :])
    return sums.reshape((count, width + 1, width + 1))


def _prior_tables(mean: Variable, sigma: Variable, members: Ints) -> Variable:
    """As if each element were observed once. The 1 in the corner keeps the last pivot positive."""
    width = members.shape[1]
    unit = np.eye(width + 1)
    mean, sigma = (x[constant(members)][:, :, None] for x in (mean, sigma))
    rows = (constant(unit[:width]) + mean * constant(unit[width])) / sigma
    corner = constant(np.outer(unit[width], unit[width]))
    return (rows[..., None] * rows[..., None, :]).sum(axis=1) + corner


def _stacked(parts: Sequence[Variable], shape: tuple[int, ...], facts: Facts) -> Variable:
    return pt.stack([spread(x, shape, facts) for x in parts], axis=-1)
