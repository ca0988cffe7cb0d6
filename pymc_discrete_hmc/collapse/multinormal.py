"""Vector means picked by a label, for MvNormal observations, given their covariance.

A covariance may be nearly singular, as when a component has shrunk onto tied values. So nothing
here is a difference of quadratic forms in its inverse.
"""

import math
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_discrete_hmc.collapse.block import (
    Block,
    Child,
    NoMatch,
    as_parent,
    children_of,
)
from pymc_discrete_hmc.collapse.coordinates import REAL
from pymc_discrete_hmc.collapse.indices import are_always_equal
from pymc_discrete_hmc.collapse.moments import plain_moments, running_moments
from pymc_discrete_hmc.collapse.picks import Pick, is_whole_slice, pick_of
from pymc_discrete_hmc.collapse.statistics import Tally, must_be_positive
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.compat import READS, indices_of
from pymc_discrete_hmc.dynamics.conditionals.multinormal import multinormal, work_size
from pymc_discrete_hmc.dynamics.conditionals.tasks import HALF_LOG_TWO_PI
from pymc_discrete_hmc.model.graphs import constant, doubles, flat, mentioned, spread
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.prepare import stabilised


class _Belief(NamedTuple):
    """The law of each row of the parent, given the likelihoods so far."""

    mean: Variable
    covariance: Variable


class _Sample(NamedTuple):
    """What one likelihood has seen of each row of the parent."""

    count: Variable
    mean: Variable
    root: Variable  # the Cholesky factor of one observation's covariance
    terms: list[Variable]  # of the observations about their own mean
    arguments: list[Variable]  # for the conditional: the root of its precision, and its mean


def match_multinormal(view: ModelView, law: Factor) -> Block | None:
    is_used_so = any(isinstance(user.op, MvNormalRV) for user in view.users(law))
    if not isinstance(law.op, MvNormalRV) and not (isinstance(law.op, NormalRV) and is_used_so):
        return None
    facts = view.facts
    parent = as_parent(view, law, REAL)
    children = children_of(view, law, MvNormalRV, "the mean of MvNormal laws")
    picks = [pick_of(view, law, child, 0, rows=True) for child in children]
    rows = math.prod(parent.shape[:-1])
    width = parent.shape[-1]
    if any(facts.shape(x)[-1:] != (width,) for c in children for x in (c.parameters[0], c.outcome)):
        raise NoMatch("its last axis is not that of the observations")
    mean = flat(law.parameters[0], parent.shape, facts).reshape((rows, width))
    root, inverse, terms = _prior_root(view, law, parent.shape)
    belief = _Belief(mean, _square(root))
    arguments = [inverse, mean]
    for child, pick in zip(children, picks, strict=True):
        sample = _sample(view, child, pick, rows)
        belief, evidence = _updated(belief, sample)
        terms += [*sample.terms, evidence]
        arguments += sample.arguments
    absorbed = [Child(x, p.mask, x.parameters[0]) for x, p in zip(children, picks, strict=True)]
    conditional = multinormal, [pt.stack(arguments[::2]), pt.stack(arguments[1::2])]
    return Block("MvNormal mean", [law], [parent], absorbed, terms, *conditional, work_size(width))


def _sample(view: ModelView, child: Factor, pick: Pick, rows: int) -> _Sample:
    facts = view.facts
    y = doubles(child.outcome)
    shape = view.batch_shape(child)
    width = facts.shape(y)[-1]
    root, labels = _root_by_row(view, child, pick, rows)
    inverse = _inverse(root, facts)
    if labels is None:
        white = pt.dot(y, inverse[0].T)
    else:
        table = pt.matmul(spread(y, (*shape, width), facts), inverse.mT)
        white = table[labels, constant(np.arange(shape[0]))]
    cell, mask = (None if x is None else pt.shape_padright(x) for x in pick[:2])
    cell = constant(np.arange(width)) + (0 if cell is None else cell * np.int64(width))
    by_element = Tally(facts, (*shape, width), cell, rows * width, mask)
    one = constant(1.0)
    moments = running_moments(by_element, one, white, floor=one)
    count = doubles(Tally(facts, shape, pick.cell, rows, pick.mask)())
    mean = (root * moments.mean.reshape((rows, 1, width))).sum(axis=-1)
    each = _log_determinant(root) + np.float64(width * HALF_LOG_TWO_PI)
    terms = [np.float64(-0.5) * moments.squares, -count * each]
    plain_mean = plain_moments(by_element, one, y).mean.reshape((rows, width))
    return _Sample(count, mean, root, terms, [pt.sqrt(count)[:, None, None] * inverse, plain_mean])


