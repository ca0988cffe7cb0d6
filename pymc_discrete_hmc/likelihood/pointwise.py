"""A model as a circuit, with a node for each observation."""

import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, Variable

from pymc_discrete_hmc.gradients.circuit.circuit import Circuit
from pymc_discrete_hmc.gradients.circuit.nodes import ZERO
from pymc_discrete_hmc.gradients.circuit.terms import Terms, split
from pymc_discrete_hmc.gradients.lowering.lowering import Lowering, NoCircuit
from pymc_discrete_hmc.gradients.running.plan import Plan
from pymc_discrete_hmc.likelihood.written import WrittenModel
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.ratios.graph.evaluate import rebuild
from pymc_discrete_hmc.spaces.space import Space

# A plan weighs what to compile as if it ran about this often. For few runs, nothing repays that.
_USUAL_RUNS, _FEW_RUNS = 30_000, 100


class Pointwise:
    """The circuit's inputs are the sites, and then the other variables.

    `observations` has the nodes of all observed variables in a row, and `spans` says whose they
    are. `rest` is the remainder of the log density. `priors` has each site's own log prior, or
    `ZERO` if its law has none for single sites.
    """

    def __init__(self, written: WrittenModel, space: Space) -> None:
        self.written, self.space = written, space
        draws = written.draws | {copy: written.draws[v] for v, copy in written.drawn.items()}
        self._rows = [x.reshape(len(x), -1) for x in draws.values()]
        self._ends = np.cumsum([x.shape[1] for x in self._rows])
        low, high = np.full(self._ends[-1], -np.inf), np.full(self._ends[-1], np.inf)
        low[: space.owners.size], high[: space.owners.size] = space.sites.lower, space.sites.upper
        self.circuit = Circuit(low, high)
        parts = np.split(self.circuit.inputs, self._ends[:-1])
        inputs = {
            v: part.reshape(x.shape[1:]) for (v, x), part in zip(draws.items(), parts, strict=True)
        }
        nodes, guards = self._lower(inputs)

        observed = [nodes.pop(name).ravel() for name in written.observed]
        self.observations = np.concatenate(observed)
        self._stops = ends = np.cumsum([x.size for x in observed]).tolist()
        self.spans = dict(zip(written.observed, map(slice, [0, *ends], ends), strict=False))
        self.rest = split(self.circuit, Terms.of(*nodes.values(), *guards))
        self.priors = np.full(space.owners.size, ZERO)
        for member in space.members:
            if nodes[member.name].shape == member.shape:
                self.priors[member.span] = nodes[member.name].ravel()

    def _lower(self, inputs: dict[Variable, Ints]) -> tuple[dict[str, Ints], list[Ints]]:
        written, facts = self.written, self.written.facts
        terms = written.terms | written.seatings
        if not all(facts.is_fixed(terms[name]) for name in written.observed):
            raise NoCircuit("the number of observations may change from draw to draw")
        graphs, checks = _apart_from_checks(list(terms.values()))
        lowering = Lowering(self.circuit, inputs, facts, {})
        nodes = {
            name: lowering(x if facts.is_fixed(x) else x.sum())
            for name, x in zip(terms, graphs, strict=True)
        }
        tests = [lowering(x.astype("bool")) for x in checks]
        return nodes, list(map(self.circuit.guard, [*tests, *lowering.conditions]))

    def sites_at(self, rows: Ints | slice) -> Iterator[Ints]:
        """Some draws of each discrete variable, with a column for each site."""
        return (x[rows] for x in self._rows[: len(self.space.members)])

    def run(self, circuit: Circuit, outputs: Ints, rows: Ints) -> Iterable[Floats]:
        """The outputs at each of these draws. The circuit is this one, or has grown from it."""
        use = min(rows.size / _USUAL_RUNS, 1.0) if rows.size > _FEW_RUNS else 0.0
        plan = Plan(circuit, Terms.of(np.array([ZERO])), circuit.inputs, outputs, use)
        running = plan.link(wants_slopes=False)
        values = running.memory.values
        places = np.split(values[: self._ends[-1]], self._ends[:-1])
        running.prepare()
        for row in rows:
            for place, draws in zip(places, self._rows, strict=True):
                place[:] = draws[row]
            running.evaluate()
            yield values[plan.outputs]

    def variable_of(self, observation: int) -> str:
        return self.written.observed[bisect.bisect(self._stops, observation)]

    def labels_by_variable(
        self, groups: Mapping[tuple[int, ...], list[int]]
    ) -> dict[str, list[str]]:
        """For each observed variable that has own sites, the variables that these belong to."""
        sites: dict[str, set[int]] = defaultdict(set)
        for own, members in groups.items():
            for name in set(map(self.variable_of, members)):
                sites[name].update(own)
        return {name: self.names_of(own) for name, own in sites.items()}

    def names_of(self, sites: Iterable[int]) -> list[str]:
        owners = np.unique(self.space.owners[list(sites)])
        return [self.space.members[k].name for k in owners]


def _apart_from_checks(graphs: list[Variable]) -> tuple[list[Variable], list[Variable]]:
    """PyMC checks whole arrays of parameters, so that each observation would read every label."""
    checks: list[Variable] = []

    def rewrite(node: Apply, inputs: list[Variable]) -> Variable | None:
        if not isinstance(node.op, CheckParameterValue):
            return None
        checks.extend(inputs[1:])
        return inputs[0]

    return rebuild(graphs, {}, rewrite), checks
