"""What it costs to run a graph in NumPy, by counts and never by a clock."""

import math

from pytensor.graph import Apply
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot

from pymc_discrete_hmc.ratios.graph.batched import batched_function
from pymc_discrete_hmc.ratios.graph.evaluate import Program, array_function, scalar_name
from pymc_discrete_hmc.ratios.graph.facts import Facts

# In nanoseconds. A rare call finds nothing in the processor's caches, so these are generous.
_CALL, _NODE, _ELEMENT, _COSTLY_ELEMENT, _PYTHON_CALL = 1e5, 4e3, 2.0, 20.0, 3e4
_STEPS = 100  # of a scan, at least, since its length is often unknown
_COSTLY = ("Exp", "Log", "Log1p", "Pow", "GammaLn", "Sigmoid", "Softplus")


def evaluation_cost(program: Program, facts: Facts) -> float:
    """In nanoseconds, very roughly."""
    return _CALL + _NODE * len(program.nodes) + bulk_cost(program, facts)


def bulk_cost(program: Program, facts: Facts) -> float:
    """The part of that which grows with the arrays."""
    return sum(_cost_of_elements(node, facts) for node in program.nodes)


def python_calls(node: Apply, facts: Facts) -> int:
    """How many NumPy needs, where it has a loop over the elements, the batch or the steps."""
    op = node.op
    shape = [length or 1 for length in facts.partial_shape(node.outputs[0])]
    if isinstance(op, Blockwise) and not (isinstance(op.core_op, Dot) or batched_function(op)):
        return math.prod(shape[: op.batch_ndim(node)])
    if isinstance(op, Elemwise) and array_function(op) is None:
        return math.prod(shape)
    return max([*shape[:1], _STEPS]) * len(op.fgraph.toposort()) if isinstance(op, Scan) else 0


def _cost_of_elements(node: Apply, facts: Facts) -> float:
    shapes = map(facts.partial_shape, (*node.outputs, *node.inputs))
    elements = max(math.prod(length or 1 for length in shape) for shape in shapes)
    is_costly = scalar_name(node.op) in _COSTLY or batched_function(node.op)
    each = _COSTLY_ELEMENT if is_costly else _ELEMENT
    return each * elements + _PYTHON_CALL * python_calls(node, facts)