def _updated(belief: _Belief, sample: _Sample) -> tuple[_Belief, Variable]:
    """One step of a Kalman filter, and the log density of the sample's mean."""
    is_seen = sample.count > 0
    noise = _square(sample.root)
    scaled = pt.switch(is_seen, sample.count, 1.0)[:, None, None] * belief.covariance
    factor = pt.linalg.cholesky(scaled + noise)

    def whitened(x: Variable) -> Variable:
        return pt.linalg.solve_triangular(factor, x, lower=True, b_ndim=x.ndim - 1)

    distance = sample.count * pt.sqr(whitened(sample.mean - belief.mean)).sum(axis=-1)
    evidence = _log_determinant(sample.root) - _log_determinant(factor) - distance / 2
    noise = whitened(pt.broadcast_to(noise, scaled.shape))
    pairs = (noise, belief.mean), (whitened(scaled), sample.mean)
    mean = pt.add(*((matrix * whitened(x)[:, :, None]).sum(axis=1) for matrix, x in pairs))
    covariance = pt.matmul(whitened(belief.covariance).mT, noise)
    later = _Belief(
        pt.switch(is_seen[:, None], mean, belief.mean),
        pt.switch(is_seen[:, None, None], covariance, belief.covariance),
    )
    return later, pt.switch(is_seen, evidence, 0.0)


def _root(covariance: Variable) -> Variable:
    """Given `chol=`, PyTensor takes that very factor, which the covariance may have rounded off."""
    return doubles(stabilised([pt.linalg.cholesky(covariance)])[0])


def _square(root: Variable) -> Variable:
    return pt.matmul(root, root.mT)


def _inverse(root: Variable, facts: Facts) -> Variable:
    identity = constant(np.eye(facts.shape(root)[-1]))
    return pt.linalg.solve_triangular(root, identity, lower=True, b_ndim=2)


def _log_determinant(root: Variable) -> Variable:
    return pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)


def _root_by_row(
    view: ModelView, child: Factor, pick: Pick, rows: int
) -> tuple[Variable, Variable | None]:
    """One factor for all rows of the parent, or one for each and the labels that pick it."""
    facts = view.facts
    covariance = child.parameters[1]
    width = facts.shape(covariance)[-1]
    if not facts.is_dependent(covariance) and facts.size(covariance) == width**2:
        return _root(covariance).reshape((1, width, width)), None
    sampled = mentioned([covariance], view.bounds)
    if len(sampled) == 1 and facts.shape(sampled[0]) == view.batch_shape(child):
        (labels,) = sampled
        is_label = labels.ndim == 1 and view.bounds[labels] == (0, rows - 1)
        if is_label and pick.cell is not None and are_always_equal(pick.cell, labels, view):
            table = _by_label(covariance, labels, rows, facts)
            if table is not None and table.ndim == 3:
                return _root(table), labels
    raise NoMatch(
        f"the covariance of {child.label} is neither shared nor picked by the label of the mean"
    )


def _by_label(x: Variable, labels: Variable, rows: int, facts: Facts) -> Variable | None:
    """The table for which `x` is `table[labels]`, if each operation keeps the first axis apart."""
    if x is labels:
        return constant(np.arange(rows, dtype=labels.dtype))
    if not facts.is_dependent(x):
        return x if facts.shape(x)[:1] == (1,) else None
    node = x.owner
    op = x.owner.op
    first = x.owner.inputs[0]
    if isinstance(op, READS):
        index, *others = indices_of(node)
        if facts.is_dependent(first) or not isinstance(index, Variable) or index.dtype == "bool":
            return None
        places = _by_label(index, labels, rows, facts)
        is_plain = places is not None and all(k is None or is_whole_slice(k) for k in others)
        return _tagged(first[(places, *others)], x) if is_plain else None
    if isinstance(op, SpecifyShape):
        return _by_label(first, labels, rows, facts)
    if isinstance(op, Reshape) and facts.shape(x)[:1] == facts.shape(first)[:1]:
        table = _by_label(first, labels, rows, facts)
        return None if table is None else _tagged(table.reshape((rows, *facts.shape(x)[1:])), x)
    is_batched = isinstance(op, Blockwise) and op.batch_ndim(node) > 0
    keeps_axis = isinstance(op, DimShuffle) and op.new_order[0] == 0
    if not (is_batched or keeps_axis or isinstance(op, Elemwise)):
        return None
    inputs = [_by_label(v, labels, rows, facts) for v in node.inputs]
    if any(v is None for v in inputs):
        return None
    return _tagged(op.make_node(*inputs).outputs[x.index], x)


def _tagged(copy: Variable, original: Variable) -> Variable:
    """PyMC marks a `chol=` in this way."""
    copy.tag.lower_triangular = getattr(original.tag, "lower_triangular", False)
    return copy


def _prior_root(
    view: ModelView, law: Factor, shape: tuple[int, ...]
) -> tuple[Variable, Variable, list[Variable]]:
    """For each row a factor of the covariance and its inverse, and then the prior's conditions."""
    facts = view.facts
    spreads = law.parameters[1]
    width = shape[-1]
    if isinstance(law.op, NormalRV):
        sigma = flat(spreads, shape, facts).reshape((-1, 1, width))
        identity = np.eye(width)
        return sigma * identity, identity / sigma, must_be_positive(view, spreads)
    if facts.is_dependent(spreads):
        raise NoMatch("its prior covariance depends on the discrete variables")
    root = _root(spreads)

    def by_row(x: Variable) -> Variable:
        return spread(x, (*shape, width), facts).reshape((-1, width, width))

    return by_row(root), by_row(_inverse(root, facts)), []
