"""A model as the families see it: each variable's law, in terms of the natural parameters.

A symbol stands for each free variable, so that no transform lies between a parameter and its
uses. `in_values` puts the value variables back.
"""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.graph import Variable
from pytensor.tensor.random.basic import ScipyRandomVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.xtensor import as_xtensor
from pytensor.xtensor.vectorization import XRV

from pymc_discrete_hmc.model.data import read
from pymc_discrete_hmc.model.graphs import like, mentioned, simplified
from pymc_discrete_hmc.model.trials import with_noise
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.ratios.graph.branches import with_lazy_indices
from pymc_discrete_hmc.ratios.graph.evaluate import Program, rebuild
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.prepare import plain_tensors, without_checks
from pymc_discrete_hmc.ratios.graph.ranges import Ranges
from pymc_discrete_hmc.spaces.space import Space

# PyMC builds the last three from other laws, but gives each a density of its own.
_PLAIN = RandomVariable, pm.HalfCauchy.rv_type, pm.HalfStudentT.rv_type, pm.Weibull.rv_type


class Factor(NamedTuple):
    """One term of the model. `op` is None for a Potential, or for a law that is not a plain one."""

    name: str
    term: Variable  # in terms of the value variables
    op: Any = None
    parameters: Sequence[Variable] = ()
    outcome: Variable = None  # the data, or the variable's symbol
    value: Variable = None  # the value variable, if it is free
    transform: Any = None
    is_potential: bool = False

    @property
    def label(self) -> str:
        return f"the Potential {self.name!r}" if self.is_potential else repr(self.name)


class ModelView:
    """`laws` has each term. `facts` is about the symbols, and `value_facts` about the values."""

    def __init__(
        self,
        model: Any,
        terms: Sequence[Variable],
        sampled: Sequence[Variable],
        point: Point,
        live_data: Sequence[Variable],
    ) -> None:
        self.values: list[Variable] = list(model.value_vars)
        self.point = {v.name: np.asarray(point[v.name], v.type.dtype) for v in self.values}
        self.space = Space(model, {v: self.point[v.name].shape for v in sampled})
        self.inputs = [*self.values, *live_data]
        given = {v: read(v, self.point) for v in self.inputs}
        self.value_facts = Facts(given, set(sampled))
        naturals = plain_tensors(model.replace_rvs_by_values(model.free_RVs))
        symbols = {rv: pt.tensor(dtype=rv.type.dtype, shape=rv.type.shape) for rv in model.free_RVs}
        self._naturals = {
            symbol: like(x, symbol)
            for symbol, x in zip(
                symbols.values(), simplified(naturals, self.value_facts), strict=True
            )
        }
        # Away from the start, where a parameter may be zero by accident.
        near = perturbed(self.point, 0.01, np.random.default_rng(0))
        example = Program(self.inputs, list(self._naturals.values()), self.value_facts)
        self._example = dict(zip(self._naturals, run(example, near), strict=True))
        self._example |= {v: given[v] for v in live_data}
        moving = {s for s, x in self._naturals.items() if self.value_facts.is_dependent(x)}
        self.facts = Facts(self._example, moving)
        domains = {domain.variable: domain.bounds for domain in self.space.domains}
        values = {symbol: model.rvs_to_values[rv] for rv, symbol in symbols.items()}
        self.bounds = {s: domains[value] for s, value in values.items() if value in domains}
        self.value_ranges = Ranges(self.value_facts, domains)
        terms = simplified(terms, self.value_facts)
        terms = with_lazy_indices(terms, self.value_facts, self.value_ranges)
        self._model = model
        self._stand_ins = _stand_ins(model, symbols)
        self.laws = self._laws(model, terms, symbols)
        self.law_of = {law.outcome: law for law in self.laws if law.value is not None}

    def _laws(
        self, model: Any, terms: Sequence[Variable], symbols: Mapping[Variable, Variable]
    ) -> list[Factor]:
        laws, stand_ins = [], self._stand_ins
        ranges = Ranges(self.facts, self.bounds)
        for rv, term in zip(model.basic_RVs, terms, strict=False):
            op, parameters = _plain_law(rv, stand_ins)
            outcome = symbols[rv] if rv in symbols else plain_tensors([stand_ins[rv]])[0]
            outcome, *parameters = simplified([outcome, *parameters], self.facts)
            parameters = with_lazy_indices(parameters, self.facts, ranges)
            value = model.rvs_to_values[rv] if rv in symbols else None
            transform = model.rvs_to_transforms.get(rv)
            laws.append(Factor(rv.name, term, op, parameters, outcome, value, transform))
        for potential, term in zip(model.potentials, terms[len(laws) :], strict=True):
            laws.append(Factor(potential.name, term, is_potential=True))
        return laws

    def respelled(self, rewrite: Callable[["ModelView", Factor], Factor]) -> "ModelView":
        """The same model, with other graphs for its laws' parameters."""
        view = copy.copy(self)
        view.laws = [rewrite(self, law) for law in self.laws]
        view.law_of = {law.outcome: law for law in view.laws if law.value is not None}
        return view

    @functools.cached_property
    def _uses(self) -> list[set[Variable]]:
        return [set(mentioned([law.term], self.values)) for law in self.laws]

    def users(self, parent: Factor) -> list[Factor]:
        """The other terms that the variable enters, by whatever route."""
        pairs = zip(self.laws, self._uses, strict=True)
        return [law for law, uses in pairs if parent.value in uses and law.name != parent.name]

    def term_in_symbols(self, law: Factor) -> Variable:
        """For a Potential, or the law of a variable that has no transform."""
        source = self._model[law.name]
        if law.is_potential:
            (term,) = rebuild([source], self._stand_ins)
        else:
            rv = _in_symbols(source, self._stand_ins)
            term = pm.logp(rv, self._stand_ins[source], warn_rvs=False)
        terms = plain_tensors([term])
        terms = simplified(terms if self._model.check_bounds else without_checks(terms), self.facts)
        return with_lazy_indices(terms, self.facts, Ranges(self.facts, self.bounds))[0]

    def batch_shape(self, law: Factor) -> tuple[int, ...]:
        """The shape of the law's independent observations."""
        return self.value_facts.shape(law.term)

    def in_values(self, outputs: Sequence[Variable]) -> list[Variable]:
        return rebuild(outputs, self._naturals)

    def example(
        self, x: Variable, given: Mapping[Variable, np.ndarray] | None = None
    ) -> np.ndarray:
        """A typical value, with some symbols as `given`. No result's exactness may rest on it."""
        values = {**self._example, **(given or {})}
        return np.asarray(Program(list(values), [x], self.facts)(*values.values())[0])


