"""Running a program again after a few of its arguments have changed."""

import collections
import heapq
from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.ratios.graph.evaluate import Program


class Rerun:
    """Gives what the program would, but runs only the nodes that read a new object.

    It compares no values and knows no Op, so it shares no assumption with the compiler.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._values = dict(program.constants)
        self._has_run = False
        self._readers = collections.defaultdict(list)
        for number, node in enumerate(program.nodes):
            for variable in node.inputs:
                self._readers[variable].append(number)

    def __call__(self, *arguments: Any) -> list[Any]:
        pairs = zip(self._program.inputs, arguments, strict=True)
        changes = {v: x for v, x in pairs if self._values.get(v) is not x}
        with np.errstate(all="ignore"):
            self._values |= self._following(changes)  # not if a node raises
        self._has_run = True
        return [self._values[v] for v in self._program.outputs]

    def _following(self, changes: Mapping[Variable, Any]) -> dict[Variable, Any]:
        steps = self._program.steps
        new = dict(changes)
        old = self._values
        first = {number for v in changes for number in self._readers[v]}
        waiting = sorted(first if self._has_run else range(len(steps)))
        last = -1
        while waiting:
            if (number := heapq.heappop(waiting)) == last:
                continue
            step, inputs, outputs = steps[last := number]
            results = step(*[new[v] if v in new else old[v] for v in inputs])
            new.update(zip(outputs, results, strict=False))
            for variable in outputs:
                for reader in self._readers[variable]:
                    heapq.heappush(waiting, reader)
        return new
