"""Rewriting a density so that its terms, and the parts of its long sums and stacks, are batches."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Join, MakeVector, ScalarFromTensor
from pytensor.tensor.math import All, Sum

from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.ratios.graph.evaluate import scalar_name
from pymc_discrete_hmc.ratios.graph.facts import Facts, is_array
from pymc_discrete_hmc.ratios.graph.linear import data_of
from pymc_discrete_hmc.ratios.rolling.batches import Batch, Job, batched
from pymc_discrete_hmc.ratios.rolling.forms import Forms
from pymc_discrete_hmc.ratios.rolling.pools import MANY, Place, is_worth_rolling, pooled

Column: TypeAlias = tuple[Variable, ...]  # variables of one outline

_FOLDS = {"Add": (pt.add, pt.sum), "Mul": (pt.mul, pt.prod)}


def rolled(density: Density) -> Density | None:
    """The same function of the sites, in fewer operations. None unless many parts are alike."""
    domains, places = pooled(density)
    facts = density.facts()
    count = len(density.terms)
    pools = {x.variable: x.variable for x in density.domains}
    pools |= {variable: place.pool for variable, place in places.items()}
    forms = Forms([*density.terms, *density.statistics], facts, pools)
    roller = _Roller(forms, facts, places)
    terms = roller.terms(forms.outputs[:count])
    statistics = list(map(roller.single, forms.outputs[count:]))
    has_many = roller.widest >= MANY or (roller.widest > 1 and len(places) >= MANY)
    if not has_many:
        return None
    return dataclasses.replace(density, terms=terms, domains=domains, statistics=statistics)


class _Roller:
    """Takes the stand-ins of `forms`, and gives variables that are computed from the pools."""

    def __init__(self, forms: Forms, facts: Facts, places: Mapping[Variable, Place]) -> None:
        self._forms = forms
        self._facts = facts
        self._places = dict(places)
        self._singles: dict[Variable, Variable] = {}
        self._batches: dict[Column, Batch] = {}
        self.widest = 0  # of the batches that moves change

    def terms(self, outputs: Sequence[Variable]) -> list[Variable]:
        """New terms with the same sum."""
        parts = [part for output in outputs for part in self._summands(output)]
        found: list[Variable] = []
        for column in self._columns(parts):
            found += [self._term(column)] if self._pays(column) else map(self.single, column)
        return found

    def _summands(self, term: Variable) -> list[Variable]:
        """A long sum comes apart, so that the checks in it stay at the top of their terms."""
        is_sum = term.owner and scalar_name(term.owner.op) == "Add" and not term.ndim
        if not is_sum or len(parts := self._operands(term)) < MANY:
            return [term]
        return [self._forms.inputs(x)[0] if _is_plain_sum(x) else x for x in parts]

    def _term(self, column: Column) -> Variable:
        node = column[0].owner
        if not (node and isinstance(node.op, CheckAndRaise) and self._is_open(column)):
            return self._batch(column).full
        values, *conditions = self._input_columns(column)
        tests = [x.operand.all() for part in conditions for x in self._tests(part)]
        return node.op(self._term(values), *tests)

    def _tests(self, column: Column) -> Iterator[Batch]:
        """Arrays that are true throughout just if the conditions are."""
        node = column[0].owner
        gathers = node and isinstance(node.op, All | MakeVector | ScalarFromTensor)
        if gathers and self._is_open(column):
            for part in self._input_columns(column):
                yield from self._tests(part)
        else:
            yield self._batch(column)

    def _columns(self, variables: Sequence[Variable]) -> list[Column]:
        return [tuple(variables[k] for k in places) for places in self._forms.groups(variables)]

    def _input_columns(self, column: Column) -> list[Column]:
        return list(zip(*map(self._forms.inputs, column), strict=True))

    def _pays(self, column: Column) -> bool:
        facts = self._facts
        first = column[0]
        is_plain = isinstance(first.type, pt.TensorType) and facts.is_fixed(first)
        return is_plain and is_worth_rolling(len(column), facts.size(first))

    def _is_open(self, column: Column) -> bool:
        """Whether they come from one Op, whose inputs can be batches."""
        node = column[0].owner
        if not node or column[0] in self._forms.totals or not self._forms.are_alike(column):
            return False
        arrays = [v for v in node.inputs if hasattr(v.type, "dtype")]
        if any(hasattr(v.type, "dims") or not self._facts.is_fixed(v) for v in arrays):
            return False
        # In PyTensor 2 a slice may be an input.
        pairs = zip(node.inputs, self._input_columns(column), strict=True)
        return all(is_array(v) or len(set(inputs)) == 1 for v, inputs in pairs)

    def _batch(self, column: Column) -> Batch:
        if column not in self._batches:
            self._batches[column] = self._new_batch(column)
        return self._batches[column]

    def _new_batch(self, column: Column) -> Batch:
        rows = {variable: row for row, variable in enumerate(dict.fromkeys(column))}
        first = column[0]
        count = len(column)
        if len(rows) == 1:
            return Batch(self.single(first), count)
        if self._facts.is_dependent(first):
            self.widest = max(self.widest, len(rows))
        if place := self._place(first):
            which = np.array([self._places[v].row for v in column])
            return Batch(place.pool, count, which)
        if len(rows) < count:
            return Batch(self._batch(tuple(rows)).rows, count, np.array([rows[v] for v in column]))
        shape = (count, *self._facts.shape(first))
        return Batch(_shaped(self._rows(column), shape), count, np.arange(count))

    def _place(self, variable: Variable) -> Place | None:
        """A running total becomes a pool when it is first needed."""
        if variable not in self._places and (total := self._forms.totals.get(variable)):
            shape = self._facts.shape(variable)
            steps = self._gathered(total.steps, variable.dtype, np.stack)
            signs = np.reshape(total.signs, (-1, *[1] * len(shape))).astype(variable.dtype)
            pool = _shaped((steps * signs).cumsum(axis=0), (len(total.steps), *shape))
            self._places |= {link: Place(pool, row) for row, link in enumerate(total.links, 1)}
        return self._places.get(variable)

    def _rows(self, column: Column) -> Variable:
        """For distinct variables."""
        first = column[0]
        if all(isinstance(v, Constant) for v in column):
            return pt.constant(np.stack([v.data for v in column]), dtype=first.type.dtype)
        if self._is_open(column) and (found := self._at_once(column)) is not None:
            return found.astype(first.type.dtype)
        return pt.stack([pt.as_tensor(self.single(v)) for v in column])

    def _at_once(self, column: Column) -> Variable | None:
        first = column[0]
        inputs = self._input_columns(column)
        if isinstance(first.owner.op, CheckAndRaise):
            return self._checked(column)
        # The first may read one variable twice where another reads two, so each input is marked.
        marks = [v.type() if is_array(v) else v for v in first.owner.inputs]
        given = dict(zip(marks, inputs, strict=True))

        def batch_of(v: Variable) -> Batch:
            return self._batch(given[v]) if v in given else Batch(v, len(column))

        node = Apply(first.owner.op, marks, [v.type() for v in first.owner.outputs])
        shape = (len(column), *self._facts.shape(first))
        return batched(node.op, Job(node.outputs[first.index], shape, batch_of))

    def _checked(self, column: Column) -> Variable:
        """Inside a graph, a failed check of a parameter concerns only its own variable."""
        op = column[0].owner.op
        values, *conditions = self._input_columns(column)
        value = self._batch(values).full
        tests = [x for part in conditions for x in self._tests(part)]
        if not (isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf):
            return op(value, *(x.operand.all() for x in tests))
        each = [x.full.all(axis=tuple(range(1, x.full.ndim))) for x in tests]
        holds = pt.shape_padright(functools.reduce(operator.and_, each), value.ndim - 1)
        return pt.switch(holds, value, -np.inf)

    def single(self, variable: Variable) -> Variable:
        """Without recursion, since a graph may be as deep as the model is long."""
        waiting = [variable]
        while waiting:
            top = waiting[-1]
            if top in self._singles:
                waiting.pop()
            elif (found := self._from_batches(top)) is not None:
                self._singles[top] = top.type.filter_variable(found, allow_convert=True)
            elif missing := [v for v in self._forms.inputs(top) if v not in self._singles]:
                waiting += missing
            else:
                self._copy(top)
        return self._singles[variable]

    def _copy(self, variable: Variable) -> None:
        if (node := variable.owner) is None:
            self._singles[variable] = variable
            return
        inputs = [self._singles[v] for v in self._forms.inputs(variable)]
        copy = node if inputs == node.inputs else node.clone_with_new_inputs(inputs)
        self._singles.update(zip(node.outputs, copy.outputs, strict=True))

    def _from_batches(self, variable: Variable) -> Variable | None:
        """For a member of a pool, and for a long sum, product or stack."""
        if place := self._place(variable):
            return place.pool[place.row]
        node = variable.owner
        if not node or not self._facts.is_fixed(variable):
            return None
        if isinstance(node.op, MakeVector | Join) and len(data_of(node)) >= MANY:
            return self._joined(variable)
        # Data cost no code, and another order of adding them could tip a comparison.
        may_fold = scalar_name(node.op) in _FOLDS and variable not in self._facts
        if may_fold and len(parts := self._operands(variable)) >= MANY:
            return self._folded(variable, parts)
        return None

    def _operands(self, variable: Variable) -> list[Variable]:
        """Those of a chain of additions or multiplications whose steps nothing else reads."""
        if variable.dtype not in ("float64", "int64"):
            return [variable]
        found = []
        waiting = self._forms.inputs(variable)[::-1]
        while waiting:
            x = waiting.pop()
            is_step = x.owner and x.owner.op == variable.owner.op and x.type == variable.type
            if is_step and self._forms.readers[x] == 1 and x not in self._forms.totals:
                waiting += self._forms.inputs(x)[::-1]
            else:
                found.append(x)
        return found

    def _folded(self, variable: Variable, parts: Sequence[Variable]) -> Variable:
        combine, reduce = _FOLDS[scalar_name(variable.owner.op) or ""]
        totals: list[Variable] = []
        for column in self._columns(parts):
            if self._pays(column):
                totals.append(reduce(self._batch(column).full.astype(variable.dtype), axis=0))
            else:
                totals += [self.single(x).astype(variable.dtype) for x in column]
        return combine(*totals)

    def _joined(self, variable: Variable) -> Variable | None:
        facts = self._facts
        parts = list(map(self._forms.stand_in, data_of(variable.owner)))
        if isinstance(variable.owner.op, MakeVector):
            return self._gathered(parts, variable.dtype, np.stack)
        if not all(map(facts.is_fixed, parts)):
            return None
        # The axis of the join is the one along which the whole is longer than a part.
        axis = np.argmax(np.subtract(facts.shape(variable), min(map(facts.shape, parts))))
        return self._gathered(parts, variable.dtype, lambda x: np.concatenate(x, axis))

    def _gathered(self, parts: Sequence[Variable], dtype: str, join: Callable) -> Variable:
        """`join(parts)`: the batches joined flat, and an index that puts them in order."""
        facts = self._facts
        pieces: list[Variable] = []
        numbers: dict[Variable, np.ndarray] = {}
        start = 0
        for column in self._columns(list(dict.fromkeys(parts))):
            pieces += [self._batch(column).full] if self._pays(column) else map(self.single, column)
            for x in column:
                numbers[x] = start + np.arange(facts.size(x)).reshape(facts.shape(x))
                start += facts.size(x)
        flat = pt.concatenate([x.flatten().astype(dtype) for x in pieces])
        places = join([numbers[x] for x in parts])
        is_in_order = np.array_equal(places.ravel(), np.arange(start))
        return flat.reshape(places.shape) if is_in_order else flat[places]


def _is_plain_sum(x: Variable) -> bool:
    return bool(x.owner) and type(x.owner.op) is Sum and x.owner.inputs[0].dtype == "float64"


def _shaped(x: Variable, shape: tuple[int, ...]) -> Variable:
    """With the shape in its type, where broadcasting needs it."""
    return x if x.type.shape == shape else pt.specify_shape(x, shape)
