"""`model.logp`, a few variables at a time.

PyMC walks the whole model for each term, which takes minutes for a thousand variables. Given its
parents' values a law does not depend on the rest, so PyMC is asked for the same terms in pieces.
"""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind, rebuild, scalar_name

_PIECE = 8  # variables
_LONG = 24


def logp_terms(model: Any) -> list[Variable]:
    """The log density of each random variable, and then each Potential."""
    laws = model.basic_RVs
    if len(laws) < _LONG or not _comes_apart(model):
        return model.logp([*laws, *model.potentials], sum=False)
    stand_ins = {law: _stand_in(model, law) for law in laws}
    copies = _with_replaced(laws, stand_ins)
    symbols = {x: x.type() for x in _shared_sums(copies, set(stand_ins.values()))}
    pairs = list(zip(laws, _with_replaced(copies, symbols), strict=True))
    pieces = (dict(pairs[k : k + _PIECE]) for k in range(0, len(laws), _PIECE))
    terms = [term for piece in pieces for term in _terms_of(model, piece)]
    terms = rebuild(terms, {symbol: x for x, symbol in symbols.items()})
    indirect = [law for law in laws if stand_ins[law] is not model.rvs_to_values[law]]
    values = model.replace_rvs_by_values([*indirect, *model.potentials])
    naturals = {
        stand_ins[law]: law.type.filter_variable(value, allow_convert=True)
        for law, value in zip(indirect, values, strict=False)
    }
    return [*rebuild(terms, naturals), *values[len(indirect) :]]


def _comes_apart(model: Any) -> bool:
    """Whether each variable is a plain tensor with a law of its own."""
    laws = model.basic_RVs
    kinds = RandomVariable | SymbolicRandomVariable
    is_plain = all(
        isinstance(x.type, pt.TensorType) and isinstance(x.owner.op, kinds) for x in laws
    )
    is_apart = len({law.owner for law in laws}) == len(laws)
    return is_plain and is_apart and type(model).logp is pm.Model.logp


def _stand_in(model: Any, law: Variable) -> Variable:
    value = model.rvs_to_values[law]
    is_direct = model.rvs_to_transforms.get(law) is None and law.type.is_super(value.type)
    return value if is_direct and value.owner is None else law.type()


def _shared_sums(laws: Sequence[Variable], parents: set[Variable]) -> list[Variable]:
    """Sums of parents with several readers. Each piece would copy all a running total's past."""
    nodes = list(nodes_behind(laws, lambda v: False))
    readers = collections.Counter(v for node in nodes for v in node.inputs)
    moving, random = set(parents), set()
    for node in nodes:
        if any(v in random or isinstance(v.type, RandomType) for v in node.inputs):
            random.update(node.outputs)
        elif not moving.isdisjoint(node.inputs) and not isinstance(node.op, Shape | Shape_i):
            moving.update(node.outputs)
    sums = [node.outputs[0] for node in nodes if scalar_name(node.op) in ("Add", "Sub")]
    return [x for x in sums if x in moving and readers[x] > 1]


def _with_replaced(laws: Sequence[Variable], new: Mapping[Variable, Variable]) -> list[Variable]:
    """Copies of the laws, with these replacements in their parameters."""
    inputs = iter(rebuild([v for law in laws for v in law.owner.inputs], new))
    return [
        law.owner.clone_with_new_inputs([next(inputs) for _ in law.owner.inputs]).outputs[law.index]
        for law in laws
    ]


def _terms_of(model: Any, copies: Mapping[Variable, Variable]) -> list[Variable]:
    return transformed_conditional_logp(
        list(copies.values()),
        rvs_to_values={x: model.rvs_to_values[law] for law, x in copies.items()},
        rvs_to_transforms={x: model.rvs_to_transforms.get(law) for law, x in copies.items()},
    )
