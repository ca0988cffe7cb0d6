"""Rankings: what the draws of an ordering say about the items. Here rank 1 is the first place.

In each function, `idata` is the result of `pm.sample` and `var_name` names an ordering, with
`x[place] = item`. Its leading dimensions, if any, are kept. The last runs over places, so it cannot
name the items: `items` does, as a list or as the name of a dimension of the posterior.
"""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

from pymc_discrete_hmc.limits import LimitError
from pymc_discrete_hmc.spaces.axes import sampled_dims
from pymc_discrete_hmc.summaries.alignment import model_in_context, whole_positions
from pymc_discrete_hmc.summaries.traces import (
    SAMPLE,
    as_matrix,
    check_count,
    integers_of,
    one_draw,
    over_sites,
    posterior_of,
    site_index,
    tails,
    unused_dim,
    value_counts,
)

Items: TypeAlias = str | Sequence[Any] | np.ndarray | pd.Index | None

_MAX_CELLS = 25_000_000  # 5,000 items for one ordering


def _orderings(idata: Any, name: str) -> xr.DataArray:
    """With the places along the last axis, from first to last."""
    draws = integers_of(idata, name, "an ordering")
    model = model_in_context(name)
    if draws.ndim > 2:
        place = sampled_dims(one_draw(draws), model)[-1]
        order = np.argsort(whole_positions(draws, place, model))
        draws = draws.transpose(..., place).isel({place: order})
    if draws.ndim == 2 or np.any(np.sort(draws.values, axis=-1) != np.arange(draws.shape[-1])):
        raise ValueError(
            f"{name!r} is not an ordering: each draw must list the items from 0, each once, along "
            "its last axis. Name a `Permutation`, `PlackettLuce` or `Mallows` variable."
        )
    return draws


def _item_names(idata: Any, orderings: xr.DataArray, items: Items) -> np.ndarray:
    n = orderings.shape[-1]
    if isinstance(items, str):
        if items not in (posterior := posterior_of(idata)).coords:
            raise ValueError(
                f"The posterior has no dimension {items!r}. Pass the items' names as a list."
            )
        labels = posterior[items]
        model = model_in_context(orderings.name)
        if labels.ndim == 1:  # an item is a position in the model
            labels = labels[np.argsort(whole_positions(posterior, labels.dims[0], model))]
        items = labels.values
    names = np.arange(n) if items is None else np.asarray(items)
    if names.shape != (n,):
        raise ValueError(
            f"{orderings.name!r} orders {n} items, but `items` has shape {names.shape}."
        )
    return names


def _rank_draws(idata: Any, var_name: str, items: Items) -> xr.DataArray:
    orderings = _orderings(idata, var_name)
    batch = orderings.isel({orderings.dims[-1]: 0}, drop=True)
    dim = unused_dim(items if isinstance(items, str) else "item", batch)
    coords = {**batch.coords, dim: _item_names(idata, orderings, items)}
    return xr.DataArray(orderings.values.argsort(axis=-1) + 1, coords, (*batch.dims, dim), var_name)


def _probabilities(ranks: xr.DataArray) -> xr.DataArray:
    like = one_draw(ranks)
    n = ranks.shape[-1]
    dim = unused_dim("rank", ranks)
    if like.size * n > _MAX_CELLS:
        raise LimitError(
            f"A table of items by ranks is quadratic in size. For {ranks.name!r} it has "
            f"{like.size * n:,} cells, and the limit is {_MAX_CELLS:,}. Use `rank_summary` or "
            "`top_k_probabilities`, which are linear."
        )
    matrix = as_matrix(ranks)
    shares = value_counts(matrix.T - 1, n).reshape(*like.shape, n) / len(matrix)
    coords = {**like.coords, dim: np.arange(1, n + 1)}
    return xr.DataArray(shares, coords, (*like.dims, dim), "probability")


def rank_probabilities(idata: Any, var_name: str, *, items: Items = None) -> xr.DataArray:
    """The probability that each item has each rank, from 1, for at most 5,000 items.

    `items` names the items: a list, or a dimension of the posterior.
    """
    return _probabilities(_rank_draws(idata, var_name, items))


def top_k_probabilities(idata: Any, var_name: str, k: int, *, items: Items = None) -> xr.DataArray:
    """The probability that each item is in the first `k` places.

    `items` names the items: a list, or a dimension of the posterior.
    """
    check_count("k", k)
    ranks = _rank_draws(idata, var_name, items)
    return over_sites(ranks, as_matrix(ranks <= k).mean(axis=0), "probability")


def rank_summary(
    idata: Any, var_name: str, *, items: Items = None, prob: float = 0.9
) -> pd.DataFrame:
    """A row for each item, best first, with the `mean` and `median` of its rank, from 1.

    The ranks from `lower` to `upper` have probability at least `prob`. `items` names the items: a
    list, or a dimension of the posterior.
    """
    ranks = _rank_draws(idata, var_name, items)
    matrix = as_matrix(ranks)
    n = ranks.shape[-1]
    median, lower, upper = np.quantile(matrix, [0.5, *tails(prob)], axis=0, method="inverted_cdf")
    mean = matrix.mean(axis=0)
    columns = {"mean": mean, "median": median, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, site_index(ranks)).iloc[
        np.lexsort((mean, np.arange(mean.size) // n))
    ]


def _closest_ordering(probabilities: np.ndarray) -> np.ndarray:
    """The expected footrule distance is a sum over items, so the best ordering is an assignment."""
    places = np.arange(len(probabilities))
    costs = probabilities @ np.abs(places[:, None] - places)
    return optimize.linear_sum_assignment(costs.T)[1]


def _modal_ordering(ranks: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(ranks, axis=0, return_counts=True)
    return distinct[counts.argmax()].argsort()


def consensus_ordering(
    idata: Any,
    var_name: str,
    *,
    items: Items = None,
    method: Literal["footrule", "mode"] = "footrule",
) -> xr.DataArray:
    """One ordering that stands for the posterior: the item at each `rank`, from 1.

    Parameters
    ----------
    items
        The items' names: a list, or a dimension of the posterior.
    method
        ``"footrule"`` gives the ordering whose ranks have the least expected absolute error, for at
        most 5,000 items. ``"mode"`` gives the most visited ordering, which means little unless it
        was visited often.
    """
    if method not in ("footrule", "mode"):
        raise ValueError(f"`method` must be 'footrule' or 'mode'; got {method!r}.")
    ranks = _rank_draws(idata, var_name, items)
    n = ranks.shape[-1]
    item_dim = ranks.dims[-1]
    if method == "footrule":
        best = [_closest_ordering(x) for x in _probabilities(ranks).values.reshape(-1, n, n)]
    else:
        draws = as_matrix(ranks).reshape(len(as_matrix(ranks)), -1, n)
        best = [_modal_ordering(x) for x in draws.swapaxes(0, 1)]
    batch = ranks.isel(dict.fromkeys((*SAMPLE, item_dim), 0), drop=True)
    names = ranks[item_dim].values[np.array(best)]
    dim = unused_dim("rank", batch)
    coords = {**batch.coords, dim: np.arange(1, n + 1)}
    return xr.DataArray(names.reshape(*batch.shape, n), coords, (*batch.dims, dim), "item")
