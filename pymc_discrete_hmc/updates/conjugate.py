"""Moving the conjugate parents, by their law given all else."""

from pymc_discrete_hmc.collapse.conditionals import Conditionals, LinkedConditionals
from pymc_discrete_hmc.native.calls import in_order
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.update import Kernel, Update, listed


def linked(conditionals: Conditionals, context: Context) -> LinkedConditionals:
    return context.shared(conditionals, lambda: conditionals.link(context.state, context.rng))


class DrawParents(Update):
    """An exact draw. If they were integrated out, it ends that."""

    def __init__(self, conditionals: Conditionals) -> None:
        self._conditionals = conditionals
        self.redraws = frozenset(conditionals.values)

    def start(self, context: Context) -> Kernel:
        draw = linked(self._conditionals, context).draw
        return Kernel(in_order(draw, context.spending(self._conditionals.cost)))

    def describe(self) -> list[str]:
        return [f"Draw {listed(self.redraws)} exactly."]


class OverrelaxParents(Update):
    """A step to the far side of their law. Between sweeps it carries both sites and parents along,
    where fresh draws would make a random walk."""

    def __init__(self, conditionals: Conditionals) -> None:
        self._conditionals = conditionals
        self.moves = frozenset(conditionals.values)

    def start(self, context: Context) -> Kernel:
        overrelax = linked(self._conditionals, context).overrelax
        return Kernel(in_order(overrelax, context.spending(self._conditionals.cost)))

    def describe(self) -> list[str]:
        return [f"Overrelax {listed(self.moves)}."]
