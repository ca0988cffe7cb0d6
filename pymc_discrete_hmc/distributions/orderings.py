"""Laws of an ordering of `n` items: `x[position] = item`, both counted from 0."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import disconnected_grad
from pytensor.graph import Constant, Variable
from pytensor.tensor.random.basic import gumbel
from pytensor.tensor.random.utils import normalize_size_param

from pymc_discrete_hmc.distributions.arguments import as_tensor
from pymc_discrete_hmc.distributions.partial import completed, with_forced_places
from pymc_discrete_hmc.distributions.ranks import as_rows, fault_in
from pymc_discrete_hmc.dynamics.sites import PERMUTATION
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.spaces.support import Support, support_for

# Centred on their midrange, scores this far apart still have weights that a double can hold.
_WIDEST_SCORES = 1300.0

_PARAMETERS = ("n", "scores", "center", "alpha", "distance")


def read_along(table: Variable, index: Variable) -> Variable:
    """`table[..., index]` row by row, with the leading axes broadcast."""
    ndim = max(table.ndim, index.ndim)
    return pt.take_along_axis(pt.atleast_Nd(table, n=ndim), pt.atleast_Nd(index, n=ndim), -1)


def _plackett_luce(items: Variable, scores: Variable) -> Variable:
    scores = scores.astype("float64")
    highest = scores.max(axis=-1, keepdims=True)
    lowest = scores.min(axis=-1, keepdims=True)
    centred = scores - disconnected_grad((highest + lowest) / 2)
    remaining = pt.cumsum(pt.exp(read_along(centred, items))[..., ::-1], axis=-1)
    return centred.sum(axis=-1) - pt.log(remaining).sum(axis=-1)


def _checked(logp: Variable, scores: Variable) -> Variable:
    scores = scores.astype("float64")
    return check_parameters(
        logp,
        scores.max(axis=-1) - scores.min(axis=-1) <= _WIDEST_SCORES,
        msg=f"scores are finite and within {_WIDEST_SCORES:.0f} of one another",
    )


class OrderingRV(SymbolicRandomVariable):
    """Sorts the items by their scores plus Gumbel noise, highest first."""

    extended_signature = "[rng],[size],(n)->[rng],(n)"

    @classmethod
    def rv_op(cls, scores: Any, *, size: Any = None, rng: Any = None) -> Variable:
        scores = pt.as_tensor(scores)
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        shape = None if rv_size_is_none(size) else (*size, scores.shape[-1])
        next_rng, noisy = gumbel.make_node(rng, shape, scores.astype("float64"), 1.0).outputs
        ordering = pt.specify_shape(pt.argsort(-noisy, axis=-1), noisy.type.shape)
        return cls(inputs=[rng, size, scores], outputs=[next_rng, ordering])(rng, size, scores)

    def log_density(self, ordering: Variable, ranks: Variable, *parameters: Variable) -> Variable:
        """For a value that is known to be an ordering, and whose ranks are at hand."""
        (scores,) = parameters
        return _checked(_plackett_luce(ordering, scores), scores)


class PermutationRV(OrderingRV):
    """The Op behind `Permutation`."""

    name = "permutation"
    _print_name = ("Permutation", "\\operatorname{Permutation}")


class PlackettLuceRV(OrderingRV):
    """The Op behind `PlackettLuce`."""

    name = "plackett_luce"
    _print_name = ("PlackettLuce", "\\operatorname{PlackettLuce}")


@support_for(OrderingRV)
def _orderings(op: Any, variable: Variable, facts: Facts) -> Support:
    return Support(PERMUTATION, 0, facts.shape(variable.owner.inputs[2])[-1] - 1)


def is_ordering(value: Variable, n: Any) -> Variable:
    return pt.all(pt.eq(pt.sort(value, axis=-1), pt.arange(n)), axis=-1)


def check_orderings(what: str, rows: np.ndarray, count: int) -> None:
    """Say what is wrong with data, which would otherwise only have probability zero."""
    if rows.ndim == 0 or rows.shape[-1] != count:
        is_short = rows.ndim > 0 and rows.shape[-1] < count
        cure = " Pad top-k lists with NaN." if is_short else ""
        raise ValueError(
            f"{what} orders {count} items, but its data have shape {rows.shape}.{cure}"
        )
    if fault := fault_in(rows, entry="an item", from_one="Subtract 1."):
        raise ValueError(
            f"Each row of the data for {what} must list the items 0 to {count - 1}, each once, "
            f"from first place to last. {fault} If the rows give each item's rank, convert them "
            "with `to_orderings`."
        )


class _Ordering(Discrete):
    """A law of orderings, whose observations may be partial."""

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        if (observed := kwargs.get("observed")) is None:
            return super().__new__(cls, name, *args, **kwargs)
        named = {key: value for key, value in kwargs.items() if key in _PARAMETERS}
        law = cls.dist(*args, **named)
        facts = Facts({})
        values = facts.get(observed) if isinstance(observed, Variable) else observed
        if values is not None and (count := facts.partial_shape(law)[-1]) is not None:
            rows = as_rows(values, f"data of {name!r}")
            check_orderings(repr(name), rows, count)
            if np.isnan(rows).any():
                rows = with_forced_places(rows)
                if np.isnan(rows).any():
                    return cls._partly_observed(name, law, rows, kwargs)
                kwargs["observed"] = rows.astype(np.int64)
        return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    def _partly_observed(cls, name: str, law: Variable, rows: np.ndarray, options: dict) -> Any:
        """PyMC's own imputation moves one entry at a time, which no ordering survives."""
        if options.get("total_size") is not None:
            raise ValueError(f"{name!r} has unknown places, so it cannot take `total_size`.")
        shape = [length or 1 for length in Facts({}).partial_shape(law)]
        pairs = zip(shape[::-1], rows.shape[::-1], strict=False)
        if len(shape) > rows.ndim or any(length not in (1, given) for length, given in pairs):
            raise ValueError(
                f"The parameters of {name!r} give orderings of shape {tuple(shape)}, but its data "
                f"have shape {rows.shape}."
            )
        whole = completed(
            rows, lambda count, m: Permutation(f"{name}_unplaced_{m}", m, shape=(count, m))
        )
        logp = law.owner.op.log_density(whole.orderings, whole.ranks, *law.owner.inputs[2:])
        # The latent orders' uniform prior divides the likelihood by the number of completions.
        pm.Potential(f"{name}_observed", logp.sum() + whole.log_count)
        return pm.Deterministic(name, whole.orderings, dims=options.get("dims"))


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
        return pt.switch(is_ordering(value, scores.shape[-1]), -log_count, -np.inf)


class PlackettLuce(_Ordering):
    """Fills each place in turn with one of the remaining items, in proportion to `exp(scores)`.

    A value `x` lists the items from first place to last, counting from 0. The place of each item
    is `pt.argsort(x)`. Leading axes of `scores`, `shape` or `dims` give independent orderings.
    In observed data, NaN marks a place whose item is not known.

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
        scores = as_tensor(scores)
        if scores.ndim == 0:
            raise ValueError("PlackettLuce needs a score for each item, along the last axis.")
        return super().dist([scores], **kwargs)

    def support_point(rv: Any, size: Any, scores: Variable) -> Variable:
        return pt.broadcast_to(pt.argsort(-scores, axis=-1, kind="mergesort"), rv.shape)

    def logp(value: Any, scores: Variable) -> Variable:
        items = pt.clip(value, 0, scores.shape[-1] - 1).astype("int64")
        logp = _plackett_luce(items, scores)
        return _checked(pt.switch(is_ordering(value, scores.shape[-1]), logp, -np.inf), scores)
