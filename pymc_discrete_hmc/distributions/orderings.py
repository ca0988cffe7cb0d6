"""Laws of an ordering of `n` items: `x[position] = item`, both counted from 0."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import disconnected_grad
from pytensor.graph import Constant, Variable
from pytensor.tensor.random.basic import gumbel
from pytensor.tensor.random.utils import normalize_size_param

from pymc_discrete_hmc.dynamics.sites import PERMUTATION
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.spaces.support import Support, support_for

# Centred on their midrange, scores this far apart still have weights that a double can hold.
_WIDEST_SCORES = 1300.0


class OrderingRV(SymbolicRandomVariable):
    """Sorts the items by their scores plus Gumbel noise, highest first."""

    extended_signature = "[rng],[size],(n)->[rng],(n)"

    @classmethod
    def rv_op(cls, scores: Any, *, size: Any = None, rng: Any = None) -> Variable:
        scores, rng, size = (
            pt.as_tensor(scores),
            normalize_rng_param(rng),
            normalize_size_param(size),
        )
        shape = None if rv_size_is_none(size) else (*size, scores.shape[-1])
        next_rng, noisy = gumbel.make_node(rng, shape, scores.astype("float64"), 1.0).outputs
        ordering = pt.specify_shape(pt.argsort(-noisy, axis=-1), noisy.type.shape)
        return cls(inputs=[rng, size, scores], outputs=[next_rng, ordering])(rng, size, scores)


class PermutationRV(OrderingRV):
    name = "permutation"
    _print_name = ("Permutation", "\\operatorname{Permutation}")


class PlackettLuceRV(OrderingRV):
    name = "plackett_luce"
    _print_name = ("PlackettLuce", "\\operatorname{PlackettLuce}")


@support_for(OrderingRV)
def _orderings(op: Any, variable: Variable, facts: Facts) -> Support:
    return Support(PERMUTATION, 0, facts.shape(variable.owner.inputs[-1])[-1] - 1)


def _is_ordering(value: Variable, scores: Variable) -> Variable:
    return pt.all(pt.eq(pt.sort(value, axis=-1), pt.arange(scores.shape[-1])), axis=-1)


def _check_observed(name: str, law: Variable, observed: Any) -> None:
    """Say what is wrong with data, which would otherwise only have probability zero."""
    facts = Facts({})
    if isinstance(observed, Variable):
        observed = facts.get(observed)
    count = facts.partial_shape(law)[-1]
    if observed is None or count is None:
        return
    rows = np.ma.masked_invalid(np.ma.asarray(observed, dtype=float))
    if rows.ndim == 0 or rows.shape[-1] != count:
        raise ValueError(f"{name!r} orders {count} items, but its data have shape {rows.shape}.")
    complete = np.sort(rows.data[~np.ma.getmaskarray(rows).any(axis=-1)], axis=-1)
    if np.any(complete != np.arange(count)):
        cure = " Subtract 1." if np.all(complete == np.arange(1, count + 1)) else ""
        raise ValueError(
            f"Each row of the data for {name!r} must list the items 0 to {count - 1}, each once, "
            f"from first place to last.{cure}"
        )


class _Ordering(Discrete):
    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("observed") is not None:
            named = {key: kwargs[key] for key in ("n", "scores") if key in kwargs}
            _check_observed(name, cls.dist(*args, **named), kwargs["observed"])
        return super().__new__(cls, name, *args, **kwargs)


class Permutation(_Ordering):
    """The uniform law on the orderings of `n` items.

    A value `x` lists the items from first place to last, counting from 0. The place of each item
    is `pt.argsort(x)`. Leading axes of `shape` or `dims` give independent orderings.

    Parameters
    ----------
    n
        The number of items.
    """

    rv_type = PermutationRV
    rv_op = PermutationRV.rv_op

    @classmethod
    def dist(cls, n: Any, **kwargs: Any) -> Variable:
        count = pt.as_tensor(n)
        is_integer = count.ndim == 0 and np.dtype(count.dtype).kind in "iu"
        if not is_integer or (isinstance(count, Constant) and count.data < 1):
            raise ValueError(f"A Permutation needs a whole number of items, at least 1; got {n!r}.")
        return super().dist([pt.zeros((count,))], **kwargs)

    def support_point(rv: Any, size: Any, scores: Variable) -> Variable:
        return pt.broadcast_to(pt.arange(scores.shape[-1]), rv.shape)

    def logp(value: Any, scores: Variable) -> Variable:
        log_count = pt.gammaln(scores.shape[-1].astype("float64") + 1)
        return pt.switch(_is_ordering(value, scores), -log_count, -np.inf)


class PlackettLuce(_Ordering):
    """Fills each place in turn with one of the remaining items, in proportion to `exp(scores)`.

    A value `x` lists the items from first place to last, counting from 0. The place of each item
    is `pt.argsort(x)`. Leading axes of `scores`, `shape` or `dims` give independent orderings.

    Parameters
    ----------
    scores
        The items' log weights, along the last axis. They must be finite, and within 1300 of
        one another.
    """

    rv_type = PlackettLuceRV
    rv_op = PlackettLuceRV.rv_op

    @classmethod
    def dist(cls, scores: Any, **kwargs: Any) -> Variable:
        scores = pt.as_tensor(scores if isinstance(scores, Variable | list) else np.asarray(scores))
        if scores.ndim == 0:
            raise ValueError("PlackettLuce needs a score for each item, along the last axis.")
        return super().dist([scores], **kwargs)

    def support_point(rv: Any, size: Any, scores: Variable) -> Variable:
        return pt.broadcast_to(pt.argsort(-scores, axis=-1, kind="mergesort"), rv.shape)

    def logp(value: Any, scores: Variable) -> Variable:
        scores = scores.astype("float64")
        highest, lowest = scores.max(axis=-1, keepdims=True), scores.min(axis=-1, keepdims=True)
        centred = scores - disconnected_grad((highest + lowest) / 2)
        items = pt.clip(value, 0, scores.shape[-1] - 1).astype("int64")
        ndim = max(items.ndim, centred.ndim)
        chosen = pt.take_along_axis(
            pt.atleast_Nd(centred, n=ndim), pt.atleast_Nd(items, n=ndim), -1
        )
        remaining = pt.cumsum(pt.exp(chosen)[..., ::-1], axis=-1)
        logp = centred.sum(axis=-1) - pt.log(remaining).sum(axis=-1)
        return check_parameters(
            pt.switch(_is_ordering(value, scores), logp, -np.inf),
            highest - lowest <= _WIDEST_SCORES,
            msg=f"scores are finite and within {_WIDEST_SCORES:.0f} of one another",
        )
