"""The compiler's input: a log density as a graph, and which of its inputs the moves change."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.graph.branches import with_lazy_indices
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.prepare import with_plain_counts
from pymc_discrete_hmc.ratios.graph.ranges import Ranges


class Domain(NamedTuple):
    """A sampled variable, with what the compiler may assume of every state that it will see."""

    variable: Variable
    shape: tuple[int, ...]
    bounds: tuple[int, int]
    is_permutation: bool = False  # along the last axis
    # In a rolled density: the first site of each of the model's variables that this one stacks.
    firsts: tuple[int, ...] = ()


@dataclass
class Density:
    """A log density, and which of its inputs are sites."""

    terms: Sequence[Variable]  # the log density is the sum of all their elements
    domains: Sequence[Domain]
    others: Mapping[Variable, np.ndarray]  # the remaining inputs, with example values
    statistics: Sequence[Variable] = ()  # tensors whose changes are wanted too
    compile_kwargs: Mapping[str, Any] = field(default_factory=dict)
    most_sums: int = 0  # cells of the graph's own sums over the sites, to list after them
    wants_label_table: bool = False  # of all the sites' labels, kept if those are independent

    def __post_init__(self) -> None:
        """Spell out what PyTensor leaves to its backend, so that all evaluators agree on it."""
        facts = self.facts()
        count = len(self.terms)
        outputs = [*self.terms, *self.statistics]
        with contextlib.suppress(Exception):  # an Op that resists is left as the model has it
            outputs = with_plain_counts(outputs, self.compile_kwargs)
        with contextlib.suppress(Exception):
            outputs = with_lazy_indices(outputs, facts, self.ranges(facts))
        self.terms = outputs[:count]
        self.statistics = outputs[count:]

    @property
    def inputs(self) -> list[Variable]:
        return [*(domain.variable for domain in self.domains), *self.others]

    @functools.cached_property
    def starts(self) -> Ints:
        """The first site of each variable, and then the number of sites."""
        return np.cumsum([0, *(np.prod(domain.shape, dtype=np.int64) for domain in self.domains)])

    def facts(self) -> Facts:
        sampled = {d.variable: np.broadcast_to(0, d.shape) for d in self.domains}
        return Facts({**sampled, **self.others}, dependent=sampled)

    def ranges(self, facts: Facts) -> Ranges:
        return Ranges(facts, {domain.variable: domain.bounds for domain in self.domains})

    def split(self, state: Ints) -> list[np.ndarray]:
        """From the sites to a new array for each variable."""
        return [self.part(state, number) for number in range(len(self.domains))]

    def part(self, state: Ints, number: int) -> np.ndarray:
        domain = self.domains[number]
        sites = state[self.starts[number] : self.starts[number + 1]]
        return sites.reshape(domain.shape).astype(domain.variable.type.dtype)
