"""What a family finds: parents that can be integrated out together."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.coordinates import Coordinates
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.prepare import plain_tensors


class NoMatch(Exception):
    """Its message completes "... is not collapsed:", and says what would change that."""


class Parent(NamedTuple):
    """A collapsed value variable, and how it relates to the coordinates of its family."""

    value: Variable
    coordinates: Coordinates
    shape: tuple[int, ...]  # of the coordinates
    is_natural: bool  # the value variable has no transform

    def value_at(self, u: np.ndarray) -> np.ndarray:
        u = u.reshape(self.shape)
        dtype = self.value.type.dtype
        if self.is_natural:
            u = self.coordinates.inside(self.coordinates.natural(u), dtype)
        return np.asarray(u, dtype)

    def coordinates_of(self, value: np.ndarray) -> np.ndarray:
        value = np.asarray(value, np.float64)
        return self.coordinates.of(value) if self.is_natural else value

    def is_extreme(self, value: np.ndarray) -> bool:
        """Whether a natural value is positive by law, and near the end of its type's range."""
        if not self.coordinates.transforms:
            return False
        least = float(np.finfo(self.value.type.dtype).tiny) ** 0.9
        with np.errstate(all="ignore"):
            natural = self.coordinates.natural(self.coordinates_of(value))
        return not least < natural.min() <= natural.max() < 1 / least

    def moderated(self, value: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Shifted in the coordinates, but not so far out that the model's graph underflows."""
        return self.value_at(self.coordinates.moderate(self.coordinates_of(value) + shift))


class Child(NamedTuple):
    """A term that a block absorbs: where `mask` is true, or wholly if that is None."""

    law: Factor
    mask: Variable | None = None
    parameter: Variable | None = None  # through which the parent enters


@dataclass
class Block:
    """All its graphs are in terms of the view's symbols."""

    family: str
    priors: list[Factor]
    parents: list[Parent]
    children: list[Child]
    terms: list[Variable]  # they sum to the marginal of what is absorbed
    conditional: Callable[..., None]  # the parents' law, as `dynamics.conditionals.tasks` has it
    arguments: list[Variable]  # of `conditional`
    work_size: int = 0  # the scratch space that it needs
    # The sites switch columns on and off. An evaluation then costs more the more of them are on,
    # and moves given the parents are seldom kept.
    is_selection: bool = False

    @property
    def graphs(self) -> list[Variable]:
        masks = [child.mask for child in self.children if child.mask is not None]
        return [*self.terms, *self.arguments, *masks]


def as_parent(view: ModelView, law: Factor, coordinates: Coordinates) -> Parent:
    """A transform may restrict the support, and no comparison of densities would show that."""
    shape = coordinates.of(np.full(view.facts.shape(law.outcome), 0.5)).shape
    if 0 in shape:
        raise NoMatch("it has no element to draw")
    if law.transform is not None and not _is_default(view, law, coordinates, shape):
        name = getattr(law.transform, "name", None) or type(law.transform).__name__
        cure = ", and order the components after sampling" if "rdered" in name else ""
        raise NoMatch(
            f"its transform ({name}) is not the default, and may restrict its values. Remove "
            f"`transform`{cure}"
        )
    return Parent(law.value, coordinates, shape, law.transform is None)


def _is_default(
    view: ModelView, law: Factor, coordinates: Coordinates, shape: tuple[int, ...]
) -> bool:
    """Whether the transform is PyMC's own for these coordinates, over their whole range."""
    kind = type(law.transform)
    if not kind.__module__.startswith("pymc.") or view.point[law.value.name].shape != shape:
        return False
    if getattr(kind, "name", None) not in coordinates.transforms:
        return False
    if kind.name != "interval":
        return True
    natural = view.in_values([law.outcome])
    if mentioned(natural, view.inputs) != [law.value]:  # its bounds may change
        return False
    program = Program([law.value], plain_tensors(natural), view.value_facts)
    lower, upper = (program(np.full(shape, u, law.value.dtype))[0] for u in (-1e3, 1e3))
    return bool(np.all(lower == 0) and np.all(upper == 1))


def children_of(
    view: ModelView, parent: Factor, kinds: type | tuple[type, ...], hint: str
) -> list[Factor]:
    """The terms that the parent enters, which must all be laws of these kinds."""
    if not (users := view.users(parent)):
        raise NoMatch("no other term of the model uses it")
    for law in users:
        if law.is_potential:
            raise NoMatch(f"{law.label} uses it. State that term as a prior or a likelihood")
        if not isinstance(law.op, kinds):
            raise NoMatch(
                f"{law.label} uses it in a way that is valid but not conjugate. The conjugate use "
                f"is as {hint}"
            )
        if law.transform is not None:
            raise NoMatch(f"{law.label} uses it, and is itself a transformed variable")
    return users
