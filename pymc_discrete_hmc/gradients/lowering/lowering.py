"""Giving each variable of a graph an array of nodes, by the rule for its Op."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import walk
from pytensor.tensor.basic import AllocEmpty

from pymc_discrete_hmc.compat import IfElse, inlined_outputs
from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit, check_size
from pymc_discrete_hmc.gradients.circuit.nodes import ONE, ZERO
from pymc_discrete_hmc.gradients.lowering.blocks import Block, PyTensorBlock
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind
from pymc_discrete_hmc.ratios.graph.facts import Facts, is_array
from pymc_discrete_hmc.ratios.graph.ranges import range_of_type
from pymc_discrete_hmc.ratios.lowering import operation_name


class NoCircuit(Exception):
    """A circuit might differ from the model. The message says why."""


@functools.singledispatch
def rule(op: Any, node: Apply, lowering: "Lowering") -> Ints | list[Ints] | None:
    """A list for several outputs. None hands the node to PyTensor."""
    return None


def beside_checks(outputs: Sequence[Variable]) -> set[Variable]:
    """All that lies behind these, but for what only a check of parameters tests."""

    def reads(variable: Variable) -> list[Variable]:
        if not (node := variable.owner):
            return []
        return node.inputs[:1] if isinstance(node.op, CheckParameterValue) else node.inputs

    return set(walk(outputs, reads))


class Lowering:
    """`conditions` must all hold, or the model would raise an error."""

    def __init__(
        self,
        circuit: Circuit,
        inputs: Mapping[Variable, Ints],
        facts: Facts,
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        self.circuit = circuit
        self.facts = facts
        self.compile_kwargs = compile_kwargs
        self.conditions: list[Ints] = []
        self._nodes = dict(inputs)
        self._is_lazy = False

    def __call__(self, variable: Variable) -> Ints:
        if variable not in self._nodes:
            if variable.owner and isinstance(variable.owner.op, AllocEmpty):  # it holds rubbish
                self._nodes[variable] = np.full(self.facts.shape(variable), ZERO)
            elif variable in self.facts:
                self._nodes[variable] = self._constant(np.asarray(self.facts[variable]))
            for node in nodes_behind([variable], self._is_known):
                if any(map(self.facts.is_fixed, node.outputs)):
                    self._lower(node)
        return self._nodes[variable]

    def _is_known(self, variable: Variable) -> bool:
        return variable in self._nodes or variable in self.facts

    def _constant(self, values: np.ndarray) -> Ints:
        if values.dtype.kind in "iu" and np.any(np.abs(values, dtype=float) > 2**53):
            raise NoCircuit("it has a whole number with more digits than a double holds")
        return self.circuit.constant(values)

    def require(self, tests: Ints) -> None:
        if np.any(tests != ONE):
            self.conditions.append(np.ravel(tests))
        if self._is_lazy and self.conditions:
            raise NoCircuit("an `ifelse` may hide an index that is out of range")

    def _lower(self, node: Apply) -> None:
        facts = self.facts
        outputs = list(filter(facts.is_fixed, node.outputs))
        check_size(sum(map(facts.size, outputs)))
        if isinstance(node.op, IfElse):
            self._is_lazy = True
            self.require(np.array(ONE))
        results = None
        if not any(map(facts.size, outputs)):
            results = [np.zeros(facts.shape(v), np.int64) for v in outputs]
        elif outputs == node.outputs and all(v in facts or facts.is_fixed(v) for v in node.inputs):
            results = self._by_rule(node)
        for output, nodes in zip(outputs, results or self._by_pytensor(outputs), strict=True):
            if output.dtype == "bool" and not self.fits(nodes, output):  # a block's have no bounds
                nodes = self.circuit.apply(o.LESS, ZERO, nodes)
            self._nodes[output] = np.broadcast_to(nodes, facts.shape(output))

    def _by_rule(self, node: Apply) -> list[Ints] | None:
        if isinstance(node.op, OpFromGraph):
            inner = inlined_outputs(node)
            return list(map(self, inner)) if all(map(self.facts.is_fixed, inner)) else None
        if (result := rule(node.op, node, self)) is None:
            return None
        results = result if isinstance(result, list) else [result]
        return results if all(map(self.fits, results, node.outputs)) else None

    def fits(self, nodes: Ints, variable: Variable) -> bool:
        """A narrow integer may wrap around, which doubles do not."""
        dtype = np.dtype(variable.type.dtype)
        if dtype.kind == "f" or dtype == np.int64:
            return True
        return self.circuit.lie_within(nodes, *range_of_type(variable))

    def _by_pytensor(self, outputs: Sequence[Variable]) -> list[Ints]:
        """Along with whatever lies behind them and has no fixed shape."""
        node = outputs[0].owner
        region = list(nodes_behind(outputs, self._is_known))
        read = (v for part in region for v in part.inputs if v not in self.facts)
        inputs = list(dict.fromkeys(v for v in read if v in self._nodes))
        name = operation_name(node.op)
        block = PyTensorBlock(name, inputs, outputs, self.facts, self.compile_kwargs)
        results = self.hand_over(block, np.concatenate([self(v).ravel() for v in inputs]))
        parts = np.split(results, np.cumsum(list(map(self.facts.size, outputs)))[:-1])
        return [x.reshape(self.facts.shape(v)) for x, v in zip(parts, outputs, strict=True)]

    def hand_over(self, block: Block, arguments: Ints) -> Ints:
        """The block's results for each row of arguments. Both lie along the last axis."""
        circuit = self.circuit
        circuit.blocks.append(block)
        kind = np.full((*arguments.shape[:-1], 1), circuit.constant(len(circuit.blocks) - 1))
        blocks = circuit.combine(o.BLOCK, np.concatenate([kind, arguments], axis=-1))
        return circuit.apply(o.RESULT, blocks[..., None], circuit.constant(range(block.results)))

    def by_rows(
        self,
        name: str,
        function: Callable[..., Variable],
        operands: Sequence[tuple[Ints, str]],
        batch_ndim: int,
    ) -> Ints:
        """Hand a batch to PyTensor so that each result reads only its own row, and so few sites.

        `operands` have their dtypes. `function` takes tensors with one batch axis.
        """
        batch = np.broadcast_shapes(*(x.shape[:batch_ndim] for x, _ in operands))
        cores = [(x.shape[batch_ndim:], dtype) for x, dtype in operands]
        are_data = [bool(np.all(self.circuit.are_constant(x))) for x, _ in operands]
        block = PyTensorBlock.of_batch(name, function, cores, are_data, self.compile_kwargs)
        check_size(int(np.prod(batch)) * block.arguments)
        spread = [np.broadcast_to(x, batch + x.shape[batch_ndim:]) for x, _ in operands]
        rows = np.concatenate([x.reshape(*batch, -1) for x in spread], axis=-1)
        return self.hand_over(block, rows).reshape(batch + block.result_shapes[0][1:])

    def operands(self, node: Apply) -> list[tuple[Ints, str]]:
        return [(self(v), v.type.dtype) for v in node.inputs if is_array(v)]
