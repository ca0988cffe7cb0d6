"""The state space, as the kernels see it."""

from typing import NamedTuple

from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.cache import inlined
from pymc_discrete_hmc.native.intrinsics import at

# The kinds of variable.
LABELS = 0  # unordered values: a site tries each of them
INTEGERS = 1  # ordered values: a site moves by strides
PERMUTATION = 2  # each row is an ordering: sites swap
COMPOSITION = 3  # each row has a fixed sum: sites pass amounts to one another

FEW_VALUES = 32  # an integer with no more than this is moved like a label


class Sites(NamedTuple):
    """The sampled variables, flattened and joined."""

    # For each variable.
    kind: Ints
    first: Ints  # its first site
    size: Ints
    row: Ints  # the length of its last axis
    # For each site: the ends of its support, inclusive.
    lower: Ints
    upper: Ints


@inlined
def has_labels(sites: Sites, variable: int, site: int) -> bool:
    kind = at(sites.kind, variable)
    is_narrow = at(sites.upper, site) - at(sites.lower, site) < FEW_VALUES
    return kind == LABELS or (kind == INTEGERS and is_narrow)


@inlined
def owner_of(sites: Sites, site: int) -> int:
    variable = 0
    while site >= at(sites.first, variable) + at(sites.size, variable):
        variable += 1
    return variable


@inlined
def row_start(sites: Sites, variable: int, site: int) -> int:
    return site - (site - at(sites.first, variable)) % at(sites.row, variable)


@inlined
def along_row(sites: Sites, variable: int, site: int, distance: int) -> int:
    """The site `distance` further along the row, which wraps around."""
    start = row_start(sites, variable, site)
    return start + (site - start + distance) % at(sites.row, variable)
