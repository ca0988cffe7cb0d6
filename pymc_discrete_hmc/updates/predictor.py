"""A switched linear predictor with its likelihood: compiled, checked, and linked to a chain."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.predictor import Predictor, columns_as_rows, prior_kind
from pymc_discrete_hmc.collapse.view import ModelView
from pymc_discrete_hmc.dynamics.effects import Effects, add_effects, measure_priors, read_levels
from pymc_discrete_hmc.gradients.circuit.terms import Terms
from pymc_discrete_hmc.gradients.model import ModelCircuit
from pymc_discrete_hmc.gradients.running.plan import Plan
from pymc_discrete_hmc.gradients.running.trees import STILL, motions
from pymc_discrete_hmc.model.density import GradientFailure
from pymc_discrete_hmc.model.formula import Formula
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.model.terms import NamedTerms
from pymc_discrete_hmc.model.trials import perturbations
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.calls import Call, copying, in_order
from pymc_discrete_hmc.ratios.check import Reference
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.updates.smooth import loading, storing


class CompiledPredictor:
    """It serves any number of chains. Its arrays have an entry for each column.

    `written` has the terms that it stands for: the likelihood, and the coefficients' priors.
    """

    def __init__(self, found: Predictor, view: ModelView, prepared: PreparedModel) -> None:
        parts, facts = found.coefficients, view.value_facts
        self.values, self.indicators = found.values, found.indicators
        self.columns = columns_as_rows(found, facts)
        firsts = np.cumsum([0, *(x.cells.size for x in parts)])
        self.places = np.concatenate([a + x.cells for a, x in zip(firsts, parts, strict=False)])
        self.kinds = np.repeat([prior_kind(x.law) or 0 for x in parts], np.diff(firsts))
        self.sites = np.concatenate([x.sites for x in parts])
        self.is_unused = np.hstack([x.is_unused for x in parts]).astype(np.int64)
        tables = [pt.concatenate(x, 1) for x in zip(*(x.tables for x in parts), strict=True)]
        self.formula = Formula(view.inputs, [found.offset, *tables], facts)
        laws = [*found.laws, *(x.law for x in parts)]
        self.names = [law.name for law in laws]
        terms = dict(zip(prepared.terms.names, prepared.terms.graphs, strict=True))
        graph = prepared.graph_of(NamedTerms(self.names, [terms[name] for name in self.names]))
        self.written = Reference(graph)
        self._compile_likelihood(found, prepared, facts.shape(found.variable))
        self.is_in = self._checked_levels(prepared)

    def _compile_likelihood(
        self, found: Predictor, prepared: PreparedModel, shape: tuple[int, ...]
    ) -> None:
        others = {v: prepared.others[v] for v in mentioned(found.likelihood, prepared.others)}
        others[found.symbol] = np.zeros(shape, found.symbol.dtype)
        density = Density(
            found.likelihood, prepared.space.domains, others, (), prepared.compile_kwargs
        )
        model = ModelCircuit(density, prepared.space.sites)
        circuit, moving = model.circuit, model.inputs[found.symbol].ravel()
        is_still = motions(circuit, moving)[model.terms.nodes] == STILL
        still = model.terms.where(is_still).total(circuit)
        self.plan = Plan(circuit, Terms.of(model.terms.where(~is_still), still), moving)
        self.predictor_addresses = moving - circuit.inputs[0]
        read = mentioned(found.likelihood, [*prepared.sampled, *prepared.others])
        self.addresses = {v: model.inputs[v].ravel() - circuit.inputs[0] for v in read}

    def _checked_levels(self, prepared: PreparedModel) -> Ints:
        """For each level, whether a column then counts as in: at that with the wider effect.

        The states that show this also check all else against the model.
        """
        rng, state = np.random.default_rng(0), State(prepared.space, prepared.others)
        linked, bounds = LinkedPredictor(self, state), prepared.space.sites
        state.sites[:] = np.clip(
            prepared.space.state_of(prepared.point), bounds.lower, bounds.upper
        )
        for values in perturbations(list(prepared.others.values()), rng):
            for variable, value in zip(prepared.others, values, strict=True):
                state.values[variable][...] = value
            for variable in self.indicators:
                sites = state.values[variable]
                sites[...] = rng.random(sites.shape) < min(0.5, 16 / sites.size)
            state.touch()
            if mismatch := linked.mismatch():
                raise GradientFailure(f"they do not match the model ({mismatch})")
        spreads = abs(linked.effects.multiplier * linked.effects.scale)
        is_wider_off = spreads[0] > spreads[1]
        return np.array([is_wider_off, ~is_wider_off | (self.sites < 0)], np.int64)


class LinkedLikelihood:
    """After `prepare`, `evaluate` gives `logp` for the `predictor`, and perhaps its `slopes`."""

    def __init__(self, compiled: CompiledPredictor, state: State, wants_slopes: bool) -> None:
        memory, prepare, self.evaluate = compiled.plan.link(wants_slopes)
        self.predictor = _run_of(memory.values, compiled.predictor_addresses)
        self.slopes = _run_of(memory.slopes, compiled.predictor_addresses)
        self.logp = memory.total
        read: Sequence[Variable] = [v for v, x in compiled.addresses.items() if x.size]
        runs = [_run_of(memory.values, compiled.addresses[v]) for v in read]
        self.prepare = state.derived(
            read, copying([state.values[v] for v in read], runs), prepare
        ).update


def _run_of(numbers: Floats, addresses: Ints) -> Floats:
    return numbers[addresses[0] : addresses[0] + addresses.size]


class LinkedPredictor:
    """`load` fills `effects` from the state, and `store` writes the coefficients back.

    `measure` also fills `predictor`, and evaluates the `likelihood` there.
    """

    def __init__(self, compiled: CompiledPredictor, state: State) -> None:
        self.compiled = compiled
        self._state = state
        inputs, width = compiled.formula.inputs, len(compiled.columns)
        evaluate, (self.offset, *tables) = compiled.formula.link([state.values[v] for v in inputs])
        by_column = compiled.kinds, compiled.sites, compiled.places, np.zeros(width, np.int64)
        self.effects = effects = Effects._make([*tables, *by_column, np.zeros(width)])
        self.load = in_order(
            state.derived(inputs, evaluate).update,
            loading(compiled.values, state, effects.values),
            Call(read_levels, effects, state.sites),
        )
        self.store = storing(compiled.values, state, effects.values)
        self.likelihood = likelihood = LinkedLikelihood(compiled, state, wants_slopes=False)
        self.predictor = np.zeros(self.offset.size)
        self.measure = in_order(
            self.load,
            copying([self.offset], [self.predictor]),
            Call(add_effects, effects, compiled.columns, self.predictor),
            likelihood.prepare,
            copying([self.predictor], [likelihood.predictor]),
            likelihood.evaluate,
        )

    def mismatch(self) -> str | None:
        """At the state. Far in a tail, the model and the circuit may overflow differently."""
        written, state, priors = self.compiled.written, self._state, np.zeros(1)
        in_order(self.measure, Call(measure_priors, self.effects, priors))()
        logp = priors.item() + self.likelihood.logp.item()
        others = [state.values[v].copy() for v in written.density.others]

        def compare() -> str | None:
            reading = written(state.sites, others)
            are_finite = math.isfinite(logp) and math.isfinite(reading.logp)
            return written.total_mismatch(logp, reading) if are_finite else None

        return written.confirm(compare)
