"""From a density to a target, in three ways that share everything after the lowering."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

import pymc_discrete_hmc.ratios.rules  # noqa: F401  (registers them)
from pymc_discrete_hmc.limits import MAX_BUFFER_BYTES, LimitError
from pymc_discrete_hmc.ratios.callbacks import Callback, SpecialFunction, View
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.ratios.graph.compiled import compile_part
from pymc_discrete_hmc.ratios.graph.cost import python_calls
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.terms import Split, Term, total_of
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.paths import MAX_COPIES
from pymc_discrete_hmc.ratios.ir.tensors import Tensor, cast, elementwise
from pymc_discrete_hmc.ratios.lowering import Lowering
from pymc_discrete_hmc.ratios.nodes.calls import Batched, PythonCall, Recomputed
from pymc_discrete_hmc.ratios.nodes.results import Require, StatisticList, Terms
from pymc_discrete_hmc.ratios.nodes.states import Sampled
from pymc_discrete_hmc.ratios.nodes.stored import Node
from pymc_discrete_hmc.ratios.nodes.sums import RunningSum
from pymc_discrete_hmc.ratios.nodes.weights import LabelWeights, are_independent, is_constant
from pymc_discrete_hmc.ratios.rolling.roller import rolled
from pymc_discrete_hmc.ratios.rules.lifting import holds_throughout
from pymc_discrete_hmc.ratios.source import needed_by, schedule, write_source
from pymc_discrete_hmc.ratios.tape import taped
from pymc_discrete_hmc.ratios.target import Blueprint, Fallback, Target

FULL_LOGP = "the whole log density"
_MAX_PYTHON_CALLS = 32  # for one node at each draw. Past that, compiling it pays.


def compile_ratios(density: Density) -> Target:
    """A target whose moves redo only what they change."""
    lowering = _lowering_for(density, is_strict=True)
    outputs = lowering.verdicts.outputs
    count = len(lowering.density.terms)
    split = Split(outputs[:count], lowering.facts)
    groups = _grouped(_lower_terms(split, lowering))
    statistics = [lowering(v) for v in outputs[count:]]
    results: list[Terms | Require] = []
    shared: dict[Hashable, list[Tensor]] = {key: [] for key, x in groups.items() if x.is_whole}
    for holds, certain in lowering.conditions:
        if _group_key(holds) in shared and certain.equals(False):
            shared[_group_key(holds)].append(holds)
        else:
            results.append(Require(holds, certain))
    results += [Terms(lowering.layout, x, shared.get(key, ())) for key, x in groups.items()]
    moving = [node for node in results if not is_constant(node)]
    if density.wants_label_table and not statistics and are_independent(moving):
        weights = LabelWeights(lowering.layout, lowering.states, moving)
        return _link(lowering, [weights, *filter(is_constant, results)], [], split.rest)
    return _link(lowering, [*results], statistics, split.rest)


def compile_violations(density: Density) -> Target:
    """A target whose "log density" is minus the number of impossible terms and failed checks.

    It is finite in every state, so it can guide a search from a start of probability zero.
    """
    lowering = _lowering_for(density, is_strict=False)
    outputs = lowering.verdicts.outputs[: len(lowering.density.terms)]
    terms = _lower_terms(Split(outputs, lowering.facts), lowering)
    tests: list[Tensor] = [
        elementwise(lambda v: ex.compare("lt", ex.absolute(v), math.inf), x) for x in terms
    ]
    tests += [condition.holds for condition in lowering.conditions]
    groups = _grouped([elementwise(lambda ok: ex.select(ok, 0.0, -1.0), x) for x in tests])
    return _link(lowering, [Terms(lowering.layout, x) for x in groups.values()], [], [])


def compile_full(density: Density) -> Target:
    """A target that evaluates the whole log density for each move. It uses no rule."""
    lowering = Lowering(density)
    logp = total_of(density.terms)
    total, *statistics = lowering.recompute(density.inputs, [logp, *density.statistics], FULL_LOGP)
    return _link(lowering, [Terms(lowering.layout, total)], statistics, [])


def _lowering_for(density: Density, is_strict: bool) -> Lowering:
    """Of the rolled density, unless it may meet a tie: only the graph as written can break that."""
    with contextlib.suppress(Exception):  # a graph that resists is compiled as it is
        if shorter := rolled(density):
            lowering = Lowering(shorter, is_strict)
            if not lowering.verdicts.may_meet_tie():
                return lowering
    return Lowering(density, is_strict)


def _lower_terms(split: Split, lowering: Lowering) -> list[Tensor]:
    """The terms as tensors. Their conditions join those of `lowering`."""
    for condition in split.conditions:
        holds = lowering.truth(condition)
        lowering.require(holds, holds_throughout(holds, lowering))
    return [_scaled(term, lowering) for term in split.terms]


def _scaled(term: Term, lowering: Lowering) -> Tensor:
    factors = [lowering(factor).generic for factor in term.factors]
    scale = functools.reduce(operator.mul, factors, ex.literal(float(term.weight)))
    return elementwise(lambda x: x * scale, lowering(term.variable))


def _group_key(x: Tensor) -> Hashable:
    return x.shape, frozenset(x.paths)


def _grouped(terms: Sequence[Tensor]) -> dict[Hashable, Tensor]:
    """Terms that change together, such as a label's prior and likelihood, share one cache."""
    groups: dict[Hashable, list[Tensor]] = {}
    for x in terms:
        groups.setdefault(_group_key(x), []).append(x)
    add = functools.partial(functools.reduce, operator.add)
    return {key: elementwise(lambda *x: add(x), *members) for key, members in groups.items()}


