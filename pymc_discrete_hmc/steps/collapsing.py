"""Which conjugate parents a step takes over."""

from collections.abc import Sequence
from typing import Any

from pymc.exceptions import SamplingError
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_discrete_hmc.collapse import Collapse, find_collapse
from pymc_discrete_hmc.model.variables import Point


def collapse_for(
    model: Any,
    sampled: Sequence[Variable],
    point: Point,
    live_data: Sequence[Variable],
    directions: Sequence[Variable],
) -> tuple[Collapse | None, list[str]]:
    """What can be done about the parents, if anything, and lines that say why."""
    collapse = find_collapse(model, sampled, point, live_data)
    if used := set(ancestors(directions)).intersection(collapse.values):
        names = ", ".join(sorted(repr(model.values_to_rvs[value].name) for value in used))
        return None, [f"Nothing is collapsed, because the directions use {names}."]
    return collapse, collapse.explain()


def abandoned(failure: str, claimed: Sequence[Variable]) -> str:
    """The warning for a collapse that has failed a check."""
    names = ", ".join(repr(value.name) for value in claimed)
    instead = (
        f"The step now samples the model as written, and moves {names} by slice sampling. That is "
        "exact but slow: with `collapse=False`, NUTS takes them instead."
        if claimed
        else "The step samples the model as written, and leaves the parents to NUTS."
    )
    return (
        f"The collapsed ratios are not used, because {failure}. {instead} Please report this model."
    )


def lost_parents(claimed: Sequence[Variable], collapse: Collapse | None) -> list[str]:
    return [value.name for value in claimed if not collapse or value not in collapse.values]


def check_still_collapsed(claimed: Sequence[Variable], collapse: Collapse | None) -> None:
    """PyMC has given the claimed variables to no other step, so they would stand still."""
    if lost := lost_parents(claimed, collapse):
        raise SamplingError(
            f"With the new data, {', '.join(map(repr, lost))} can no longer be collapsed. Build a "
            "new step, so that PyMC assigns another one to them."
        )
