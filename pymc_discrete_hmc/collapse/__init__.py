"""Integrating conjugate parameters out of a model, and drawing them back exactly."""

from pymc_discrete_hmc.collapse.result import Collapse
from pymc_discrete_hmc.collapse.search import find_collapse

__all__ = ["Collapse", "find_collapse"]
