"""Putting the recorded conditional probabilities under the right sites.

A statistic is flat and has no labels, so it stays as it is when a user reorders a trace. A checksum
tells the order of sampling. Where it cannot, or is absent, the draws themselves are the evidence.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pymc_discrete_hmc.spaces.axes import default_axis, is_permutation, sampled_dims
from pymc_discrete_hmc.steps.recording import LAYOUT, PROBABILITY, Layout
from pymc_discrete_hmc.summaries.alignment import draw_rows, is_shuffled
from pymc_discrete_hmc.summaries.traces import (
    as_matrix,
    draws_of,
    group_of,
    one_draw,
    over_sites,
    statistic_names,
)

_MAX_SEARCHED_AXES = 3
_FALSE_ALARMS = 1e-7  # a bound, and a loose one: a site and its probability move together
_BATCHES = 10
_CURE = "Pass the whole variable as it was sampled, and select from the result."


def _layout_of(like: xr.DataArray) -> Layout:
    return Layout.of([(dim, like[dim].to_index()) for dim in like.dims])


def _sampled_layout(statistics: xr.Dataset, like: xr.DataArray) -> Layout | None:
    names = statistic_names(statistics, f"{LAYOUT}{like.name}")
    numbers = {number for name in names for number in np.unique(statistics[name])}
    if len(numbers) == 1:
        return Layout.from_number(int(numbers.pop()))
    if all(default_axis(dim) is not None for dim in like.dims):
        return Layout.of([(dim, range(like.sizes[dim])) for dim in sampled_dims(like, None)])
    return None


def _arrangements(sites: xr.DataArray) -> Iterator[xr.DataArray]:
    """Each order of the axes, with each axis as it is or sorted."""
    yield sites
    if sites.ndim > _MAX_SEARCHED_AXES or len(set(sites.dims)) < sites.ndim:
        return
    variants = [sites]
    for dim in sites.dims:
        with contextlib.suppress(TypeError):  # labels of mixed types have no order
            if is_shuffled(order := sites[dim].to_index().argsort()):
                variants += [variant.isel({dim: order}) for variant in variants]
    for variant, dims in itertools.product(variants, itertools.permutations(sites.dims)):
        yield variant.transpose(*dims)


def _sampled_places(sites: xr.DataArray, layout: Layout) -> np.ndarray | None:
    """Each site's place in the flat variable as it was sampled, if the layout tells."""
    layouts = [(_layout_of(variant), variant) for variant in _arrangements(sites)]
    exact = [variant for found, variant in layouts if found == layout]
    renamed = [variant for found, variant in layouts if found.labels == layout.labels]
    matches = exact or renamed
    return np.argsort(matches[0].values.ravel()) if matches else None


def _by_site(recorded: xr.DataArray, include: xr.DataArray, layout: Layout | None) -> np.ndarray:
    """A row for each recorded draw, and a column for each site of `include`."""
    chances = as_matrix(recorded)
    size = one_draw(include).size
    if chances.dtype == object:  # several steps recorded it
        chances = np.array(chances.tolist(), float).mean(axis=1).reshape(len(chances), -1)
    if chances.shape[1] != size:
        raise ValueError(
            f"{include.name!r} has shape {include.shape[2:]}, and its recorded probabilities have "
            f"{chances.shape[1:]}. {_CURE}"
        )
    if layout is None or size == 1:
        return chances
    sites = over_sites(include, np.arange(size), "site")
    numbers = recorded[recorded.dims[-1]].values
    is_numbered = numbers.shape == (size,) and is_permutation(numbers)
    if (places := _sampled_places(sites, layout)) is not None:
        return chances[:, np.argsort(numbers)[places] if is_numbered else places]
    were_moved = is_numbered and is_shuffled(numbers)  # perhaps along with the sites
    if _layout_of(sites).sorted_labels == layout.sorted_labels and not were_moved:
        raise ValueError(
            f"{include.name!r} was reordered after sampling, and its recorded probabilities were "
            f"not. {_CURE}"
        )
    return chances


def _divergence(shares: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """For each draw, the log likelihood ratio of two rates against their being the same."""
    middle = (shares + chances) / 2
    rates = np.stack([shares, chances])
    return (special.rel_entr(rates, middle) + special.rel_entr(1 - rates, 1 - middle)).sum(axis=0)


def _effective_draws(values: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """For comparing each site with its probability. It is the number of draws at most."""
    parts = zip(*(np.array_split(x, min(_BATCHES, len(x))) for x in (values, chances)), strict=True)
    gaps = np.array([a.mean(axis=0) - b.mean(axis=0) for a, b in parts])
    middle = (values.mean(axis=0) + chances.mean(axis=0)) / 2
    with np.errstate(all="ignore"):
        return np.fmin(len(values), 2 * middle * (1 - middle) * len(gaps) / gaps.var(axis=0))


def _fit_other_sites(values: np.ndarray, chances: np.ndarray) -> bool:
    """Whether the probabilities contradict their sites, and would not in another order."""
    shares = values.mean(axis=0)
    means = chances.mean(axis=0)
    count = _effective_draws(values, chances)
    in_best_order = np.empty_like(means)
    in_best_order[np.argsort(shares)] = np.sort(means)
    misfit, least = ((count * _divergence(shares, x)).max() for x in (means, in_best_order))
    return bool(misfit > np.log(len(means) / _FALSE_ALARMS) and least < misfit / 2)


def _chances(statistics: xr.Dataset, name: str, include: xr.DataArray) -> np.ndarray:
    recorded = draws_of(statistics, name)
    if (rows := draw_rows(recorded, include)) is None:
        raise ValueError(
            f"The posterior has chains or draws that {name!r} lacks. Select them in the whole "
            "trace, as with `idata.sel`."
        )
    return _by_site(recorded, include, _sampled_layout(statistics, one_draw(include)))[rows]


def conditional_probabilities(idata: Any, include: xr.DataArray) -> xr.DataArray:
    """Like `include`, with each indicator's recorded probability in its place."""
    statistics = group_of(idata, "sample_stats")
    names = statistic_names(statistics, f"{PROBABILITY}{include.name}")
    if statistics is None or not names:
        raise ValueError(
            f"The trace has no conditional probabilities for {include.name!r}. Sample with "
            "`DiscreteHMC(record_probabilities=True)` and pass the whole trace, or leave out "
            "`conditional`."
        )
    chances = np.mean([_chances(statistics, name, include) for name in names], axis=0)
    if _fit_other_sites(as_matrix(include), chances):
        raise ValueError(
            f"The recorded probabilities contradict the draws of {include.name!r}, as if it was "
            f"reordered after sampling. {_CURE}"
        )
    return include.copy(data=chances.reshape(include.shape))
