"""A family proves its conditions from the graph. These trials catch a mistake in its formulas:
the model's density must equal the marginal times the conditional."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_discrete_hmc.collapse.block import Block, NoMatch
from pymc_discrete_hmc.collapse.conditionals import Conditionals, PointConditionals
from pymc_discrete_hmc.collapse.result import marginal_terms
from pymc_discrete_hmc.collapse.view import ModelView, perturbed, run
from pymc_discrete_hmc.model.data import read
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.rounding import rounding_allowance

_REACH = 1000  # of the trial states, for variables without a near bound
_SPARSE = 12  # sites that a sparse trial state raises


def check_block(view: ModelView, block: Block) -> None:
    """Compare the terms that the block absorbs. No other term can make a trial impossible."""
    joint = [law.term for law in block.priors]
    for law, mask, _ in block.children:
        is_whole = mask is None
        joint.append(law.term if is_whole else pt.switch(view.in_values([mask])[0], law.term, 0.0))
    if not _compare(view, [block], joint, view.in_values(block.terms)):
        raise NoMatch(
            "no state of positive probability was found at which to check its conjugacy. Give "
            "the discrete variables a possible `initval`"
        )


def check_together(view: ModelView, blocks: Sequence[Block]) -> None:
    """Compare the whole model, and make sure that no collapsed variable is left in it."""
    terms = [term for _, term in marginal_terms(view, blocks)]
    if mentioned(terms, [parent.value for block in blocks for parent in block.parents]):
        raise NoMatch("a term of the model still uses it")
    joint = [law.term for law in view.laws]
    shared = set(joint) & set(terms)
    _compare(view, blocks, *([x for x in side if x not in shared] for side in (joint, terms)))


def _compare(
    view: ModelView,
    blocks: Sequence[Block],
    joint: Sequence[Variable],
    marginal: Sequence[Variable],
) -> bool:
    """Raises at a disagreement. False if every trial was impossible."""
    rng = np.random.default_rng(0)
    conditionals = Conditionals(view, blocks)
    others = {v: read(v, view.point) for v in view.inputs if not view.value_facts.is_dependent(v)}
    law = PointConditionals(conditionals, State(view.space, others), rng)
    whole, part = (Program(view.inputs, terms, view.value_facts) for terms in (joint, marginal))
    precision = _precision(view, joint)
    was_possible = False
    for point in _trials(view, any(block.is_selection for block in blocks), rng):
        log_marginal = _total(part, point)[0]
        if not math.isfinite(log_marginal):
            middle = {x.value.name: x.value_at(np.zeros(x.shape)) for x in conditionals.parents}
            agrees = not math.isfinite(_total(whole, {**point, **middle})[0])
        else:
            agrees = was_possible = True
            for noise in (0.0, 0.5):
                values = law.draw(point)
                for x in conditionals.parents:
                    shift = noise * rng.standard_normal(x.shape)
                    values[x.value.name] = x.moderated(values[x.value.name], shift)
                logp = log_marginal + law.log_density({**point, **values})
                agrees &= _is_total(logp, whole, {**point, **values}, precision)
        if not agrees:
            raise NoMatch("it looks conjugate, but the model's own log density says otherwise")
    return was_possible


def _is_total(logp: float, program: Program, point: Point, precision: float) -> bool:
    total, magnitude = _total(program, point)
    excess = abs(logp - total) - precision * (10 + magnitude)
    arguments = [read(v, point) for v in program.inputs]
    return excess <= 0 or excess <= rounding_allowance(program, arguments)


def _precision(view: ModelView, terms: Sequence[Variable]) -> float:
    """Even a model of doubles may hold its constants as singles."""
    singles = [v for v in ancestors(terms) if getattr(v.type, "dtype", None) == "float32"]
    return 1e-6 if all(v in view.value_facts for v in singles) else 1e-4


def _total(program: Program, point: Point) -> tuple[float, float]:
    """The sum of the terms, and of their sizes."""
    try:
        terms = [np.asarray(x, np.float64) for x in run(program, point)]
    except (IndexError, np.linalg.LinAlgError):
        return -math.inf, 0.0
    with np.errstate(invalid="ignore"):
        return sum(float(x.sum()) for x in terms), sum(float(abs(x).sum()) for x in terms)


def _trials(view: ModelView, is_sparse: bool, rng: Generator) -> Iterator[Point]:
    """Some trials stay near the start, since a variable without a transform may have bounds."""
    for k, state in enumerate(_states(view, is_sparse, rng)):
        others = perturbed(view.point, (0.3, 0.3, 0.0)[k % 3], rng)
        yield {**others, **view.space.values_of(state)}


def _states(view: ModelView, is_sparse: bool, rng: Generator) -> Iterator[Ints]:
    start = view.space.state_of(view.point)
    sites = view.space.sites
    lower = np.maximum(sites.lower, start - _REACH)
    upper = np.minimum(sites.upper, start + _REACH)
    for _ in range(3):
        state = rng.integers(lower, upper + 1)
        if is_sparse:
            for member in view.space.members:
                is_kept = rng.random(member.size) * member.size < _SPARSE
                is_kept |= upper[member.span] - lower[member.span] > 1  # not a switch
                state[member.span] = np.where(is_kept, state[member.span], lower[member.span])
        yield state
    yield lower
    if not is_sparse or start.size <= 512:
        yield from (upper, start, np.minimum(lower + 1, upper), np.minimum(lower + 2, upper))
