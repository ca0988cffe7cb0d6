"""Elementwise operations that may meet a tie. See `graph/ties.py`."""

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.paths import Source
from pymc_discrete_hmc.ratios.ir.tensors import Lazy, Tensor
from pymc_discrete_hmc.ratios.lowering import Lowering
from pymc_discrete_hmc.ratios.nodes.folds import Fold
from pymc_discrete_hmc.ratios.nodes.ordered import CumulativeSum
from pymc_discrete_hmc.ratios.nodes.product import MatrixVector
from pymc_discrete_hmc.ratios.nodes.settled import Settled
from pymc_discrete_hmc.ratios.nodes.states import Sampled
from pymc_discrete_hmc.ratios.nodes.stored import Store, Stored
from pymc_discrete_hmc.ratios.nodes.sums import RunningSum
from pymc_discrete_hmc.ratios.nodes.weights import stored_reads
from pymc_discrete_hmc.ratios.rules.lifting import is_lookup
from pymc_discrete_hmc.ratios.rules.summing import as_numbers, sum_over

_MAX_LABELS_TRIED = 256


def settled(variable: Variable, quick: Tensor, lowering: Lowering) -> Tensor:
    """A fragile variable, of which `quick` is our own value."""
    ties, density = lowering.ties, lowering.density
    if not quick.paths or (is_lookup(quick) and ties.drift_into(variable.owner).sources):
        return quick
    nearness = ties.nearness(variable)
    lowering.unsettled.update(set(ancestors([nearness])).difference(ancestors([variable])))
    near = lowering(nearness)
    behind = set(ancestors([variable]))
    inputs = [v for v in density.inputs if v in behind]
    if near.generic.equals(False) or _is_never_true(nearness, inputs, lowering):
        return quick
    if near.size == 1 or not all(_reports_all(path.source) for path in near.paths):
        near = _at_any_move(near, list(map(lowering, inputs)), lowering)
    else:
        for path in near.paths:
            if isinstance(path.source, Fold):
                path.source.lists_unchanged = True
    arguments = [lowering.store(lowering(v)) for v in density.inputs]
    exact = lowering.verdicts.function([variable])
    return Settled(lowering.layout, quick, near, exact, arguments)


def _is_never_true(test: Variable, inputs: list[Variable], lowering: Lowering) -> bool:
    """If each element reads just one site, giving all sites each label in turn tries every case."""
    reads = stored_reads(lowering(test).generic)
    state = lowering(inputs[0])
    if len(inputs) > 1 or not isinstance(state, Sampled) or len(reads) != 1:
        return False
    if reads[0].value.owner is not state or state.labels[_MAX_LABELS_TRIED:]:
        return False
    program = Program(inputs, [test], lowering.facts)
    try:
        states = (np.full(state.shape, label, inputs[0].type.dtype) for label in state.labels)
        return not any(np.any(program(x)[0]) for x in states)
    except Exception:  # some label fails an assertion, or is a bad index
        return False


def _is_exact(source: Source) -> bool:
    """Whether PyTensor's value changes only if ours does."""
    assert isinstance(source, Stored)
    if source.kind is not Kind.FLOAT or source.bounds:
        return True
    is_copy = isinstance(source, Store) and len(stored_reads(source.inputs[0].generic)) == 1
    return is_copy and _reads_exact(source)


def _reads_exact(node: Stored) -> bool:
    return all(_is_exact(path.source) for x in node.inputs for path in x.paths)


def _reports_all(source: Source) -> bool:
    """Whether it can list each element whose terms have changed, even if their sum has not."""
    assert isinstance(source, Stored)
    is_sum = isinstance(source, RunningSum | MatrixVector) or type(source) is Fold
    is_sum |= isinstance(source, CumulativeSum) and source.is_dense
    return _is_exact(source) or (is_sum and _reads_exact(source))


def _at_any_move(near: Tensor, inputs: list[Tensor], lowering: Lowering) -> Tensor:
    """Whether any element is near, looked at after every move of these inputs."""
    count = sum_over(as_numbers(near), tuple(range(len(near.shape))), lowering)
    paths = [path.at(()) for x in (count, *inputs) for path in x.paths]
    return Lazy((), lambda _: ex.compare("ne", count.generic, 0), paths)
