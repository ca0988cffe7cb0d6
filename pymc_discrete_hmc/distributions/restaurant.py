"""The law of cluster labels when the number of clusters is unknown."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pytensor.graph import Constant, Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_discrete_hmc.distributions.arguments import as_tensor
from pymc_discrete_hmc.distributions.orderings import read_along
from pymc_discrete_hmc.ops.rising import log_rising_factorial
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.spaces.labels import labels_of
from pymc_discrete_hmc.spaces.support import Support, parameters, support_for

_ROUNDING = 1e-6  # in a number of components, which may have passed through single precision
_RULE = (
    "discount < 1 and concentration > -discount, or with a negative discount, concentration is "
    "-discount times a whole number of components"
)


def allows_another(concentration: Any, discount: Any, clusters: Any) -> Any:
    """Whether so many clusters can be joined by a new one. For arrays or tensors.

    Under a negative discount its weight falls to zero in steps, but for rounding.
    """
    return concentration + clusters * discount > (abs(discount) - discount) / 4


def _are_valid(concentration: Variable, discount: Variable) -> Variable:
    components = concentration / pt.switch(discount < 0, -discount, 1.0)
    is_whole = abs(components - pt.floor(components + 0.5)) < _ROUNDING * components
    is_process = (discount < 1) & (concentration > -discount) & (concentration < np.inf)
    return pt.switch(discount < 0, is_whole, is_process)


def _chances_to_open(concentration: float, discount: float, n: int, cap: int) -> np.ndarray:
    """That an item starts a cluster, given that the cap is kept: by items and clusters so far."""
    clusters = np.arange(cap + 1)
    weights = concentration + clusters * discount
    can_open = allows_another(concentration, discount, clusters) & (clusters < cap)
    chances = np.ones((n, cap + 1))
    log_future = np.zeros(cap + 2)  # the weight of all ways to seat the remaining items
    with np.errstate(divide="ignore", invalid="ignore"):
        log_weights = np.log(np.where(can_open, weights, 0.0))
        for seated in range(n - 1, 0, -1):
            opens = log_weights + log_future[1:]
            joins = np.log(np.maximum(seated - clusters * discount, 0.0)) + log_future[:-1]
            log_future[:-1] = np.logaddexp(opens, joins)
            chances[seated] = np.exp(opens - log_future[:-1])
    return chances


def _draw(rng: Generator, concentration: float, discount: float, n: int, cap: int) -> np.ndarray:
    chances = _chances_to_open(concentration, discount, n, min(cap, n))
    clusters, sizes, count = np.zeros(n, np.int64), np.zeros(n), 0
    for item in range(n):
        if rng.random() < chances[item, count]:
            clusters[item], count = count, count + 1
        else:
            ends = np.cumsum(sizes[:count] - discount)
            clusters[item] = ends.searchsorted(rng.random() * ends[-1])
        sizes[clusters[item]] += 1
    return rng.choice(cap, count, replace=False)[clusters]


class ChineseRestaurantRV(RandomVariable):
    """The Op behind `ChineseRestaurant`. Its last two parameters only carry their lengths."""

    name = "chinese_restaurant"
    signature = "(),(),(n),(m)->(n)"
    dtype = "int64"
    _print_name = ("ChineseRestaurant", "\\operatorname{ChineseRestaurant}")

    @classmethod
    def rng_fn(cls, rng: Generator, *arguments: Any) -> np.ndarray:
        concentration, discount, items, labels, size = arguments
        shape = np.broadcast(concentration, discount).shape if size is None else tuple(size)
        pairs = np.broadcast(*(np.broadcast_to(x, shape) for x in (concentration, discount)))
        n, cap = items.shape[-1], labels.shape[-1]
        rows = [_draw(rng, float(a), float(d), n, cap) for a, d in pairs]
        return np.array(rows, np.int64).reshape(*shape, n)


@support_for(ChineseRestaurantRV)
def _labels(op: Any, variable: Variable, facts: Facts) -> Support:
    return labels_of(parameters(variable)[-1], facts)


def is_restaurant(law: Variable) -> bool:
    return law.owner is not None and isinstance(law.owner.op, ChineseRestaurantRV)


def _sizes(labels: Variable, cap: Variable) -> Variable:
    """Of the clusters, along the last axis."""
    if labels.ndim == 1:
        return pt.zeros((cap,), "int64")[labels].inc(1)
    rows = labels.reshape((-1, labels.shape[-1]))
    sizes = pt.zeros((rows.shape[0], cap), "int64")[pt.arange(rows.shape[0])[:, None], rows].inc(1)
    return sizes.reshape((*tuple(labels.shape)[:-1], cap))


def _log_openings(concentration: Variable, discount: Variable, cap: Variable) -> Variable:
    """The weight of starting 1, 2, ... clusters, shared evenly among their possible labels."""
    before = pt.arange(cap).astype("float64")
    a, d = concentration[..., None], discount[..., None]
    is_possible = allows_another(a, d, before) | pt.eq(before, 0)
    weights = pt.switch(is_possible & (before > 0), a + before * d, 1.0)
    return pt.switch(is_possible, pt.cumsum(pt.log(weights / (cap - before)), axis=-1), -np.inf)


def _log_joinings(sizes: Variable, discount: Variable, n: Variable) -> Variable:
    """The weight of each cluster's later members. A table spares each ratio its log gammas."""

    def weight(size: Variable, d: Variable) -> Variable:
        return log_rising_factorial(1 - d, pt.maximum(size - 1, 0))

    if discount.ndim == 0 and discount in Facts({}):
        return weight(pt.arange(n + 1), discount)[sizes]
    return weight(sizes, discount[..., None])


