"""From a trace to its `log_likelihood` group."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_discrete_hmc.gradients.circuit.circuit import TooLarge
from pymc_discrete_hmc.gradients.lowering.lowering import NoCircuit
from pymc_discrete_hmc.likelihood.checks import check_observations, check_sums, check_trace
from pymc_discrete_hmc.likelihood.forcing import with_forced_sites
from pymc_discrete_hmc.likelihood.ownership import BY_HAND, Ties, check_groups, groups_of
from pymc_discrete_hmc.likelihood.pointwise import Pointwise
from pymc_discrete_hmc.likelihood.roles import local_sites
from pymc_discrete_hmc.likelihood.sums import summed_likelihoods
from pymc_discrete_hmc.likelihood.windows import Windows
from pymc_discrete_hmc.likelihood.written import WrittenModel
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.spaces.axes import model_labels
from pymc_discrete_hmc.spaces.space import Space
from pymc_discrete_hmc.summaries.traces import SAMPLE, posterior_of

# An observed variable's log likelihood with a row for each draw, and what is summed out of it.
Result = tuple[Floats, list[str]]


def compute_log_likelihood(idata: Any, *, model: Any = None) -> Any:
    """Add the `log_likelihood` group, with each observation's own labels summed out.

    PyMC's function conditions on the labels. They were fitted to their own observations, so LOO
    then flatters the model. Here a value is the log of `p(y_i | everything but its own labels)`.
    Global discrete variables, such as selection indicators or a change point, stay as drawn. Each
    array's attribute `summed_out` names the variables that were summed out of it.

    Parameters
    ----------
    idata
        A trace from any sampler, with the free variables. An earlier `log_likelihood` is replaced.
    model
        The model that was sampled. By default, that of the enclosing `with` block.

    Returns
    -------
    The same trace, for `az.loo` and `az.compare`.

    Raises
    ------
    ValueError
        If labels cannot be summed out, or the trace does not fit the model.
    """
    model = _checked_model(model)
    posterior = _checked_posterior(idata)
    written = WrittenModel(model, idata)
    summed = _summed(written)
    arrays = {}
    for name in written.observed:
        values, labels = summed.get(name) or (written.as_drawn(name), [])
        arrays[name] = _labelled(name, values, model, posterior)
        arrays[name].attrs["summed_out"] = ", ".join(labels)
    _attach(idata, xr.Dataset(arrays))
    return idata


def _checked_model(model: Any) -> Any:
    if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError("There is no model. Pass `model=`, or call this inside its `with` block.")
    if not model.observed_RVs:
        raise ValueError(
            "The model has no observed variable, so there is nothing to leave out. A Potential "
            "does not count: write the likelihood with `observed=`, if need be as a `CustomDist`."
        )
    return model


def _checked_posterior(idata: Any) -> xr.Dataset:
    posterior = posterior_of(idata)
    is_tree = isinstance(idata, xr.DataTree)
    if isinstance(idata, xr.Dataset) or (is_tree and "posterior" not in idata.children):
        raise TypeError("Pass the whole trace that `pm.sample` returns, not one of its groups.")
    if not posterior.sizes.get("draw"):
        raise ValueError(f"The posterior needs some draws, along the dimensions {SAMPLE}.")
    return posterior if "chain" in posterior.dims else posterior.expand_dims("chain")


def _summed(written: WrittenModel) -> dict[str, Result]:
    """The observed variables that have labels."""
    if (space := written.space) is None:
        return {}
    observed = [written.terms[name] for name in written.observed]
    if not (read := mentioned(observed, [member.value for member in space.members])):
        return {}
    check_trace(written, space)
    try:
        return _sum_out(written, space)
    except (TooLarge, NoCircuit) as error:
        names = ", ".join(repr(v.name) for v in read[:3])
        raise ValueError(f"{names} cannot be summed out of the model: {error}. {BY_HAND}") from None


def _sum_out(written: WrittenModel, space: Space) -> dict[str, Result]:
    model = Pointwise(written, space)
    if not (local := local_sites(model)).size:
        return {}
    ties, windows = Ties(model, local), Windows(model)
    if not (groups := groups_of(model, ties, windows)):
        return {}
    check_groups(model, groups, ties, windows)
    check_observations(model)
    groups = with_forced_sites(model, groups, ties, windows)
    labels = model.labels_by_variable(groups)
    parts = [np.arange(model.spans[name].start, model.spans[name].stop) for name in labels]
    values = summed_likelihoods(model, groups, ties, windows, np.concatenate(parts))
    columns = np.split(values, np.cumsum([part.size for part in parts])[:-1], axis=1)
    results = dict(zip(labels, columns, strict=True))
    check_sums(model, groups, windows, results)
    return {
        name: (x.reshape(-1, *written.facts.shape(written.terms[name])), labels[name])
        for name, x in results.items()
    }


def _labelled(name: str, values: Floats, model: Any, posterior: xr.Dataset) -> xr.DataArray:
    """With the observed variable's dimensions, but for those of a multivariate observation."""
    shape, named = values.shape[1:], list(model.named_vars_to_dims.get(name) or ())
    named += [None] * len(shape)
    dims = [named[axis] or f"{name}_dim_{axis}" for axis in range(len(shape))]
    coords: dict[str, Any] = {dim: posterior[dim].values for dim in SAMPLE}
    for dim, length in zip(dims, shape, strict=True):
        labels = model_labels(model, dim)
        coords[dim] = np.arange(length) if labels is None else labels.to_flat_index().rename(None)
    sizes = [posterior.sizes[dim] for dim in SAMPLE]
    return xr.DataArray(values.reshape(*sizes, *shape), coords, [*SAMPLE, *dims])


def _attach(idata: Any, group: xr.Dataset) -> None:
    if isinstance(idata, xr.DataTree):
        idata["log_likelihood"] = xr.DataTree(group)
        return
    if "log_likelihood" in idata.groups():
        del idata.log_likelihood
    idata.add_groups(log_likelihood=group)
