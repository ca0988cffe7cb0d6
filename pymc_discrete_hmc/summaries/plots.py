"""Plots of the summaries. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import stats
from scipy.cluster import hierarchy
from scipy.spatial import distance

from pymc_discrete_hmc.summaries.alignment import paired
from pymc_discrete_hmc.summaries.mixtures import coclustering
from pymc_discrete_hmc.summaries.rankings import Items, rank_probabilities
from pymc_discrete_hmc.summaries.selection import inclusion_probabilities, most_visited
from pymc_discrete_hmc.summaries.traces import (
    as_matrix,
    check_count,
    draws_of,
    evenly_spaced,
    indicators_of,
    site_index,
    tails,
    text_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_NAMES = 40  # on one axis
_MAX_CURVES = 1_000


def _axes(ax: "Axes | None", rows: int = 0) -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # late, since it is slow to import and few runs plot

    height = max(4.8, 1 + 0.2 * rows)
    return plt.subplots(figsize=(6.4, height), layout="constrained")[1]


def _name_ticks(axis: Any, labels: Sequence[Any], **style: Any) -> None:
    axis.set_ticks(range(len(labels)), [text_of(x) for x in labels], parse_math=False, **style)


def _legible(labels: np.ndarray) -> list[Any]:
    """The names for a heat map's axis, or none if they would overlap."""
    return labels.tolist() if len(labels) <= _MAX_NAMES else []


def _most_probable(probabilities: np.ndarray, max_predictors: int) -> np.ndarray:
    check_count("max_predictors", max_predictors)
    return np.argsort(-probabilities, kind="stable")[:max_predictors]


def _predictor_label(shown: int, total: int) -> str:
    return "" if shown == total else f"the {shown} most probable of {total:,} predictors"


def plot_inclusion(
    idata: Any,
    var_name: str,
    *,
    conditional: bool = False,
    max_predictors: int = 30,
    ax: "Axes | None" = None,
) -> "Axes":
    """Bars of the highest inclusion probabilities. The median model lies right of the line.

    `conditional` is as for `inclusion_probabilities`.
    """
    shares = inclusion_probabilities(idata, var_name, conditional=conditional).values.ravel()
    shown = _most_probable(shares, max_predictors)
    ax = _axes(ax, len(shown))
    ax.barh(range(len(shown)), shares[shown])
    ax.axvline(0.5, color="0.3", linestyle=":")
    _name_ticks(ax.yaxis, site_index(draws_of(idata, var_name))[shown])
    ax.set(xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6), xlabel="inclusion probability")
    ax.set_ylabel(_predictor_label(len(shown), shares.size))
    return ax


def plot_models(
    idata: Any,
    var_name: str,
    *,
    count: int = 20,
    max_predictors: int = 30,
    ax: "Axes | None" = None,
) -> "Axes":
    """The `count` most probable models as columns, each as wide as its probability.

    A cell is filled if the model includes that row's predictor.
    """
    include = indicators_of(idata, var_name)
    models, shares = most_visited(include, count)
    shown = _most_probable(as_matrix(include).mean(axis=0), max_predictors)
    ax = _axes(ax, len(shown))
    ax.pcolormesh(
        np.append(0, shares.cumsum()),
        np.arange(len(shown) + 1) - 0.5,
        models[:, shown].T.astype(float),
        cmap="Blues",
        vmin=-0.1,
        vmax=1.3,
        edgecolor="white",
        linewidth=0.5,
    )
    _name_ticks(ax.yaxis, site_index(include)[shown])
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel="cumulative probability of the best models")
    ax.set_ylabel(_predictor_label(len(shown), models.shape[1]))
    return ax


def plot_coclustering(idata: Any, var_name: str, *, ax: "Axes | None" = None) -> "Axes":
    """A heat map of `coclustering`, with the sites sorted so that clusters form blocks."""
    together = coclustering(idata, var_name)
    order = np.zeros(1, np.int64)
    if len(together) > 1:
        apart = distance.squareform(1 - together.values, checks=False)
        order = hierarchy.leaves_list(hierarchy.linkage(apart, "average"))
    dim = together.dims[0]
    names = _legible(together[dim].values[order])
    ax = _axes(ax, len(names))
    image = ax.imshow(together.values[np.ix_(order, order)], cmap="Blues", vmin=0, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="probability of the same cluster")
    _name_ticks(ax.xaxis, names, rotation=90)
    _name_ticks(ax.yaxis, names)
    ax.set(xlabel=f"{dim}, sorted by cluster", ylabel=f"{dim}, sorted by cluster")
    return ax


