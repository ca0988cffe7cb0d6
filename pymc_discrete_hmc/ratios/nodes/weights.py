"""Sites that no term ties together: a table of every label's log weight replaces all caches."""

import math
import operator
from collections.abc import Iterator, Sequence

from pymc_discrete_hmc.ratios.callbacks import View
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.expressions import Expr
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.tensors import Tensor
from pymc_discrete_hmc.ratios.nodes.results import Require, Terms
from pymc_discrete_hmc.ratios.nodes.states import Sampled
from pymc_discrete_hmc.ratios.nodes.stored import Node


def stored_reads(formula: Expr) -> list[Expr]:
    return [x for x in ex.parts_of(formula) if x.op == "load" and isinstance(x.value.owner, Node)]


def is_constant(result: Terms | Require) -> bool:
    """As a fair coin's term is."""
    return not any(stored_reads(x.generic) for x in result.inputs)


def are_independent(results: Sequence[Terms | Require]) -> bool:
    """Whether each element of each result reads one site, and nothing else that moves."""
    reads = [stored_reads(x.generic) for node in results for x in node.inputs]
    return all(len(found) == 1 and isinstance(found[0].value.owner, Sampled) for found in reads)


class LabelWeights(Node):
    """A table for each variable, with a row for each label. Whole rows are computed with SIMD."""

    def __init__(
        self, layout: Layout, states: Sequence[Sampled], results: Sequence[Terms | Require]
    ) -> None:
        self._results = results
        self.inputs = states
        self.tables = {x: layout.reserve(len(x.labels) * x.size) for x in states}

    def update(self, code: Code) -> None:
        if code.initial:
            self._fill(code)
            for state in self.tables:
                with code.loop(state.size) as site:
                    weight = self._entry(state, site, f"I[{state.block} + {site}]")
                    code(f"total = accumulate(total, {weight})")
            return
        with code.loop("count", is_short=True) as k:
            before = code.local(f"I[I[LOG_START] + 2 * {k} + 1]")  # the sites are logged first
            for state in self.tables:
                with state.if_own(code, f"sites[{k}]") as site:
                    new, old = (self._entry(state, site, x) for x in (f"values[{k}]", before))
                    code(f"total += {new} - {old}")

    def _entry(self, state: Sampled, site: str, label: str) -> str:
        if len(state.firsts) > 1:  # each variable of a stack has its own table
            words = len(state.labels) * state.row
            site = f"quotient({site}, {state.row}) * {words} + remainder({site}, {state.row})"
        return f"F[{self.tables[state]} + ({label} - {state.labels[0]}) * {state.row} + {site}]"

    def views(self) -> list[View]:
        """One for each of the model's variables, in their order."""
        found = []
        for state, table in self.tables.items():
            shape = (len(state.labels), state.row)
            for k, first in enumerate(state.firsts):
                view = View(table.address + k * math.prod(shape), None, shape, True)
                found.append(((first, state.row), view))
        return [view for _, view in sorted(found, key=operator.itemgetter(0))]

    def _fill(self, code: Code) -> None:
        for table in self.tables.values():
            with code.loop(table.size) as position:
                code(f"F[{table} + {position}] = 0.0")
        for node in self._results:
            if isinstance(node, Terms):
                for entry, term in self._each_label(code, node.inputs[0]):
                    code(f"{entry} += {term}")
        # Conditions come last, so that they overrule a NaN.
        for node in self._results:
            certain = node.certain if isinstance(node, Require) else ex.literal(False)
            for x in node.inputs[isinstance(node, Terms) :]:
                with code.block(f"if {code.value(~certain)}:"):
                    for entry, holds in self._each_label(code, x):
                        code(f"{entry} = select({holds}, {entry}, -inf)")

    def _each_label(self, code: Code, x: Tensor) -> Iterator[tuple[str, str]]:
        """Yield a weight and an element of `x`, inside loops over the labels and the elements."""
        state = stored_reads(x.generic)[0].value.owner
        axes = sorted(range(len(x.shape)), key=x.shape.__getitem__)  # the longest is innermost
        with code.loop(state.labels.start, state.labels.stop) as label:
            depth = code.depth
            with code.vectorised([x.shape[axis] for axis in axes]) as counters:
                element = x.at([counters[axes.index(axis)] for axis in range(len(axes))])
                (read,) = stored_reads(element)
                code.bind(read, label, depth)
                yield self._entry(state, code.value(read.args[0]), label), code.value(element)
