"""Operations on the trailing axes of a batch. Only the changed elements of it are redone."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Dot

from pymc_discrete_hmc.compat import Cholesky, SolveTriangular
from pymc_discrete_hmc.ratios.graph.compiled import compile_part
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.ties import may_jump
from pymc_discrete_hmc.ratios.ir.expressions import Kind
from pymc_discrete_hmc.ratios.ir.gather import Gather, gather
from pymc_discrete_hmc.ratios.ir.tensors import Tensor, cast
from pymc_discrete_hmc.ratios.lowering import Lowering, operation_name, rule_for
from pymc_discrete_hmc.ratios.nodes.calls import Batched, PythonCall
from pymc_discrete_hmc.ratios.rules.lifting import is_lookup, table_axes, table_of
from pymc_discrete_hmc.ratios.rules.products import lower_dot

_LARGEST_OWN_MATRIX = 32  # past this, LAPACK repays the call through Python


@rule_for(Blockwise)
def lower_blockwise(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    if isinstance(op.core_op, Dot):
        return lower_dot(op.core_op, variable, lowering)
    node = variable.owner
    shape = lowering.facts.shape(variable)
    batch_ndim = op.batch_ndim(node)
    if lifted := _lift(op, variable, batch_ndim, lowering):
        return lifted
    if routine := _routine(op.core_op, lowering.facts.shape(node.inputs[0]), shape[batch_ndim:]):
        inputs = [cast(lowering(v), Kind.FLOAT) for v in node.inputs]
        return Batched(lowering.layout, routine, inputs, shape, Kind.FLOAT, batch_ndim)
    return batched_call(op.core_op, variable, batch_ndim, lowering)


def _lift(op: Any, variable: Variable, batch_ndim: int, lowering: Lowering) -> Tensor | None:
    """`cholesky(covariances[z])` is `cholesky(covariances)[z]`. A failure in any one matrix would
    stop the whole table, so this is only for the factor, which gives NaN instead."""
    if not isinstance(op.core_op, Cholesky) or getattr(op.core_op, "on_error", "nan") != "nan":
        return None
    x = lowering(variable.owner.inputs[0])
    if not is_lookup(x) or not _reads_whole_matrices(x, batch_ndim):
        return None
    return gather(lowering(op(table_of(x))), x.picks, x.shape)


def _reads_whole_matrices(x: Gather, batch_ndim: int) -> bool:
    last = len(x.picks) - 1
    return table_axes(x, [batch_ndim, batch_ndim + 1]) == [last - 1, last]


def _routine(op: Any, matrix: tuple[int, ...], core: tuple[int, ...]) -> str | None:
    if not isinstance(op, Cholesky | SolveTriangular) or not 0 < matrix[-1] <= _LARGEST_OWN_MATRIX:
        return None
    n = matrix[-1]
    lower = bool(op.lower)
    if isinstance(op, Cholesky):
        return f"cholesky({{}}, {{}}, {n}, {lower})"
    columns = math.prod(core[1:])
    unit = bool(op.unit_diagonal)
    return f"solve_triangular({{}}, {{}}, {{}}, {n}, {columns}, {lower}, {unit})"


def batched_call(
    core_op: Any, variable: Variable, batch_ndim: int, lowering: Lowering
) -> Tensor | None:
    """Call PyTensor for each changed batch element, unless one call for all would be quicker."""
    node = variable.owner
    shape = lowering.facts.shape(variable)
    if may_jump(node) and any(map(lowering.may_drift, node.inputs)):
        return None
    inputs = [lowering(v) for v in node.inputs]
    paths = [path for x in inputs for path in x.paths_in(shape[:batch_ndim] + x.shape[batch_ndim:])]
    if math.prod(shape[:batch_ndim]) < 2 or any(None in p.entries[:batch_ndim] for p in paths):
        return None
    cores = [
        pt.tensor(dtype=v.dtype, shape=x.shape[batch_ndim:])
        for v, x in zip(node.inputs, inputs, strict=True)
    ]
    output = core_op.make_node(*cores).outputs[variable.index]
    facts = Facts({v: np.broadcast_to(0, v.type.shape) for v in cores}, dependent=cores)
    call = PythonCall(
        operation_name(node.op),
        lambda: compile_part(cores, [output], facts, lowering.density.compile_kwargs),
        lowering.is_strict,
    )
    return Batched(lowering.layout, call, inputs, shape, Kind.of(variable.dtype), batch_ndim)
