"""Scans, spelt out step by step. Their terms then show which sites they read."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.scan.op import Scan

from pymc_discrete_hmc.compat import inlined_outputs
from pymc_discrete_hmc.gradients.lowering.lowering import Lowering, beside_checks, rule
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.prepare import stabilised
from pymc_discrete_hmc.ratios.graph.ties import may_jump

_MOST_WORK = 50_000  # Ops in all the steps, which take a few seconds to lower


class _Body:
    """One step, on inputs like these arrays of nodes and then on the `settings`."""

    def __init__(
        self, op: Any, like: Sequence[Ints], settings: Sequence[Variable], outer: Lowering
    ) -> None:
        self._outer = outer
        self.inputs = [v.type() for v in op.inner_inputs]
        self._settings = {}
        for k, setting in enumerate(settings, len(like)):
            if setting in outer.facts:
                self.inputs[k] = self.inputs[k].type.make_constant(outer.facts[setting])
            else:
                self._settings[self.inputs[k]] = outer(setting)
        self.outputs = stabilised(inlined_outputs(Apply(op, self.inputs, [])))
        self.facts = Facts({v: np.ones(x.shape, v.dtype) for v, x in self._given(like).items()})

    def _given(self, arguments: Sequence[Ints]) -> dict[Variable, Ints]:
        return dict(zip(self.inputs, map(np.asarray, arguments), strict=False)) | self._settings

    def __call__(self, arguments: Sequence[Ints]) -> list[Ints]:
        outer = self._outer
        inner = Lowering(outer.circuit, self._given(arguments), self.facts, outer.compile_kwargs)
        results = list(map(inner, self.outputs))
        for tests in inner.conditions:
            outer.require(tests)
        return results

    def suits(self, steps: int, states: slice) -> bool:
        """The model's test for ties does not look inside, so no result may be compared."""
        used = (v.owner for v in beside_checks(self.outputs) if v.owner and v not in self.facts)
        compared = (v for node in used if may_jump(node) for v in node.inputs if v.dtype[0] == "f")
        if any((v.owner and v not in self.facts) or v in self.inputs[states] for v in compared):
            return False
        work = steps * len(list(nodes_behind(self.outputs, self.facts.__contains__)))
        return work <= _MOST_WORK and all(map(self.facts.is_fixed, self.outputs))


def _is_plain(op: Any, node: Apply, facts: Facts, taps: Sequence[Sequence[int]]) -> bool:
    """Whether it has a fixed number of steps, and keeps them all."""
    if op.info.as_while or op.info.n_mit_mot or op.info.n_untraced_sit_sot:
        return False
    if node.inputs[0] not in facts or not (steps := int(facts[node.inputs[0]])):
        return False
    firsts = [-min(own) for own in taps] + [0] * op.info.n_nit_sot
    return all(facts.shape(v)[0] == k + steps for v, k in zip(node.outputs, firsts, strict=True))


@rule.register
def _scan(op: Scan, node: Apply, lowering: Lowering) -> list[Ints] | None:
    facts, blocks = lowering.facts, lowering.circuit.blocks
    taps = [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]
    if not _is_plain(op, node, facts, taps):
        return None
    steps, sequences = int(facts[node.inputs[0]]), list(map(lowering, op.outer_seqs(node.inputs)))
    buffers = zip(node.inputs[1 + len(sequences) :], taps, strict=False)
    results = [list(lowering(v[: -min(own)])) for v, own in buffers]
    results += [[] for _ in range(op.info.n_nit_sot)]

    def arguments(step: int) -> list[Ints]:
        states = (x[tap] for x, own in zip(results, taps, strict=False) for tap in own)
        return [*(x[step] for x in sequences), *states]

    body = _Body(op, arguments(0), op.outer_non_seqs(node.inputs), lowering)
    if not body.suits(steps, slice(len(sequences), len(arguments(0)))):
        return None
    known = len(blocks)
    for step in range(steps):
        for earlier, result in zip(results, body(arguments(step)), strict=True):
            earlier.append(result)
        if any(block.name for block in blocks[known:]):  # one call of Python for each step
            return None
    return [np.array(x) for x in results]
