"""The Mallows law of orderings."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Apply, Op, Variable
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.tensor.random.basic import integers
from pytensor.tensor.random.utils import normalize_size_param

from pymc_discrete_hmc.compat import READS, indices_of
from pymc_discrete_hmc.distributions.arguments import as_tensor
from pymc_discrete_hmc.distributions.distances import DISTANCES
from pymc_discrete_hmc.distributions.orderings import (
    OrderingRV,
    _Ordering,
    check_orderings,
    is_ordering,
    read_along,
)
from pymc_discrete_hmc.distributions.ranks import as_rows
from pymc_discrete_hmc.limits import LimitError
from pymc_discrete_hmc.ratios.graph.facts import Facts

_ALPHA_RULE = "The `alpha` of a Mallows law must be finite and at least 0."


class DrawAroundIdentity(Op):
    """From a seed, a Mallows draw around `arange(n)` for each element of `alpha`."""

    __props__ = ("distance", "n")

    def __init__(self, distance: str, n: int) -> None:
        self.distance = distance
        self.n = n

    def make_node(self, seed: Variable, alpha: Variable) -> Apply:
        draws = pt.tensor(dtype="int64", shape=(*alpha.type.shape, self.n))
        return Apply(self, [seed, alpha], [draws])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list]) -> None:
        seed, alpha = inputs
        if not np.all(np.isfinite(alpha) & (alpha >= 0)):
            raise ValueError(_ALPHA_RULE)
        rng = np.random.default_rng(int(seed))
        draws = DISTANCES[self.distance].draw(np.ravel(alpha) / self.n, self.n, rng)
        outputs[0][0] = draws.reshape(*np.shape(alpha), self.n)


@numba_funcify.register(DrawAroundIdentity)
def _call_numpy(op: Op, **kwargs: Any) -> Any:
    """One call draws the whole batch, so PyTensor's warning of a slow path is a false alarm."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return numba_funcify.dispatch(object)(op, **kwargs)


def _item_count(center: Variable) -> int:
    n = Facts({}).partial_shape(center)[-1] if center.ndim else None
    if not n:
        raise ValueError(
            "The `center` of a Mallows law must list a fixed number of items along its last axis. "
            "If its length is symbolic, use `pt.specify_shape`."
        )
    return n


def _is_read(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, READS)


def _row_by_row(function: Callable[[Variable], Variable], rows: Variable) -> Variable:
    """`f(centers[z])` as `f(centers)[z]`: only a permutation variable itself sorts for free."""
    if _is_read(rows):
        node = rows.owner
        source = node.inputs[0]
        indices = indices_of(node)
        has_mask = any(getattr(index, "dtype", None) == "bool" for index in indices)
        is_last_whole = sum(index is not None for index in indices) < source.ndim or (
            isinstance(indices[-1], slice) and indices[-1] == slice(None)
        )
        if is_last_whole and not has_mask:
            return node.op(_row_by_row(function, source), *node.inputs[1:])
    return function(rows)


def _ranks(orderings: Variable) -> Variable:
    return _row_by_row(lambda x: pt.argsort(x, axis=-1), orderings)


class MallowsRV(OrderingRV):
    """The Op behind `Mallows`."""

    name = "mallows"
    extended_signature = "[rng],[size],(n),()->[rng],(n)"
    _print_name = ("Mallows", "\\operatorname{Mallows}")

    def __init__(self, *args: Any, distance: str, n: int, **kwargs: Any) -> None:
        self.distance = distance
        self.n = n
        super().__init__(*args, **kwargs)

    @classmethod
    def rv_op(  # type: ignore[override]
        cls, center: Any, alpha: Any, *, distance: str, n: int, size: Any = None, rng: Any = None
    ) -> Variable:
        center, alpha = pt.as_tensor(center), pt.as_tensor(alpha)
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        # Fresh inputs, in case one parameter is computed from the other.
        items = center.type()
        spread = alpha.type()
        if rv_size_is_none(size):
            each, _ = pt.broadcast_arrays(spread, items[..., 0])
        else:
            each = pt.broadcast_to(spread, tuple(size))
        next_rng, seed = integers.make_node(rng, None, 0, 2**62).outputs
        places = DrawAroundIdentity(distance, n)(seed, each.astype("float64"))
        ordering = read_along(pt.specify_shape(items, (*[None] * (items.ndim - 1), n)), places)
        ordering = pt.specify_shape(ordering, places.type.shape).astype("int64")
        inputs, outputs = [rng, size, items, spread], [next_rng, ordering]
        return cls(inputs=inputs, outputs=outputs, distance=distance, n=n)(rng, size, center, alpha)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> Variable:
        return self.rv_op(*args, distance=self.distance, n=self.n, **kwargs)

    def log_density(self, ordering: Variable, ranks: Variable, *parameters: Variable) -> Variable:
        center, alpha = parameters
        n = self.n
        distance = DISTANCES[self.distance]
        theta = alpha.astype("float64") / n
        gap = distance.between(ordering, ranks, _ranks(center), n)
        is_in_order = _row_by_row(lambda x: pt.eq(pt.sort(x, axis=-1), np.arange(n)), center)
        return check_parameters(
            -theta * gap - _log_constant(distance.log_constant, alpha, n),
            (alpha >= 0) & (alpha < np.inf),
            is_in_order,
            msg="0 <= alpha < inf, and center is an ordering",
        )


