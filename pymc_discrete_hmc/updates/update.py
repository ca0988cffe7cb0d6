"""What every update is."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from pymc.util import get_untransformed_name, is_transformed_name
from pytensor.graph import Variable

from pymc_discrete_hmc.native.calls import Call
from pymc_discrete_hmc.tuning.calendar import Tuner
from pymc_discrete_hmc.updates.context import Context

Variables = frozenset[Variable]


class UnsafeSchedule(ValueError):
    """The order of some updates would not keep the posterior."""


class Kernel(NamedTuple):
    """An update in one chain."""

    run: Call
    tuners: tuple[Tuner, ...] = ()


class Update(ABC):
    """A step that keeps the posterior. It never changes, and serves any number of chains.

    It conditions on every value variable that it does not list.
    """

    moves: Variables = frozenset()  # it keeps their law, and needs their present values
    redraws: Variables = frozenset()  # it draws them exactly, whatever they were
    integrates: Variables = frozenset()  # they are stale after it, until they are redrawn
    min_warm_up = 0  # draws that it needs; a shorter warm-up is made up in private

    @abstractmethod
    def start(self, context: Context) -> Kernel:
        """The state holds the chain's start, but nothing may run yet."""

    @abstractmethod
    def describe(self) -> list[str]:
        """Lines for `explain`."""

    def layout(self) -> Any:
        """Whatever the shapes of its memory depend on, beyond the sites."""
        return self.describe()

    def walk(self) -> Iterator["Update"]:
        """This update, and any that it is made of."""
        yield self

    def stale_after(self, stale: Variables) -> Variables:
        """This rule alone makes partial collapsing safe: nothing may use a stale variable."""
        if used := stale - self.integrates - self.redraws:
            raise UnsafeSchedule(
                f"{type(self).__name__} uses {listed(used)}, which an earlier update has "
                "integrated out and none has redrawn since."
            )
        return (stale | self.integrates) - self.redraws


def listed(variables: Iterable[Variable]) -> str:
    names = (variable.name for variable in variables)
    plain = (get_untransformed_name(x) if is_transformed_name(x) else x for x in names)
    return ", ".join(sorted(map(repr, plain)))
