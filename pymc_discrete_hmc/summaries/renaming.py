"""A renaming of the components in each draw, and what it does to a variable."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_discrete_hmc.summaries.traces import SAMPLE, as_rows, has_draws, with_rows

Places = dict[Hashable, np.ndarray]  # for each dimension of components, the label of each entry


class Renaming(NamedTuple):
    """Each array that it takes has a row for each of its draws."""

    names: np.ndarray  # [draw, old label]: the new label

    @property
    def components(self) -> int:
        return self.names.shape[1]

    @property
    def sources(self) -> np.ndarray:
        """`[draw, new label]`: the old label."""
        return np.argsort(self.names, axis=1)

    @property
    def changed_rows(self) -> np.ndarray:
        return np.flatnonzero((self.names != np.arange(self.components)).any(axis=1))

    def at(self, rows: np.ndarray) -> "Renaming":
        return Renaming(self.names[rows])

    def of_labels(self, labels: np.ndarray) -> np.ndarray:
        flat = labels.reshape(len(labels), -1).astype(np.intp)
        return np.take_along_axis(self.names.astype(labels.dtype), flat, 1).reshape(labels.shape)

    def along(self, values: np.ndarray, axis: int, places: np.ndarray | None = None) -> np.ndarray:
        """`places` has the label of each entry along the axis, if they are not in order."""
        sources = self.sources if places is None else np.argsort(places)[self.sources[:, places]]
        others = tuple(k for k in range(1, values.ndim) if k != axis)
        return np.take_along_axis(values, np.expand_dims(sources, others), axis)

    def of_share(self, shares: np.ndarray) -> np.ndarray:
        """For the weight of one of two components."""
        return self.among([shares, 1 - shares])[0]

    def among(self, members: Iterable[np.ndarray]) -> list[np.ndarray]:
        """For a parameter that has a variable of its own for each component."""
        return list(np.moveaxis(self.along(np.stack(list(members), axis=1), 1), 1, 0))


def reordered(group: xr.Dataset, renaming: Renaming, places: Places) -> xr.Dataset:
    """Every variable of a group, along each dimension of components."""
    changed = {}
    for name, draws in group.data_vars.items():
        if has_draws(draws) and not set(places).isdisjoint(draws.dims):
            values = as_rows(draws)
            for axis, dim in enumerate((dim for dim in draws.dims if dim not in SAMPLE), 1):
                if dim in places:
                    values = renaming.along(values, axis, places[dim])
            changed[name] = with_rows(draws, values)
    return group.assign(changed)
