"""From a PyTensor graph to a circuit. Importing a module of rules registers them."""

from pymc_discrete_hmc.gradients.lowering import algebra, elementwise, movement, reductions, scans

__all__ = ["algebra", "elementwise", "movement", "reductions", "scans"]
