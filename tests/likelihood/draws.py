"""Traces that need no sampler: the pointwise likelihood is a function of each draw alone."""

import numpy as np

from pymc_discrete_hmc import compute_log_likelihood
from tests.summaries.traces import trace

DRAWS = 4


def one_chain(**draws):
    return trace(**{name: np.asarray(values)[None] for name, values in draws.items()})


def likelihoods(model, name="y", /, **draws):
    """A row for each draw, and the names of what was summed out."""
    found = compute_log_likelihood(one_chain(**draws), model=model).log_likelihood[name]
    return found.values[0], found.attrs["summed_out"]