def _stand_ins(model: Any, symbols: Mapping[Variable, Variable]) -> dict[Variable, Variable]:
    stand_ins = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    for rv, symbol in symbols.items():
        stand_ins[rv] = as_xtensor(symbol, rv.type.dims) if hasattr(rv.type, "dims") else symbol
    return stand_ins


def _in_symbols(rv: Variable, stand_ins: Mapping[Variable, Variable]) -> Variable:
    return rv.owner.clone_with_new_inputs(rebuild(rv.owner.inputs, stand_ins)).outputs[rv.index]


def _plain_law(rv: Variable, stand_ins: Mapping[Variable, Variable]) -> tuple[Any, list[Variable]]:
    if not isinstance(rv.owner.op, (*_PLAIN, XRV)):
        return None, []
    node = plain_tensors([_in_symbols(rv, stand_ins)])[0].owner
    if not isinstance(node.op, _PLAIN) or _overrides_density(type(node.op)):
        return None, []
    return node.op, list(node.op.dist_params(node))


def _overrides_density(kind: type) -> bool:
    """Whether a subclass of a standard law has a log density of its own."""
    standard = next(x for x in kind.__mro__ if x.__module__.startswith(("pymc.", "pytensor.")))
    is_law = standard not in (RandomVariable, ScipyRandomVariable)
    return is_law and _logprob.dispatch(kind) is not _logprob.dispatch(standard)


def run(program: Program, point: Point) -> list[np.ndarray]:
    return program(*[read(v, point) for v in program.inputs])


def perturbed(point: Point, size: float, rng: np.random.Generator) -> dict[str, np.ndarray]:
    return {name: with_noise(x, size, rng) for name, x in point.items()}
