"""Short, quiet runs of `pm.sample`."""

import pymc as pm

from pymc_discrete_hmc import DiscreteHMC
from tests.exactness import INTERPRETED


def sample(step=None, draws=60, **options):
    """PyTensor is interpreted: compiling the trace's function would take longer than the run."""
    defaults = {"tune": 20, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    defaults |= {"compute_convergence_checks": False, "compile_kwargs": INTERPRETED}
    return pm.sample(draws, step=step or DiscreteHMC(), **(defaults | options))
