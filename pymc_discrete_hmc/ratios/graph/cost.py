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
_CALL, _NODE, _ELEMENT, _COSTLY_ELEMENT, _PYTHON_CALL = 1e5, 6e3, 2.0, 20.0, 3e4
_COSTLY = ("Exp", "Log", "Log1p", "Pow", "GammaLn", "Sigmoid", "Softplus")


def evaluation_cost(program: Program, facts: Facts) -> float:
    """In nanoseconds, very roughly."""
    return _CALL + sum(_NODE + _cost_of_elements(node, facts) for node in program.nodes)


def is_python_loop(node: Apply) -> bool:
    """Whether NumPy needs a call for each element, or for each member of a batch."""
    if isinstance(node.op, Elemwise):
        return array_function(node.op) is None
    if isinstance(node.op, Blockwise):
        return not (isinstance(node.op.core_op, Dot) or batched_function(node.op))
    return isinstance(node.op, Scan)


def _cost_of_elements(node: Apply, facts: Facts) -> float:
    shapes = [[n or 1 for n in facts.partial_shape(v)] for v in (*node.outputs, *node.inputs)]
    if is_python_loop(node):
        axes = node.op.batch_ndim(node) if isinstance(node.op, Blockwise) else None
        return _PYTHON_CALL * math.prod(shapes[0][:axes])
    is_costly = scalar_name(node.op) in _COSTLY or batched_function(node.op)
    each = _COSTLY_ELEMENT if is_costly else _ELEMENT
    return each * max(map(math.prod, shapes))
