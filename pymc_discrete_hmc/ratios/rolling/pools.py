"""Sampled variables of one kind, stacked into one."""

import collections
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_discrete_hmc.ratios.density import Density, Domain

MANY = 8  # a graph that has fewer of everything is left as it is
_SMALL, _CROWD = 256, 64
_FEW_LABELS = 16


class Place(NamedTuple):
    """Where a sampled variable lies in a pool."""

    pool: Variable
    row: int


def is_worth_rolling(count: int, size: int) -> bool:
    """A long array on its own is redone with SIMD, which a row of a matrix is not."""
    return count > 1 and size > 0 and (size <= _SMALL or count >= _CROWD)


def pooled(density: Density) -> tuple[list[Domain], dict[Variable, Place]]:
    """The new domains, and the places of the variables that are no longer among them."""
    kinds = collections.defaultdict(list)
    for domain, first in zip(density.domains, density.starts.tolist(), strict=False):
        kinds[_kind(domain, density.wants_label_table)].append(domain._replace(firsts=(first,)))
    domains: list[Domain] = []
    places: dict[Variable, Place] = {}
    for members in kinds.values():
        is_plain = isinstance(members[0].variable.type, pt.TensorType)
        if is_plain and is_worth_rolling(len(members), math.prod(members[0].shape)):
            domains.append(_pool(members))
            places |= {x.variable: Place(domains[-1].variable, k) for k, x in enumerate(members)}
        else:
            domains += members
    return domains, places


def _kind(domain: Domain, keeps_bounds: bool) -> Hashable:
    """Counts with similar limits share a pool. A label's bounds save checks, so they stay exact."""
    ends = [
        end if keeps_bounds or abs(end) < _FEW_LABELS else (end > 0, end.bit_length())
        for end in domain.bounds
    ]
    return domain.variable.type, domain.shape, domain.is_permutation, *ends


def _pool(members: Sequence[Domain]) -> Domain:
    first = members[0]
    shape = (len(members), *first.shape)
    lows, highs = zip(*(x.bounds for x in members), strict=True)
    return Domain(
        pt.tensor(dtype=first.variable.type.dtype, shape=shape),
        shape,
        (min(lows), max(highs)),
        first.is_permutation,
        tuple(x.firsts[0] for x in members),
    )
