"""A model's log density as a circuit."""

import contextlib
import math

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics.sites import Sites
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit, check_size
from pymc_discrete_hmc.gradients.circuit.terms import Terms, split
from pymc_discrete_hmc.gradients.lowering.lowering import Lowering, NoCircuit, beside_checks
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.density import Density, Domain
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.ranges import range_of_type
from pymc_discrete_hmc.ratios.graph.ties import Ties
from pymc_discrete_hmc.ratios.rolling.roller import rolled
from pymc_discrete_hmc.ratios.verdicts import Verdicts


class ModelCircuit:
    """The circuit's inputs are the sites, and then the density's other variables.

    `inputs` has those of each variable. It raises `NoCircuit` or `TooLarge`.
    """

    def __init__(self, density: Density, sites: Sites) -> None:
        graph, facts, outputs = _shortest(density)
        shapes = [*(x.shape for x in density.domains), *(x.shape for x in density.others.values())]
        sizes = list(map(math.prod, shapes))
        check_size(sum(sizes))
        ends = [np.tile(range_of_type(v), (x.size, 1)) for v, x in density.others.items()]
        self.circuit = Circuit(*np.concatenate([np.c_[sites.lower, sites.upper], *ends]).T)
        parts = np.split(self.circuit.inputs, np.cumsum(sizes)[:-1])
        self.inputs: dict[Variable, Ints] = {
            v: x.reshape(shape) for v, x, shape in zip(density.inputs, parts, shapes, strict=True)
        }
        pools = {x.variable: self.circuit.inputs[_sites_of(x)] for x in graph.domains if x.firsts}
        lowering = Lowering(self.circuit, self.inputs | pools, facts, density.compile_kwargs)
        terms = [lowering(x if facts.is_fixed(x) else x.sum()) for x in outputs]
        guards = map(self.circuit.guard, lowering.conditions)
        self.terms = split(self.circuit, Terms.of(*terms, *guards))


def _shortest(density: Density) -> tuple[Density, Facts, list[Variable]]:
    """Rolled if it can be, since PyTensor's rewrites are slow on many variables."""
    with contextlib.suppress(Exception):  # a graph that resists is taken as it is
        if shorter := rolled(density):
            return _stabilised(shorter)
    return _stabilised(density)


def _stabilised(density: Density) -> tuple[Density, Facts, list[Variable]]:
    facts = density.facts()
    ties = Ties(facts, density.ranges(facts))
    verdicts = Verdicts(density, ties)
    verdicts.variables = _weighty(verdicts.variables, verdicts.outputs, ties)
    if verdicts.may_meet_tie():
        raise NoCircuit("a comparison or a rounding in it may hang on a float's last bits")
    return density, facts, verdicts.outputs


def _sites_of(pool: Domain) -> Ints:
    each = math.prod(pool.shape) // len(pool.firsts)
    return np.add.outer(pool.firsts, np.arange(each)).reshape(pool.shape)


def _weighty(fragile: list[Variable], outputs: list[Variable], ties: Ties) -> list[Variable]:
    """All but the checks of continuous parameters, such as an ordered regression's `p >= 0`.

    Those fail by rounding only at the edge of what is valid, where the model itself is noise.
    """
    used = beside_checks(outputs)
    return [v for v in fragile if v in used or not ties.drift_into(v.owner).sources]
