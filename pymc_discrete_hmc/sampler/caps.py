"""Warning of a chain that has as many clusters as labels, so that the cap shapes its posterior."""

from collections.abc import Iterator

import numpy as np

from pymc_discrete_hmc.distributions.restaurant import allows_another, is_restaurant
from pymc_discrete_hmc.model.data import read
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.prepare import plain_tensors
from pymc_discrete_hmc.spaces.space import Member
from pymc_discrete_hmc.spaces.support import parameters


class Cap:
    """That of one `ChineseRestaurant`."""

    def __init__(self, prepared: PreparedModel, member: Member) -> None:
        model = prepared.model
        self._name = member.name
        self._labels = int(member.support.upper) + 1
        concentration, discount = parameters(model.values_to_rvs[member.value])[:2]
        wants_more = allows_another(concentration, discount, self._labels)
        graphs = plain_tensors(model.replace_rvs_by_values([wants_more]))
        self._wants_more = Program([*prepared.sampled, *prepared.others], graphs)

    def warning(self, point: Point) -> str | None:
        """A prior that allows no more components than there are labels loses nothing."""
        rows = np.sort(point[self._name], axis=-1)
        is_full = (rows[..., 1:] != rows[..., :-1]).sum(axis=-1) + 1 == self._labels
        if not is_full.any():
            return None
        (wants_more,) = self._wants_more(*(read(v, point) for v in self._wants_more.inputs))
        if not np.any(is_full & wants_more):
            return None
        return (
            f"{self._name!r} has reached its `max_clusters` of {self._labels}, so these draws are "
            "conditioned on there being no more clusters. If that is not intended, raise it."
        )


def caps_of(prepared: PreparedModel) -> Iterator[Cap]:
    for member in prepared.space.members:
        is_ours = member.size and is_restaurant(prepared.model.values_to_rvs[member.value])
        if is_ours and member.support.upper + 1 < member.shape[-1]:
            yield Cap(prepared, member)