def _component_values(idata: Any, given: Any, weights: xr.DataArray) -> np.ndarray:
    """A parameter with a row for each draw, and a column for each component or one for all."""
    if not isinstance(given, str):
        return np.broadcast_to(given, as_matrix(weights).shape)
    draws = draws_of(idata, given)
    values = as_matrix(paired(draws, weights) if draws[0, 0].size > 1 else draws)
    if values.shape[1] not in (1, weights.shape[-1]):
        raise ValueError(
            f"{given!r} must be a scalar, or have a value for each of the {weights.shape[-1]} "
            "components. This plot is for mixtures in one dimension."
        )
    return values


def _weights_of(idata: Any, name: str) -> xr.DataArray:
    weights = draws_of(idata, name)
    if weights.ndim != 3 or weights.min() < 0 or not np.allclose(as_matrix(weights).sum(axis=1), 1):
        raise ValueError(f"{name!r} is not a vector of weights that add up to 1.")
    return weights


def _grid_and_bins(data: np.ndarray, is_discrete: bool) -> tuple[np.ndarray, Any]:
    if data.ndim != 1 or data.size == 0 or not np.isfinite(data).all():
        raise ValueError(f"`data` must be a vector of finite numbers; got shape {data.shape}.")
    low = data.min()
    high = data.max()
    if is_discrete:
        step = (high - low) // 300 + 1
        return np.arange(low, high + 1, step), np.arange(low - 0.5, high + step, step)
    margin = 0.1 * (high - low) or 1.0
    return np.linspace(low - margin, high + margin, 300), int(np.clip(4 * data.size**0.5, 10, 80))


def plot_mixture_density(
    idata: Any,
    data: Any,
    *,
    weights: str,
    parameters: Mapping[str, Any],
    family: Any = stats.norm,
    prob: float = 0.9,
    ax: "Axes | None" = None,
) -> "Axes":
    """A mixture's posterior mean density and a pointwise band, over a histogram of the data.

    Label switching does not affect it. It uses at most 1,000 evenly spaced draws.

    Parameters
    ----------
    idata, data
        The result of `pm.sample`, and the vector of observations.
    weights
        The name of the components' weights.
    parameters
        For each argument of `family`, a variable's name or a number, such as
        ``{"loc": "mean", "scale": "sigma"}``.
    family
        The components' law from `scipy.stats`, continuous or discrete.
    prob
        The probability of the band.
    """
    shares = _weights_of(idata, weights)
    levels = tails(prob)
    rows = evenly_spaced(len(as_matrix(shares)), _MAX_CURVES)
    values = {key: _component_values(idata, x, shares)[rows] for key, x in parameters.items()}
    data = np.asarray(data, float)
    is_discrete = hasattr(family, "pmf")
    grid, bins = _grid_and_bins(data, is_discrete)
    density = family.pmf if is_discrete else family.pdf
    kept = as_matrix(shares)[rows]
    curves = np.array([(kept * density(x, **values)).sum(axis=1) for x in grid])
    ax = _axes(ax)
    ax.hist(data, bins=bins, density=True, color="0.85", label="data")
    lower, upper = np.quantile(curves, levels, axis=1)
    ax.fill_between(grid, lower, upper, color="C0", alpha=0.3, label=f"{100 * prob:g}% band")
    ax.plot(grid, curves.mean(axis=1), ".-" if is_discrete else "-", color="C0", label="mean")
    ax.set_ylabel("probability" if is_discrete else "density")
    ax.legend()
    return ax


def plot_ranks(
    idata: Any, var_name: str, *, items: Items = None, ax: "Axes | None" = None
) -> "Axes":
    """A heat map of `rank_probabilities`, with the items sorted by their mean rank."""
    table = rank_probabilities(idata, var_name, items=items)
    if table.ndim > 2:
        raise ValueError(
            f"{var_name!r} holds several orderings. Choose one, as in "
            f"`idata.posterior.isel({{{table.dims[0]!r}: 0}})`."
        )
    n = len(table)
    order = np.argsort(table.values @ np.arange(n), kind="stable")
    names = _legible(table[table.dims[0]].values[order])
    ax = _axes(ax, len(names))
    extent = (0.5, n + 0.5, n - 0.5, -0.5)
    image = ax.imshow(table.values[order], cmap="Blues", vmin=0, extent=extent, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="probability")
    _name_ticks(ax.yaxis, names)
    ax.set_xticks(np.unique(np.append(1, np.arange(0, n + 1, n // 12 + 1)[1:])))
    ax.set_xlabel("rank")
    return ax