def _link(
    lowering: Lowering, results: list[Node], statistics: Sequence[Tensor], rest: Sequence[Variable]
) -> Target:
    layout, facts = lowering.layout, lowering.facts
    sums = sums_over_sites(schedule(results), lowering.density.most_sums)
    listing = StatisticList(layout, [cast(x, Kind.FLOAT) for x in statistics], sums)
    results += [listing] if listing.stores else []
    order = schedule(results)
    source, log_start = write_source(order, results, layout)
    size = log_start + layout.log_size
    if 8 * size > MAX_BUFFER_BYTES:
        raise LimitError(
            f"The model needs a buffer of {8 * size / 2**30:.1f} GiB for each chain, and the limit "
            f"is {MAX_BUFFER_BYTES / 2**30:.0f} GiB. Avoid arrays with an element for each pair of "
            "sites, or split the data."
        )
    blueprint = Blueprint(source, log_start, size, layout.site_count, _move_cost(order, layout))
    blueprint.statistics = [
        View(x.block.address, None, (x.size,), x.kind is Kind.FLOAT) for x in listing.stores
    ]
    blueprint.weights = [
        x for node in results if isinstance(node, LabelWeights) for x in node.views()
    ]
    varying: list[Variable] = []
    for block in layout.blocks:
        contents = block.contents
        if isinstance(contents, Callback | SpecialFunction):
            blueprint.functions.append((block.address, contents))
        elif isinstance(contents, np.ndarray):
            view = View(block.address, None, contents.shape, contents.dtype.kind == "f")
            blueprint.constants.append((view, contents))
        elif contents is not None:
            is_float = Kind.of(contents.dtype) is Kind.FLOAT
            view = View(block.address, None, facts.shape(contents), is_float)
            if contents in facts:
                blueprint.constants.append((view, facts[contents]))
            else:
                blueprint.tables.append(view)
                varying.append(contents)
    blueprint.refresh = _independent_part(lowering, [*varying, pt.add(np.float64(0), *rest)])
    blueprint.fallbacks = [found for node in order if (found := _fallback(node))]
    return Target(blueprint)


def _move_cost(order: Sequence[Node], layout: Layout) -> float:
    """From the operations in the code, the words that a site may change, and the dense work."""
    words = layout.log_size / max(layout.site_count, 1)
    sparse = 0.2 * sum(map(_operations, order)) * max(words / 16, 1)
    sizes = [getattr(node, "size", None) or node.inputs[0].size for node in order if node.is_costly]
    calls = sum(_fallback(node) is not None for node in order)
    return 40 + sparse + sum(50 + 2 * size for size in sizes) + 2e4 * calls


def _operations(node: Node) -> int:
    """Some for the node and for each path into it, and its formulas once for each visit."""
    paths = {path for x in node.inputs for path in x.paths}
    formulas = {part for x in node.inputs for part in ex.parts_of(x.generic) if part.args}
    visits = 1 if all(x.is_whole for x in node.inputs) else min(len(paths), MAX_COPIES)
    return 6 * (1 + len(paths)) + visits * len(formulas)


def sums_over_sites(order: Sequence[Node], most_cells: int) -> list[RunningSum]:
    """The small sums of many terms: the sufficient statistics of a collapsed model."""
    sums = []
    for node in order:
        if isinstance(node, RunningSum) and 0 < node.size <= min(most_cells, node.terms.size // 8):
            sums.append(node)
            most_cells -= node.size
    return sums


def _independent_part(lowering: Lowering, outputs: Sequence[Variable]) -> Callable[..., Sequence]:
    density, facts = lowering.density, lowering.facts
    inputs = list(density.others)
    program = Program(inputs, outputs, facts)
    if any(python_calls(node, facts) > _MAX_PYTHON_CALLS for node in program.nodes):
        return compile_part(inputs, outputs, facts, density.compile_kwargs, widen=False)
    # A tape holds doubles, and another step's integers may be too large for those.
    has_integers = any(x.dtype.kind in "iu" for x in density.others.values())
    evaluator = Program if has_integers else taped
    if (doubt := lowering.ties.doubt_in(outputs)) is None:
        return evaluator(inputs, outputs, facts)
    return lowering.verdicts.checking(evaluator(inputs, [*outputs, doubt], facts), outputs)


def _fallback(node: Node) -> Fallback | None:
    if isinstance(node, Recomputed):
        name = node.call.name
        elements = sum(x.size for x in node.inputs)
    elif isinstance(node, Batched) and isinstance(node.core, PythonCall):
        name = node.core.name
        elements = sum(map(math.prod, node.cores))
    else:
        return None
    sites = sum(source.size for source in needed_by(node, {}) if isinstance(source, Sampled))
    return Fallback(name, isinstance(node, Batched), elements, sites)
