"""A PyMC model as the sampler sees it: its variables, their state, and its compiled densities."""
