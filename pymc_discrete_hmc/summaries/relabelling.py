"""Undoing label switching."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize, sparse

from pymc_discrete_hmc.spaces.axes import places_in, positions
from pymc_discrete_hmc.steps.recording import LAYOUT, PROBABILITY
from pymc_discrete_hmc.summaries.alignment import (
    component_positions,
    draw_rows,
    is_shuffled,
    model_in_context,
)
from pymc_discrete_hmc.summaries.leftovers import do_chains_agree, leftovers
from pymc_discrete_hmc.summaries.renaming import Places, Renaming, reordered
from pymc_discrete_hmc.summaries.symmetry import Aligned, aligned_by_model
from pymc_discrete_hmc.summaries.traces import (
    as_matrix,
    as_rows,
    blocks,
    group_of,
    has_draws,
    labels_of,
    posterior_of,
    statistic_names,
    value_counts,
    with_rows,
)

_MAX_ROUNDS = 100
# Their draws are those of the posterior, unlike the draws of warm-up and of the prior.
_DERIVED_GROUPS = (
    "posterior_predictive",
    "predictions",
    "log_likelihood",
    "log_prior",
    "unconstrained_posterior",
)


def _overlaps(labels: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """`[draw, a, b]`: how much of the reference's cluster `b` the draw puts in cluster `a`."""
    draws, sites = labels.shape
    count = reference.shape[1]
    rows = (labels + count * np.arange(draws)[:, None]).ravel()
    cells = (rows, np.tile(np.arange(sites), draws))
    members = sparse.coo_array((np.ones(rows.size), cells), (draws * count, sites))
    return (members @ reference).reshape(draws, count, count)


def _new_names(labels: np.ndarray, count: int) -> np.ndarray:
    """`[draw, old label]`: the new label.

    Match each draw to the membership probabilities, and then recompute those. Both steps lower the
    squared distance between the two, so the rounds come to an end.
    """
    occupied = (value_counts(labels, count) > 0).sum(axis=1)
    typical = np.flatnonzero(occupied == np.bincount(occupied).argmax())[-1]
    reference = value_counts(labels[typical, :, None], count).astype(float)
    names = np.tile(np.arange(count), (len(labels), 1))
    for _ in range(_MAX_ROUNDS):
        before = names.copy()
        totals = np.zeros_like(reference)
        for rows in blocks(len(labels), 4 * labels.shape[1] + count**2):
            part = labels[rows].astype(np.int64)
            # Of equally good matches, the one that renames least wins.
            gains = _overlaps(part, reference) + 1e-9 * np.eye(count)
            names[rows] = [optimize.linear_sum_assignment(-gain)[1] for gain in gains]
            totals += value_counts(np.take_along_axis(names[rows], part, 1).T, count)
        is_settled = np.array_equal(names, before) and np.allclose(totals / len(labels), reference)
        reference = totals / len(labels)
        if is_settled:
            break
    return names


def _component_count(posterior: xr.Dataset, labels: xr.DataArray, dims: list[str]) -> int:
    choices = {dim: size for dim, size in posterior.sizes.items() if dim not in labels.dims}
    if not dims or not set(dims) <= set(choices):
        raise ValueError(
            f"`component_dims` must name the dimensions that run over the components; got {dims}. "
            f"Besides those of {labels.name!r}, the posterior has these, with their lengths: "
            f"{choices}."
        )
    lengths = {dim: choices[dim] for dim in dims}
    largest = int(labels.max())
    if len(set(lengths.values())) > 1 or largest >= lengths[dims[0]]:
        raise ValueError(
            f"The `component_dims` need one length, above the largest label of {labels.name!r}, "
            f"which is {largest}; got {lengths}."
        )
    return lengths[dims[0]]


def _with_chains(group: xr.Dataset) -> xr.Dataset:
    """Selecting one chain drops the dimension."""
    return (
        group if "chain" in group.dims or "draw" not in group.dims else group.expand_dims("chain")
    )


def _places(posterior: xr.Dataset, dims: list[str], model: Any) -> Places:
    for dim in dims[1:]:
        is_unknown = any(positions(posterior, x, model) is None for x in (dim, dims[0]))
        by_label = places_in(posterior.get_index(dims[0]), posterior.get_index(dim))
        if is_unknown and is_shuffled(by_label):
            warnings.warn(
                f"{dims[0]!r} and {dim!r} have the same coordinates in different orders, and are "
                "paired by position. If the trace was reordered, pass `model`.",
                stacklevel=3,
            )
    return {dim: component_positions(posterior, dim, model) for dim in dims}


def _aligned(
    model: Any, old: xr.Dataset, new: xr.Dataset, renaming: Renaming, labels: str, dims: list[str]
) -> Aligned:
    """A model that is merely in context need not fit the trace, and is then of no use."""
    known = model_in_context(labels) if model is None else model
    if known is None or not renaming.changed_rows.size:
        return Aligned(new, [])
    try:
        return aligned_by_model(known, old, new, renaming, labels, dims)
    except Exception as error:  # a user's graph may raise anything
        if model is None:
            return Aligned(new, [])
        raise ValueError(
            f"`model` cannot be evaluated at this trace: {error}. Leave it out, or pass the model "
            "and the data as they were sampled."
        ) from error


