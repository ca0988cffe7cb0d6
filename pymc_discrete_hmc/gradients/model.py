"""A model's log density as a circuit."""

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.dynamics.sites import Sites
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit, check_size
from pymc_discrete_hmc.gradients.circuit.terms import Terms, split
from pymc_discrete_hmc.gradients.lowering.lowering import Lowering, NoCircuit, beside_checks
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.density import Density
from pymc_discrete_hmc.ratios.graph.ties import Ties
from pymc_discrete_hmc.ratios.verdicts import Verdicts


class ModelCircuit:
    """The circuit's inputs are the sites, and then the density's other variables.

    `inputs` has those of each variable. It raises `NoCircuit` or `TooLarge`.
    """

    def __init__(self, density: Density, sites: Sites) -> None:
        facts = density.facts()
        ties = Ties(facts, density.ranges(facts))
        verdicts = Verdicts(density, ties)
        verdicts.variables = _weighty(verdicts.variables, verdicts.outputs, ties)
        if verdicts.may_meet_tie():
            raise NoCircuit("a comparison or a rounding in it may hang on a float's last bits")
        sizes = list(map(facts.size, density.inputs))
        check_size(sum(sizes))
        ends = [np.tile(_bounds(v), (x.size, 1)) for v, x in density.others.items()]
        self.circuit = Circuit(*np.concatenate([np.c_[sites.lower, sites.upper], *ends]).T)
        parts = np.split(self.circuit.inputs, np.cumsum(sizes)[:-1])
        self.inputs: dict[Variable, Ints] = {
            v: x.reshape(facts.shape(v)) for v, x in zip(density.inputs, parts, strict=True)
        }
        lowering = Lowering(self.circuit, self.inputs, facts, density.compile_kwargs)
        terms = [lowering(x if facts.is_fixed(x) else x.sum()) for x in verdicts.outputs]
        guards = map(self.circuit.guard, lowering.conditions)
        self.terms = split(self.circuit, Terms.of(*terms, *guards))


def _weighty(fragile: list[Variable], outputs: list[Variable], ties: Ties) -> list[Variable]:
    """All but the checks of continuous parameters, such as an ordered regression's `p >= 0`.

    Those fail by rounding only at the edge of what is valid, where the model itself is noise.
    """
    used = beside_checks(outputs)
    return [v for v in fragile if v in used or not ties.drift_into(v.owner).sources]


def _bounds(variable: Variable) -> tuple[float, float]:
    dtype = np.dtype(variable.type.dtype)
    if dtype.kind == "f":
        return -np.inf, np.inf
    return (0, 1) if dtype.kind == "b" else (float(np.iinfo(dtype).min), float(np.iinfo(dtype).max))
