"""Elementwise operations."""

import functools
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_discrete_hmc.ratios.callbacks import SpecialFunction
from pymc_discrete_hmc.ratios.graph.evaluate import scalar_name
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.expressions import Expr, Kind
from pymc_discrete_hmc.ratios.ir.tensors import Tensor, elementwise
from pymc_discrete_hmc.ratios.lowering import Lowering, rule_for
from pymc_discrete_hmc.ratios.rules.lifting import is_lookup, lift_elementwise
from pymc_discrete_hmc.ratios.rules.linear_algebra import batched_call
from pymc_discrete_hmc.ratios.rules.scalars import FORMULAS, Formula, as_dtype
from pymc_discrete_hmc.ratios.rules.tabulation import tabulated
from pymc_discrete_hmc.ratios.rules.ties import settled


@rule_for(Elemwise)
def lower_elementwise(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    node = variable.owner
    if len(node.outputs) > 1:
        return None
    if not lowering.is_fragile(variable):
        return _lower_plainly(op, variable, lowering)
    if scalar_name(op) == "Switch":
        return lowering(op(pt.neq(node.inputs[0], 0), *node.inputs[1:]))
    quick = _lower_plainly(op, variable, lowering)
    return quick and settled(variable, quick, lowering)


def _lower_plainly(op: Any, variable: Variable, lowering: Lowering) -> Tensor | None:
    node = variable.owner
    shape = lowering.facts.shape(variable)
    if quicker := _squared_product(variable, lowering) or tabulated(variable, lowering):
        return quicker
    if lifted := lift_elementwise(op, [lowering(v) for v in node.inputs], shape, lowering):
        return lifted
    formula = FORMULAS.get(scalar_name(op) or "") or _special_function(op, node.inputs, lowering)
    if formula is None:
        return batched_call(op, variable, len(shape), lowering)
    inputs = [lowering.spread(v, lowering.facts.size(variable)) for v in node.inputs]
    # PyTensor brings the inputs to the output's type first, so a product cannot overflow early.
    widen = Kind.of(variable.dtype) is Kind.FLOAT and scalar_name(op) != "Switch"

    def element(*values: Expr) -> Expr:
        operands = [ex.cast(value, Kind.FLOAT) for value in values] if widen else values
        return as_dtype(formula(*operands), variable.dtype)

    result = elementwise(element, *inputs, shape=shape)
    if scalar_name(op) == "Cast" and result.generic is inputs[0].generic:
        return inputs[0]
    return result


def _squared_product(variable: Variable, lowering: Lowering) -> Tensor | None:
    """`(a / b)**2` as `(a * (1 / b))**2`, where `1 / b` is computed once a draw."""
    base, *exponent = variable.owner.inputs
    name = scalar_name(variable.owner.op)
    is_square = name == "Sqr" or (name == "Pow" and lowering(exponent[0]).generic.equals(2))
    if not is_square or not base.owner or scalar_name(base.owner.op) != "TrueDiv":
        return None
    numerator, divisor = base.owner.inputs
    if not all(map(lowering.facts.is_fixed, (numerator, divisor))):
        return None
    if lowering.facts.is_dependent(divisor) and not is_lookup(lowering(divisor)):
        return None
    product = lowering(numerator * (1.0 / divisor.astype("float64")))
    return elementwise(lambda x: x * x, product, shape=lowering.facts.shape(variable))


def _special_function(op: Any, inputs: list[Variable], lowering: Lowering) -> Formula | None:
    """SciPy's compiled version of the operation."""
    specification = getattr(op.scalar_op, "nfunc_spec", None) or ("",)
    module, _, name = specification[0].rpartition(".")
    function = SpecialFunction.find(name, len(inputs)) if module == "scipy.special" else None
    if function is None:
        return None
    address = lowering.layout.reserve(1, contents=function)
    return functools.partial(ex.make, "special", Kind.FLOAT, value=address)
