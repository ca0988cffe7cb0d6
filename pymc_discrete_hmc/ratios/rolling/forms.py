"""Which variables of a graph are equal, and which are computed alike from different inputs."""

import collections
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Constant, Variable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_discrete_hmc.ratios.graph.evaluate import nodes_behind, scalar_name
from pymc_discrete_hmc.ratios.graph.facts import Facts, is_array
from pymc_discrete_hmc.ratios.rolling.totals import running_totals

_LARGEST_COMPARED = 1024  # elements of a constant
_ARITHMETIC = ("Add", "Sub", "Mul", "TrueDiv", "Pow")


class Forms:
    """One variable stands for all that are equal. Only such variables are taken and given.

    Variables of one *form* differ in nothing but their constants and inputs. Those of one *outline*
    may also differ in the parts that no move changes. `pools` names each sampled variable's pool.
    """

    def __init__(
        self, outputs: Sequence[Variable], facts: Facts, pools: Mapping[Variable, Hashable]
    ) -> None:
        self._facts = facts
        self._pools = pools
        self._stand_ins: dict[Variable, Variable] = {}
        self._firsts: dict[Hashable, Variable] = {}
        self._numbers: dict[Hashable, int] = {}
        self._forms: dict[Variable, int] = {}
        self._outlines: dict[Variable, int] = {}
        self.readers: collections.Counter[Variable] = collections.Counter()
        self._computed: list[Variable] = []  # each after its inputs
        for node in nodes_behind(outputs, lambda v: False):
            self._learn(node)
        self.outputs = list(map(self.stand_in, outputs))
        self.readers.update(self.outputs)
        totals = running_totals(self._computed, self.inputs, self.readers, facts)
        self.totals = {link: total for total in totals for link in total.links}
        for variable in self._computed:
            if total := self.totals.get(variable):  # its links are alike, however long their past
                self._describe(variable, total.links[0], [])
            else:
                origin = variable.owner.op, variable.index, self._special_operands(variable)
                self._describe(variable, origin, self.inputs(variable))

    def stand_in(self, variable: Variable) -> Variable:
        """For any variable of the graph."""
        if variable not in self._stand_ins:
            self._stand_ins[variable] = self._root(variable)
        return self._stand_ins[variable]

    def inputs(self, variable: Variable) -> list[Variable]:
        return list(map(self.stand_in, variable.owner.inputs)) if variable.owner else []

    def groups(self, variables: Iterable[Variable]) -> list[list[int]]:
        """The places of the variables that are alike."""
        found = collections.defaultdict(list)
        for place, variable in enumerate(variables):
            found[self._likeness(variable)].append(place)
        return list(found.values())

    def are_alike(self, variables: Iterable[Variable]) -> bool:
        """If so, they have the same Op, and inputs of the same outlines."""
        return len(set(map(self._likeness, variables))) == 1

    def _likeness(self, variable: Variable) -> int:
        return (self._outlines if self._facts.is_dependent(variable) else self._forms)[variable]

    def _root(self, variable: Variable) -> Variable:
        is_constant = isinstance(variable, Constant)
        if is_constant and np.size(variable.data) <= _LARGEST_COMPARED:
            data = np.asarray(variable.data)
            contents = repr(variable.data) if data.dtype.hasobject else data.tobytes()
            variable = self._firsts.setdefault((variable.type, data.shape, contents), variable)
        origin = self._pools.get(variable, is_constant)
        self._describe(variable, origin, [])
        return variable

    def _learn(self, node: Apply) -> None:
        inputs = list(map(self.stand_in, node.inputs))
        output = node.outputs[0]
        is_copy = type(node.op) is ViewOp or scalar_name(node.op) == "Identity"
        if is_copy and inputs[0].type == output.type:
            self._stand_ins[output] = inputs[0]
        elif self._is_bookkeeping(node, inputs):
            self._stand_ins[output] = self._root(output.type.make_constant(self._facts[output]))
        else:
            first = self._firsts.setdefault((node.op, *inputs), output)
            self._stand_ins.update(zip(node.outputs, first.owner.outputs, strict=True))
            if first is output:
                self.readers.update(inputs)
                self._computed += node.outputs

    def _is_bookkeeping(self, node: Apply, inputs: Sequence[Variable]) -> bool:
        """Whether it is a fixed shape, or arithmetic on such. Floats are left to PyTensor."""
        if len(node.outputs) > 1 or node.outputs[0] not in self._facts:
            return False
        is_whole = all(is_array(v) and v.type.dtype[0] != "f" for v in (*inputs, *node.outputs))
        is_folded = is_whole and all(isinstance(v, Constant) for v in inputs)
        return is_folded or isinstance(node.op, Shape | Shape_i)

    def _special_operands(self, variable: Variable) -> Hashable:
        """PyTensor drops `1 * x` and `0 * x`, which decides whether a log overflows or is NaN. It
        could not do so in a batch whose numbers differ."""
        if scalar_name(variable.owner.op) not in _ARITHMETIC or variable.dtype[0] != "f":
            return ()
        data = [self._facts.get(v, np.nan) for v in self.inputs(variable)]
        return tuple(next((n for n in (0, 1, -1) if np.all(x == n)), None) for x in data)

    def _describe(self, variable: Variable, origin: Hashable, inputs: Sequence[Variable]) -> None:
        facts = self._facts
        dtype = getattr(variable.type, "dtype", None)
        container = type(variable.type).__name__
        kind = (container, dtype, facts.partial_shape(variable), facts.role(variable))
        self._forms[variable] = self._number((kind, origin, *(self._forms[v] for v in inputs)))
        is_moving = facts.is_dependent(variable)
        inner = (origin, *(self._outlines[v] for v in inputs))
        self._outlines[variable] = self._number((kind, *inner) if is_moving else kind)

    def _number(self, key: Hashable) -> int:
        return self._numbers.setdefault(key, len(self._numbers))