def _matched(
    group: xr.Dataset, posterior: xr.Dataset, renaming: Renaming, places: Places
) -> tuple[Renaming, Places] | None:
    """The same for a derived group, if its draws and components are among the posterior's."""
    own = {}
    for dim in set(places) & set(group.dims):
        given = posterior.get_index(dim)
        labels = group.get_index(dim)
        found = np.arange(len(given)) if given.equals(labels) else places_in(given, labels)
        if found is None or len(found) != len(given):
            return None
        own[dim] = places[dim][found]
    rows = draw_rows(posterior, group) if has_draws(group) else None
    return None if rows is None else (renaming.at(rows), own)


def _derived_groups(
    idata: Any, posterior: xr.Dataset, renaming: Renaming, places: Places, is_dense: bool
) -> Iterator[tuple[str, xr.Dataset, list[str]]]:
    """The name of each, the group relabelled, and what was left in it."""
    for name in _DERIVED_GROUPS:
        if (group := group_of(idata, name)) is None:
            continue
        group = _with_chains(group)
        if match := _matched(group, posterior, renaming, places):
            group = reordered(group, *match)
            left = [x for x, _ in leftovers(group, match[0], list(places), is_dense, guesses=False)]
        else:
            left = [str(x) for x, draws in group.items() if set(places) & set(draws.dims)]
        yield name, group, left


def _without_probabilities(statistics: xr.Dataset, old: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    """Those of a variable that changed were of the old labels."""
    recorded = [x for x in old if statistic_names(statistics, f"{PROBABILITY}{x}")]
    changed = [name for name in recorded if not old[name].equals(new[name])]
    stale = [f"{kind}{name}" for kind in (PROBABILITY, LAYOUT) for name in changed]
    return statistics.drop_vars([x for name in stale for x in statistic_names(statistics, name)])


def _posterior_notes(
    aligned: Aligned, renaming: Renaming, labels: str, dims: list[str], is_dense: bool
) -> Iterator[str]:
    if aligned.suspects is not None:
        yield (
            f"Relabelling changed the model's density, so the result is not its posterior. Either "
            f"the prior of {labels!r} tells the components apart, or one of {aligned.suspects} "
            "does, or belongs to them in a way that is not a reordering."
        )
    rest = aligned.posterior.drop_vars({labels, *aligned.judged})
    for _, message in leftovers(rest, renaming, dims, is_dense, guesses=not aligned.judged):
        yield message


def _with_groups(idata: Any, groups: dict[str, xr.Dataset]) -> Any:
    """A trace of the same kind, which shares the data of all other groups."""
    if isinstance(idata, xr.DataTree) and "posterior" in idata.children:
        tree = idata.copy()
        for name, group in groups.items():
            tree[name] = xr.DataTree(group)
        return tree
    if isinstance(idata, xr.Dataset | xr.DataTree):
        return groups["posterior"]
    kept = {name: idata[name] for name in idata.groups()}
    return type(idata)(attrs=idata.attrs, warn_on_custom_groups=False, **kept | groups)


def relabel(
    idata: Any, var_name: str, *, component_dims: str | Sequence[str], model: Any = None
) -> Any:
    """A new trace in which each component means the same thing in every draw and chain.

    Each draw's labels are renamed to agree as closely as they can with the other draws'. The
    components' parameters are reordered to match, so every site keeps its parameters. This suits
    models whose prior treats all components alike. A warning names what could not be aligned. The
    draws of warm-up and of the prior are left as they are.

    Parameters
    ----------
    idata
        The result of `pm.sample`. It is not changed.
    var_name
        The name of the labels.
    component_dims
        The dimension that runs over the components, or several, as for a transition matrix. Every
        variable is reordered along these, also in the predictive groups. A parameter without
        `dims` has names like ``"mean_dim_0"``; list one for each parameter.
    model
        The model, if this is called outside its `with` block. With it, relabelled draws are checked
        to keep their density. Whatever else that takes is aligned too: other labels, other axes,
        and variables such as `sigma0` and `sigma1`. Deterministics are computed again.
    """
    labels = labels_of(idata, var_name)
    old = _with_chains(posterior_of(idata))
    dims = list(
        dict.fromkeys([component_dims] if isinstance(component_dims, str) else component_dims)
    )
    if model is not None and var_name not in getattr(model, "named_vars", ()):
        raise ValueError(f"`model` must be the PyMC model that has {var_name!r}.")
    renaming = Renaming(_new_names(as_matrix(labels), _component_count(old, labels, dims)))
    places = _places(old, dims, model_in_context(var_name) if model is None else model)
    renamed = renaming.of_labels(as_rows(labels))
    new = reordered(old, renaming, places).assign({var_name: with_rows(labels, renamed)})
    aligned = _aligned(model, old, new, renaming, var_name, dims)
    is_dense = do_chains_agree(renamed, renaming)
    groups = {"posterior": aligned.posterior}
    notes = list(_posterior_notes(aligned, renaming, var_name, dims, is_dense))
    for name, group, left in _derived_groups(idata, old, renaming, places, is_dense):
        groups[name] = group
        if left:
            notes.append(
                f"In {name!r}, {left} keep the old labels. Make that group again from the result."
            )
    if (statistics := group_of(idata, "sample_stats")) is not None:
        groups["sample_stats"] = _without_probabilities(statistics, old, aligned.posterior)
    for note in notes if renaming.changed_rows.size else ():
        warnings.warn(note, stacklevel=2)
    return _with_groups(idata, groups)
