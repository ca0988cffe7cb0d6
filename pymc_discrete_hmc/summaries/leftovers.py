"""Without the model: what the draws say about variables that a relabelling left behind."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import xarray as xr

from pymc_discrete_hmc.spaces.axes import default_axis
from pymc_discrete_hmc.summaries.renaming import Renaming
from pymc_discrete_hmc.summaries.traces import as_rows, evenly_spaced, has_draws

_MAX_DRAWS = 1_000
_MIN_GROUP = 10
_ROUNDING = 1e-6  # a constant such as a sum of weights varies this much with their order


def _spread(values: np.ndarray) -> float:
    return float(values.var(axis=0).sum())


def _switching_share(values: np.ndarray, renaming: Renaming) -> float:
    """How much of the variance is explained by where some component came from."""
    values = values.reshape(len(values), -1).astype(float)
    shares = [0.0]
    centred = values - values.mean(axis=0)
    if not (total := np.square(centred).sum()) > _ROUNDING**2 * np.square(values).sum():
        return 0.0
    for sources in renaming.sources.T:
        groups = [sources == source for source in np.unique(sources)]
        large = [group for group in groups if group.sum() >= _MIN_GROUP]
        shares.append(sum(np.square(x @ centred).sum() / x.sum() for x in large) / total)
    return max(shares)


def do_chains_agree(labels: np.ndarray, renaming: Renaming) -> bool:
    """About the new labels. If not, a variable may follow the renaming only by way of the chain."""
    rows = evenly_spaced(len(labels), _MAX_DRAWS)
    return _switching_share(labels[rows], renaming.at(rows)) < _least_share(len(rows))


def _least_share(draws: int) -> float:
    """Chance gives about one over the effective number of draws, for each component."""
    return 0.2 + 20 / draws


def _forgotten_axis(
    draws: xr.DataArray,
    values: np.ndarray,
    renaming: Renaming,
    dims: Sequence[Hashable],
    guesses: bool,
) -> Hashable | None:
    """One along which the draws would agree better if reordered, or else a likely one."""
    own = [dim for dim in draws.dims if dim not in ("chain", "draw")]
    listed = [draws[dim].values for dim in own if dim in dims]
    margin = 1.1 + 10 / len(values)
    spread = _spread(values)
    for axis, dim in enumerate(own, 1):
        if dim in dims or values.shape[axis] != renaming.components:
            continue
        reordered = _spread(renaming.along(values, axis))
        is_twin = any(np.array_equal(draws[dim].values, labels) for labels in listed)
        is_likely = guesses and (is_twin or (not listed and default_axis(dim) is not None))
        if reordered * margin < spread or (is_likely and reordered <= spread * margin):
            return dim
    return None


def leftovers(
    group: xr.Dataset,
    renaming: Renaming,
    dims: Sequence[Hashable],
    is_dense: bool,
    *,
    guesses: bool,
) -> Iterator[tuple[str, str]]:
    """The name of each suspect in a relabelled group, and a message.

    `is_dense` is from `do_chains_agree`. With `guesses`, an axis that looks like one of components
    is a suspect until the draws clear it.
    """
    rows = evenly_spaced(len(renaming.names), _MAX_DRAWS)
    renaming = renaming.at(rows)
    for name, draws in group.data_vars.items():
        if not has_draws(draws) or draws.dtype.kind not in "biuf":
            continue
        values = np.nan_to_num(as_rows(draws)[rows].astype(float), posinf=0, neginf=0)
        if (dim := _forgotten_axis(draws, values, renaming, dims, guesses)) is not None:
            message = (
                f"{name!r} has an axis with the length of the components, but is not reordered "
                f"along it. If it runs over them, add {dim!r} to `component_dims`. If not, pass "
                "`model`."
            )
            yield str(name), message
        elif is_dense and _switching_share(values, renaming) > _least_share(len(rows)):
            message = (
                f"{name!r} switches with the old labels, so it no longer fits the new ones. Pass "
                "`model` to align it, or compute it again from the result."
            )
            yield str(name), message
