"""Running totals, such as `left = left - caught`, which are one cumulative sum."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from pytensor.graph import Variable

from pymc_discrete_hmc.ratios.graph.evaluate import scalar_name
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.rolling.pools import MANY

Inputs: TypeAlias = Callable[[Variable], list[Variable]]


class Total(NamedTuple):
    """`links[k]` is the sum of the first `k + 2` steps, each times its sign."""

    links: list[Variable]
    steps: list[Variable]
    signs: list[int]


def running_totals(
    variables: Sequence[Variable], inputs: Inputs, readers: Mapping[Variable, int], facts: Facts
) -> Iterator[Total]:
    """The longest chains of additions whose links others read too. Inputs come first in order."""
    depths: dict[Variable, int] = {}
    earlier: dict[Variable, Variable] = {}
    for link in (v for v in variables if _is_link(v, facts)):
        added = inputs(link)[: 1 if _is_difference(link) else 2]
        before = max(added, key=lambda v: depths.get(v, 0) * (v.dtype == link.dtype))
        earlier[link] = before
        depths[link] = 1 + depths.get(before, 0) * (before.dtype == link.dtype)
    for end in sorted(depths, key=depths.__getitem__, reverse=True):
        links = []
        link = end
        while link in earlier and link.dtype == end.dtype:
            links.append(link)
            link = earlier.pop(link)
        if sum(readers[v] > 1 for v in links) >= MANY:
            total = _total(link, links[::-1], inputs)
            if not _feeds_itself(total, inputs):
                yield total


def _is_difference(link: Variable) -> bool:
    return scalar_name(link.owner.op) == "Sub"


def _is_link(variable: Variable, facts: Facts) -> bool:
    node = variable.owner
    if scalar_name(node.op) not in ("Add", "Sub") or len(node.inputs) != 2:
        return False
    is_wide = variable.dtype in ("float64", "int64")
    shapes = set(map(facts.partial_shape, node.inputs))
    return (
        is_wide and facts.is_dependent(variable) and facts.is_fixed(variable) and len(shapes) == 1
    )


def _total(start: Variable, links: list[Variable], inputs: Inputs) -> Total:
    steps = [start]
    for before, link in zip([start, *links], links, strict=False):
        left, right = inputs(link)
        steps.append(right if left is before else left)
    return Total(links, steps, [1, *(-1 if _is_difference(link) else 1 for link in links)])


def _feeds_itself(total: Total, inputs: Inputs) -> bool:
    found = set(total.steps)
    waiting = list(total.steps)
    while waiting:
        new = set(inputs(waiting.pop())) - found
        found |= new
        waiting += new
    return not found.isdisjoint(total.links)
