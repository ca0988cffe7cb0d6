"""The variables of a trace, as arrays whose sites have names."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr
from pymc.util import get_untransformed_name, is_transformed_name

from pymc_discrete_hmc.summaries.traces import draws_of, evenly_spaced, posterior_of
from pymc_discrete_hmc.summaries.verdicts import Quantity

_MANY = 20  # variables whose names differ only in numbers. More are one family


def is_integer(values: np.ndarray) -> bool:
    return values.dtype.kind in "biu"


def is_binary(values: np.ndarray) -> bool:
    return is_integer(values) and values.min() >= 0 and values.max() <= 1


def some_draws(values: np.ndarray, most: int) -> np.ndarray:
    """Evenly spaced over all chains, along one first axis."""
    chains, draws = values.shape[:2]
    return values[np.divmod(evenly_spaced(chains * draws, most), draws)]


def is_ordering(values: np.ndarray) -> bool:
    if values.dtype.kind not in "iu" or values.ndim < 3 or values.shape[-1] < 3:
        return False
    items = np.arange(values.shape[-1])
    is_permuted = (np.sort(some_draws(values, 20)) == items).all()
    return is_permuted and values.min() == 0 and values.max() == items[-1]


def _places(orderings: np.ndarray) -> np.ndarray:
    """An item's place changes gradually, whereas the numbers of the items at a place are noise."""
    places = np.zeros_like(orderings)
    np.put_along_axis(places, orderings, np.arange(orderings.shape[-1]), axis=-1)
    return places


def _quantity(draws: xr.DataArray) -> Quantity:
    values = draws.values
    labels = [draws[dim].values for dim in draws.dims[2:]]
    if is_ordering(values):
        values = _places(values)
        labels[-1] = np.char.add("place of item ", np.arange(values.shape[-1]).astype(str))

    def name_of(site: int) -> str:
        index = np.unravel_index(site, values.shape[2:]) if labels else ()
        where = ", ".join(str(names[k]) for names, k in zip(labels, index, strict=True))
        return f"{draws.name}[{where}]" if labels else str(draws.name)

    return Quantity(values, name_of)


def stacked(members: list[Quantity]) -> Quantity:
    """Variables of one shape, along a new first axis of sites."""
    size = members[0].values[0, 0].size
    values = np.stack([member.values for member in members], axis=2)
    return Quantity(values, lambda site: members[site // size].name_of(site % size))


def family_name(name: str) -> str:
    return re.sub(r"\d+", "*", name)


def variables_of(idata: Any) -> dict[str, Quantity]:
    """All that have numbers for draws. Those made in a loop are one, with a name such as `z_*`."""
    posterior = posterior_of(idata)
    families: dict[tuple[Any, ...], dict[str, Quantity]] = defaultdict(dict)
    for name, draws in posterior.data_vars.items():
        name = str(name)
        is_copy = is_transformed_name(name) and get_untransformed_name(name) in posterior
        if "draw" in draws.dims and draws.dtype.kind in "biuf" and draws.size and not is_copy:
            found = _quantity(draws_of(idata, name))
            key = family_name(name), found.values.shape, found.values.dtype
            families[key][name] = found
    variables: dict[str, Quantity] = {}
    for (pattern, *_), members in families.items():
        is_family = len(members) > _MANY and pattern not in variables
        variables |= {pattern: stacked(list(members.values()))} if is_family else members
    if not variables:
        raise ValueError(
            "The posterior has no numeric variable with draws along the dimension 'draw'. Its "
            f"sizes are {dict(posterior.sizes)}. Pass the trace as `pm.sample` returns it."
        )
    return variables