def _count(what: str, given: Any) -> Variable:
    count = as_tensor(np.nan if given is None else given)
    is_integer = count.ndim == 0 and np.dtype(count.dtype).kind in "iu"
    if not is_integer or (isinstance(count, Constant) and count.data < 1):
        raise ValueError(
            f"`{what}` of a ChineseRestaurant must be a whole number, at least 1; got {given!r}."
        )
    if count not in Facts({}):
        raise ValueError(
            f"`{what}` of a ChineseRestaurant cannot be random. For a prior on a number `k` of "
            "components, pass `concentration=k` and `discount=-1`."
        )
    return count


def _check_known(concentration: Variable, discount: Variable) -> None:
    """Random parameters are left to the log density."""
    facts = Facts({})
    if discount in facts and not np.all(facts[discount] < 1):
        raise ValueError(
            f"`discount` of a ChineseRestaurant must be below 1; got {facts[discount]}."
        )
    if (is_valid := _are_valid(concentration, discount)) in facts and not facts[is_valid].all():
        rule = "finite and above `-discount`"
        if np.any(facts[discount] < 0):
            rule = "`-discount` times a whole number of components, if `discount` is negative"
        raise ValueError(
            f"`concentration` of a ChineseRestaurant must be {rule}; got {facts[concentration]}, "
            f"with the discount {facts[discount]}."
        )


class ChineseRestaurant(Discrete):
    """The cluster labels of `n` items, with an unknown number of clusters.

    Each item joins a cluster of `m` earlier ones with weight `m - discount`, or starts a new one
    beside `t` others with weight `concentration + t * discount`. The clusters get distinct labels
    below `max_clusters` at random, so give every parameter of the components that length.
    Leading axes of the parameters, `shape` or `dims` give independent clusterings.

    Parameters
    ----------
    concentration
        Above `-discount`. It may be random.
    n
        The number of items.
    max_clusters
        The number of labels. If it is below `n`, the whole model is conditioned on having no more
        clusters, and the density sums to the probability of that. A chain that reaches it warns.
    discount
        0 gives the Dirichlet process, and up to 1 the Pitman-Yor process. With `discount=-g` and
        `concentration=k * g`, there are `k` components with Dirichlet(g) weights. That whole
        number may have a prior.
    """

    rv_op = ChineseRestaurantRV()

    @classmethod
    def dist(
        cls, concentration: Any, n: Any, max_clusters: Any, discount: Any = 0, **kwargs: Any
    ) -> Variable:
        lengths = _count("n", n), _count("max_clusters", max_clusters)
        a, d = (as_tensor(x).astype("float64") for x in (concentration, discount))
        _check_known(a, d)
        return super().dist([a, d, *(pt.zeros((x,)) for x in lengths)], **kwargs)

    def support_point(rv: Any, size: Any, *parameters: Variable) -> Variable:
        return pt.zeros(rv.shape, rv.dtype)  # one cluster is possible under any parameters

    def logp(value: Any, a: Variable, d: Variable, items: Variable, labels: Variable) -> Variable:
        n, cap = items.shape[-1], labels.shape[-1]
        sizes = _sizes(pt.clip(value, 0, cap - 1).astype("int64"), cap)
        last = (sizes > 0).sum(axis=-1) - 1
        table = _log_openings(a, d, cap)
        openings = table[last] if table.ndim == 1 else read_along(table, last[..., None])[..., 0]
        is_inside = ((value >= 0) & (value < cap)).all(axis=-1) & pt.eq(value.shape[-1], n)
        logp = openings + _log_joinings(sizes, d, n).sum(axis=-1)
        logp += pt.switch(is_inside, 0.0, -np.inf) - log_rising_factorial(a + 1, n - 1)
        return check_parameters(logp, _are_valid(a, d), msg=_RULE)
