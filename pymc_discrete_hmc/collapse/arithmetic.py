"""Reading `z * a + (1 - z) * b` as the switch that it is.

A sum is multiplied out in exact fractions, and each indicator in it is set to 1 and to 0. So every
spelling, such as `b + z * (a - b)`, comes to the same switch.
"""

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.basic import equal_computations
from pytensor.tensor.elemwise import DimShuffle

from pymc_discrete_hmc.collapse.picks import is_binary
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.model.graphs import constant, doubles, like, spread
from pymc_discrete_hmc.ratios.graph.evaluate import rebuild, scalar_name

# From the sorted numbers of some atoms to the coefficient of their product.
Polynomial = dict[tuple[int, ...], Fraction]

_MAX_MONOMIALS, _MAX_INDICATORS = 32, 8
_OPPOSITES = {"GE": pt.lt, "LE": pt.gt, "NEQ": pt.eq}
_ONE: Polynomial = {(): Fraction(1)}


class _TooLong(Exception):
    pass


def with_switches(view: ModelView, law: Factor) -> Factor:
    """The same law, with a switch for each sum that picks one of its terms."""

    def rewrite(node: Apply, inputs: list[Variable]) -> Variable | None:
        total, facts = node.outputs[0], view.facts
        if scalar_name(node.op) not in ("Add", "Sub") or not total.dtype.startswith("float"):
            return None
        if not (facts.is_dependent(total) and facts.is_fixed(total)):
            return None
        switch = _Algebra(view).as_switch(total)
        return None if switch is None else like(spread(switch, facts.shape(total), facts), total)

    return law._replace(parameters=rebuild(law.parameters, {}, rewrite))


class _Algebra:
    """An atom is whatever is no sum or product. Those that are computed alike are one."""

    def __init__(self, view: ModelView) -> None:
        self._view = view
        self._facts = view.facts
        self._atoms: list[Variable] = []
        self._expand = functools.cache(self._expanded)  # a recurrence reads each step twice

    def as_switch(self, x: Variable) -> Variable | None:
        try:
            polynomial = self._expand(x)
        except _TooLong:
            return None
        is_pick = len(self._indicators(polynomial)) <= _MAX_INDICATORS and self._split(polynomial)
        return self._graph(polynomial) if is_pick else None

    def _expanded(self, x: Variable) -> Polynomial:
        facts, node = self._facts, x.owner
        if x in facts and facts.size(x) == 1 and np.isfinite(facts[x]).all():
            return _collected([((), Fraction(np.asarray(facts[x]).item()))])
        if node is None or x in facts:
            return self._atom(x)
        if isinstance(node.op, DimShuffle) and (inner := node.inputs[0].owner):
            if scalar_name(inner.op):
                return self._expand(inner.op(*map(node.op, inner.inputs)))
            return self._atom(x)
        name = scalar_name(node.op)
        if name in _OPPOSITES and all(map(self._is_never_nan, node.inputs)):
            return _sum([_ONE, _negated(self._atom(_OPPOSITES[name](*node.inputs)))])
        if name == "Invert" and x.dtype == "bool":
            return _sum([_ONE, _negated(self._expand(node.inputs[0]))])
        # Integers wrap around, and a sum or a cast that gives booleans stops at 1.
        are_bits = name in ("Sub", "Mul", "Cast") and all(
            is_binary(v, self._view) for v in (x, *node.inputs)
        )
        is_exact = x.dtype.startswith("float") or are_bits
        if not is_exact or name not in ("Add", "Sub", "Neg", "Mul", "Cast"):
            return self._atom(x)
        parts = list(map(self._expand, node.inputs))
        if name in ("Sub", "Neg"):
            parts[-1] = _negated(parts[-1])
        return functools.reduce(_product, parts) if name == "Mul" else _sum(parts)

    def _is_never_nan(self, x: Variable) -> bool:
        """Else a comparison and its opposite could both be false."""
        is_whole = not x.dtype.startswith("float")
        return is_whole or (x in self._facts and not np.isnan(self._facts[x]).any())

    def _atom(self, x: Variable) -> Polynomial:
        if not any(equal_computations([x], [atom]) for atom in self._atoms):
            self._atoms.append(x)
        number = next(
            k for k, y in enumerate(self._atoms) if y is x or equal_computations([x], [y])
        )
        return {(number,): Fraction(1)}

    def _indicators(self, polynomial: Polynomial) -> list[int]:
        atoms = ((k, self._atoms[k]) for k in sorted(set().union(*polynomial)))
        return [k for k, x in atoms if self._facts.is_dependent(x) and is_binary(x, self._view)]

    def _split(self, polynomial: Polynomial) -> tuple[int, Polynomial, Polynomial] | None:
        """An indicator that shortens the sum whichever value it has, and the two results."""
        indicators = self._indicators(polynomial)
        for k in indicators:
            excluded = {j: 0 for j in indicators if self._exclude_each_other(j, k)}
            on, off = _given(polynomial, {**excluded, k: 1}), _given(polynomial, {k: 0})
            if max(len(on), len(off)) < len(polynomial):
                return k, on, off
        return None

    def _exclude_each_other(self, j: int, k: int) -> bool:
        """As `eq(z, 0)` and `eq(z, 1)` do."""
        first, second = nodes = self._atoms[j].owner, self._atoms[k].owner
        if not all(x and scalar_name(x.op) == "EQ" and x.inputs[1] in self._facts for x in nodes):
            return False
        differ = np.all(self._facts[first.inputs[1]] != self._facts[second.inputs[1]])
        is_whole = not any(x.dtype.startswith("float") for node in nodes for x in node.inputs)
        return bool(differ and is_whole and equal_computations(first.inputs[:1], second.inputs[:1]))

    def _graph(self, polynomial: Polynomial) -> Variable:
        if split := self._split(polynomial):
            indicator, on, off = split
            return pt.switch(self._atoms[indicator], self._graph(on), self._graph(off))
        terms = list(itertools.starmap(self._monomial, polynomial.items()))
        return functools.reduce(operator.add, terms) if terms else constant(0.0)

    def _monomial(self, atoms: tuple[int, ...], coefficient: Fraction) -> Variable:
        factors = [doubles(self._atoms[k]) for k in atoms]
        if coefficient != 1 or not factors:
            factors.append(constant(float(coefficient)))
        return functools.reduce(operator.mul, factors)


def _collected(monomials: Iterable[tuple[tuple[int, ...], Fraction]]) -> Polynomial:
    total: Polynomial = defaultdict(Fraction)
    for atoms, coefficient in monomials:
        total[tuple(sorted(atoms))] += coefficient
    if len(total) > _MAX_MONOMIALS:
        raise _TooLong
    return {atoms: coefficient for atoms, coefficient in total.items() if coefficient}


def _sum(parts: Iterable[Polynomial]) -> Polynomial:
    return _collected(monomial for part in parts for monomial in part.items())


def _negated(polynomial: Polynomial) -> Polynomial:
    return {atoms: -coefficient for atoms, coefficient in polynomial.items()}


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    return _collected((i + j, a[i] * b[j]) for i in a for j in b)


def _given(polynomial: Polynomial, values: Mapping[int, int]) -> Polynomial:
    """With these indicators set to 0 or 1."""
    return _collected(
        (tuple(k for k in atoms if k not in values), coefficient)
        for atoms, coefficient in polynomial.items()
        if all(values.get(k, 1) for k in atoms)
    )
