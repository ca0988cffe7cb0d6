"""From a PyMC variable to its sites and their supports. Importing a file registers its laws."""

from pymc_discrete_hmc.spaces import counts, labels, wrappers

__all__ = ["counts", "labels", "wrappers"]
