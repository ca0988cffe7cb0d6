"""`model.logp`, a few variables at a time.

PyMC walks the whole model for each term, which takes minutes for a thousand variables. Given its
parents' values a law does not depend on the rest, so PyMC is asked for the same terms in pieces.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_discrete_hmc.ratios.graph.evaluate import rebuild

_PIECE = 8  # variables
_LONG = 24


def logp_terms(model: Any) -> list[Variable]:
    """The log density of each random variable, and then each Potential."""
    laws = model.basic_RVs
    if len(laws) < _LONG or not _comes_apart(model):
        return model.logp([*laws, *model.potentials], sum=False)
    stand_ins = {law: _stand_in(model, law) for law in laws}
    copies = list(zip(laws, _given_parents(laws, stand_ins), strict=True))
    pieces = (dict(copies[k : k + _PIECE]) for k in range(0, len(laws), _PIECE))
    terms = [term for piece in pieces for term in _terms_of(model, piece)]
    indirect = [law for law in laws if stand_ins[law] is not model.rvs_to_values[law]]
    values = model.replace_rvs_by_values([*indirect, *model.potentials])
    naturals = {
        stand_ins[law]: law.type.filter_variable(value, allow_convert=True)
        for law, value in zip(indirect, values, strict=False)
    }
    return [*rebuild(terms, naturals), *values[len(indirect) :]]


def _comes_apart(model: Any) -> bool:
    """Whether each variable is a plain tensor with a law of its own."""
    laws, kinds = model.basic_RVs, RandomVariable | SymbolicRandomVariable
    is_plain = all(
        isinstance(x.type, pt.TensorType) and isinstance(x.owner.op, kinds) for x in laws
    )
    is_apart = len({law.owner for law in laws}) == len(laws)
    return is_plain and is_apart and type(model).logp is pm.Model.logp


def _stand_in(model: Any, law: Variable) -> Variable:
    value = model.rvs_to_values[law]
    is_direct = model.rvs_to_transforms.get(law) is None and law.type.is_super(value.type)
    return value if is_direct and value.owner is None else law.type()


def _given_parents(
    laws: Sequence[Variable], parents: Mapping[Variable, Variable]
) -> list[Variable]:
    inputs = iter(rebuild([v for law in laws for v in law.owner.inputs], parents))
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
