"""Exact, compiled Hamiltonian sampling of discrete variables in PyMC."""

from pymc_discrete_hmc.distributions.g_prior import GPriorRegression, draw_g_prior_parameters
from pymc_discrete_hmc.distributions.orderings import Permutation, PlackettLuce
from pymc_discrete_hmc.steps.discrete_hmc import DiscreteHMC

__all__ = [
    "DiscreteHMC",
    "GPriorRegression",
    "Permutation",
    "PlackettLuce",
    "draw_g_prior_parameters",
]
