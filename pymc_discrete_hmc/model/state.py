"""A chain's values of all variables, in arrays that compiled code reads and writes in place."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph import Variable

from pymc_discrete_hmc.model.data import is_data, value_of_data
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, counting, in_order, repeated
from pymc_discrete_hmc.spaces.space import Space

_SITES = 0  # the place of the sites' version: they have one between them


class ShapeChanged(Exception):
    """A value does not have the shape that the sampler was built for."""


class Derived(NamedTuple):
    """Something that is worked out from some of the state's variables."""

    update: Call  # works it out again, if any of them has been written since
    accept: Call  # takes it to be up to date, for a caller that has made it so


class State:
    """Whoever writes a variable raises its version, so that what is derived from it can follow.

    `values` has the sampled variables too, as views of `sites`.
    """

    def __init__(self, space: Space, others: Mapping[Variable, np.ndarray]) -> None:
        """`others` has an example of each remaining value variable, and of the live data."""
        self.space = space
        self.sites = space.sites.lower.copy()
        self.values = {m.value: self.sites[m.span].reshape(m.shape) for m in space.members}
        self._places = dict.fromkeys(self.values, _SITES)
        for place, (variable, example) in enumerate(others.items(), start=1):
            self.values[variable] = np.array(example, variable.type.dtype, order="C")
            self._places[variable] = place
        self._types = {v: np.dtype(v.type.dtype) for v in self.values}
        self._versions = np.zeros(1 + len(others), np.int64)
        self._slots = [(v, is_data(v), x, self._places[v]) for v, x in self.values.items()]
        self._is_inside = False  # whether the sites are known to lie in their supports

    def take(self, point: Mapping[str, np.ndarray]) -> None:
        """Whatever differs in the point or the live data."""
        for variable, is_live, held, place in self._slots:
            given = value_of_data(variable) if is_live else point[variable.name]
            given = np.asarray(given, held.dtype)
            if given.shape != held.shape:
                raise ShapeChanged
            if given.tobytes() != held.tobytes():  # on small arrays, quicker than `array_equal`
                held[...] = given
                self._versions[place] += 1
                self._is_inside &= place != _SITES

    def load(self, point: Mapping[str, np.ndarray]) -> None:
        """Take a point that a compiled density will see, and so must be inside the supports."""
        self.take(point)
        if not self._is_inside and (complaint := self.space.complaint(self.sites)):
            raise SamplingError(
                f"The start is outside the support: {complaint}. Change its `initval`, or the "
                "`initvals` of `pm.sample`."
            )
        self._is_inside = True

    def to_point(self, variables: Iterable[Variable] | None = None) -> Point:
        """New arrays, for these value variables or for all."""
        if variables is None:
            variables = [v for v in self.values if not is_data(v)]
        return {v.name: self.values[v].astype(self._types[v]) for v in variables}

    def touch(self) -> None:
        """Let everything that is derived from the state be worked out afresh."""
        self._versions += 1

    def writing(self, variables: Iterable[Variable], *calls: Call) -> Call:
        """The calls, which write these variables."""
        return in_order(*calls, counting(self._versions, self._places_of(variables)))

    def derived(self, variables: Iterable[Variable], *calls: Call) -> Derived:
        """For calls whose results depend on these variables alone."""
        seen = np.array([-1])
        is_outdated = np.zeros(1, np.int64)
        places = np.array(self._places_of(variables), np.int64)
        compare = Call(_compare, self._versions, places, seen, is_outdated)
        accept = Call(_accept, self._versions, places, seen, is_outdated)
        return Derived(in_order(compare, repeated(is_outdated, *calls, accept)), accept)

    def _places_of(self, variables: Iterable[Variable]) -> Sequence[int]:
        return sorted({self._places[v] for v in variables})


@routine
def _stamp(versions: Ints, places: Ints) -> int:
    """Versions only rise, so their sum changes whenever one does."""
    total = 0
    for place in places:
        total += versions[place]
    return total


@routine
def _compare(versions: Ints, places: Ints, seen: Ints, is_outdated: Ints) -> None:
    is_outdated[0] = _stamp(versions, places) != seen[0]


@routine
def _accept(versions: Ints, places: Ints, seen: Ints, is_outdated: Ints) -> None:
    seen[0] = _stamp(versions, places)
    is_outdated[0] = False