def _log_constant(function: Callable, alpha: Variable, n: int) -> Variable:
    """For `alpha[z]`, a constant for each component, and not one for each assessor."""
    if _is_read(alpha):
        node = alpha.owner
        return node.op(_log_constant(function, node.inputs[0], n), *node.inputs[1:])
    return function(alpha.astype("float64") / n, n)


@_logprob.register(MallowsRV)
def _logp(op: MallowsRV, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any) -> Variable:
    (value,) = values
    items = pt.clip(value, 0, op.n - 1).astype("int64")
    # A sum, unlike a switch, lets the ratio compiler take the distance apart.
    impossible = pt.switch(is_ordering(value, op.n), 0.0, -np.inf)
    return op.log_density(items, _ranks(value), *parameters) + impossible


@_support_point.register(MallowsRV)
def _mode(op: MallowsRV, rv: Any, rng: Any, size: Any, center: Any, alpha: Any) -> Variable:
    shape = pt.broadcast_shape(center, alpha[..., None]) if rv_size_is_none(size) else (*size, op.n)
    return pt.broadcast_to(center, shape).astype("int64")


class Mallows(_Ordering):
    """Orderings near a centre, with probability `exp(-alpha / n * d(x, center)) / Z(alpha)`.

    A value `x` lists the `n` items from first place to last, counting from 0. In observed data, NaN
    marks a place whose item is not known. The constant `Z` and the draws are exact. Leading axes of
    the parameters, `shape` or `dims` give independent orderings.

    Parameters
    ----------
    center
        The most probable ordering. It may be latent, such as a `Permutation`.
    alpha
        How closely the orderings follow the centre, from 0 for the uniform law. It may be latent.
    distance
        How `d` compares the items' ranks. ``"footrule"`` adds up their differences, for at most 250
        items. ``"kendall"`` counts the pairs in opposite order, and ``"cayley"`` the fewest swaps
        from one ordering to the other, for at most 2,000. ``"hamming"`` counts the items whose
        ranks differ, for at most 100,000.

    Examples
    --------
    >>> with pm.Model():
    ...     center = Permutation("center", 3)
    ...     alpha = pm.Exponential("alpha", 0.1)
    ...     Mallows("votes", center, alpha, observed=[[0, 1, 2], [0, 2, 1], [1, 0, 2]])
    """

    rv_type = MallowsRV
    rv_op = MallowsRV.rv_op

    @classmethod
    def dist(cls, center: Any, alpha: Any, distance: str = "footrule", **kwargs: Any) -> Variable:
        if not isinstance(distance, str) or distance not in DISTANCES:
            raise ValueError(f"`distance` must be one of {list(DISTANCES)}; got {distance!r}.")
        center, alpha = as_tensor(center), as_tensor(alpha)
        n = _item_count(center)
        most = DISTANCES[distance].most_items
        facts = Facts({})
        if n > most:
            wider = [name for name, other in DISTANCES.items() if other.most_items >= n]
            raise LimitError(
                f"A Mallows law with the {distance} distance takes at most {most:,} items; got "
                f"{n:,}. Use PlackettLuce{f', or a distance from {wider}' if wider else ''}."
            )
        if center in facts:
            if np.isnan(rows := as_rows(facts[center], "items of `center`")).any():
                raise ValueError("The `center` of a Mallows law cannot have unknown places.")
            check_orderings("`center`", rows, n)
        if alpha in facts and not np.all(np.isfinite(facts[alpha]) & (facts[alpha] >= 0)):
            raise ValueError(_ALPHA_RULE)
        return super().dist([center, alpha], distance=distance, n=n, **kwargs)
