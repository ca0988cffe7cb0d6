"""Traces made from arrays, of whichever kind the installed ArviZ uses."""

import arviz as az
import numpy as np
import xarray as xr
from scipy import signal


def dataset(variables, coords):
    """A variable is an array, or its own dimensions and an array."""
    arrays = {}
    for name, given in variables.items():
        dims, values = given if isinstance(given, tuple) else (None, given)
        dims = dims or [f"{name}_dim_{k}" for k in range(np.ndim(values) - 2)]
        arrays[name] = (("chain", "draw", *dims), np.asarray(values))
    data = xr.Dataset(arrays)
    return data.assign_coords({d: coords.get(d, np.arange(n)) for d, n in data.sizes.items()})


def of_groups(**groups):
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def trace(coords=None, sample_stats=None, **posterior):
    given = {"posterior": posterior, "sample_stats": sample_stats}
    return of_groups(**{x: dataset(group, coords or {}) for x, group in given.items() if group})


def repeated(rows, counts, chains=2):
    """Draws in which each row has exactly its count, in a shuffled order."""
    draws = np.random.default_rng(0).permutation(np.repeat(rows, counts, axis=0))
    return draws.reshape(chains, -1, *draws.shape[1:])


def autoregressive(rng, ess, shape):
    """Standard normal draws of shape `(chain, draw, ...)`, each site with this effective size."""
    ratio = shape[0] * shape[1] / ess
    memory = (ratio - 1) / (ratio + 1)
    noise = rng.standard_normal(shape, np.float32)
    noise[:, 1:] *= np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], noise, axis=1)


def alarms(table):
    """The bad rows of `diagnose`, with their status. Each must say what to do."""
    bad = table[~table["status"].isin(["ok", "constant"])]
    assert bad["note"].all()
    return bad["status"].to_dict()
