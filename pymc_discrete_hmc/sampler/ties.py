"""Noticing a component that has shrunk onto tied values, where the likelihood has no bound."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.view import run
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.model.variables import Point
from pymc_discrete_hmc.ratios.graph.branches import with_lazy_indices
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.prepare import plain_tensors
from pymc_discrete_hmc.ratios.graph.ranges import Ranges
from pymc_discrete_hmc.spaces.space import Space

# The laws whose last parameter is a scale, or a scale matrix.
_SCALED = ("normal", "t", "laplace", "cauchy", "logistic")
_SCALED_VECTORS = ("multivariate_normal", "multivariate_studentt")
_SHRUNK = 1e-3  # a scale, over the data's resolution
_MAX_SUSPECTS, _ROWS_SHOWN = 32, 5


class _Likelihood(NamedTuple):
    """An observed law whose data have ties."""

    name: str
    data: np.ndarray  # with a column for each coordinate
    resolutions: np.ndarray  # the least gap between two values of a column; 0 if it has no ties
    scales: Program
    is_vector: bool
    labels: list[str]  # the sampled variables that pick the scale
    priors: list[str]  # and the continuous ones that it is made from


class TieWatch:
    """It only gives advice, so a graph that it does not understand must not stop a chain."""

    def __init__(self, model: Any, space: Space, point: Point) -> None:
        facts = Facts({v: np.asarray(point[v.name]) for v in model.value_vars})
        self._likelihoods: list[_Likelihood] = []
        for rv in model.observed_RVs:
            with contextlib.suppress(Exception):
                self._likelihoods += filter(None, [_tied_likelihood(model, rv, space, facts)])

    def warning(self, point: Point) -> str | None:
        for law in self._likelihoods:
            with contextlib.suppress(Exception):
                if found := _shrunk_component(law, point):
                    return found
        return None


def _shrunk_component(law: _Likelihood, point: Point) -> str | None:
    scales = run(law.scales, point)[0].reshape(law.data.shape)
    for row, column in np.argwhere(scales < _SHRUNK * law.resolutions)[:_MAX_SUSPECTS]:
        rows = np.flatnonzero(scales[:, column] == scales[row, column])
        if rows.size > 1 and np.ptp(law.data[rows, column]) == 0:
            return _describe(law, point, rows, column, scales[row, column])
    return None


def _tied_likelihood(model: Any, rv: Variable, space: Space, facts: Facts) -> _Likelihood | None:
    """If its data have ties, and its scale is made from both sites and continuous variables."""
    op = rv.owner.op
    observed = model.rvs_to_values[rv]
    if getattr(op, "name", None) not in _SCALED + _SCALED_VECTORS or observed not in facts:
        return None
    data = np.asarray(facts[observed])
    columns = data.reshape(-1, data.shape[-1] if data.ndim > 1 or op.ndim_supp else 1)
    if not (gaps := np.array([_resolution(x) for x in columns.T])).any():
        return None
    (scale,) = plain_tensors(model.replace_rvs_by_values(op.dist_params(rv.owner)[-1:]))
    if op.name in _SCALED_VECTORS:
        scale = pt.sqrt(pt.diagonal(scale, axis1=-2, axis2=-1))
    bounds = {domain.variable: domain.bounds for domain in space.domains}
    labels, priors = mentioned([scale], bounds), mentioned([scale], model.continuous_value_vars)
    if not (labels and priors):
        return None
    outputs = with_lazy_indices([pt.broadcast_to(scale, data.shape)], facts, Ranges(facts, bounds))
    program = Program(mentioned(outputs, model.value_vars), outputs, facts)
    names = [[model.values_to_rvs[v].name for v in found] for found in (labels, priors)]
    return _Likelihood(rv.name, columns, gaps, program, columns.shape[1] > 1, *names)


def _resolution(column: np.ndarray) -> float:
    values = np.unique(column)
    return float(np.diff(values).min()) if 1 < values.size < column.size else 0.0


def _describe(law: _Likelihood, point: Point, rows: np.ndarray, column: int, scale: float) -> str:
    picks = [(name, point[name]) for name in law.labels if name in point]
    labels = [
        f"label {x.flat[rows[0]]} of {name!r}" for name, x in picks if x.size == len(law.data)
    ]
    shown = ", ".join([*map(str, rows[:_ROWS_SHOWN]), *["..."] * (rows.size > _ROWS_SHOWN)])
    return (
        f"A component of {law.name!r}{f' ({labels[0]})' if labels else ''} has shrunk onto tied "
        f"values: its {rows.size} observations (rows {shown}) all equal "
        f"{law.data[rows[0], column]:.8g}{f' in column {column}' if law.is_vector else ''}, and "
        f"its scale is {scale:.2g}. The likelihood has no bound there, so the posterior may be "
        f"improper. Give {', '.join(map(repr, law.priors))} a prior that keeps each scale off "
        "zero, such as an InverseGamma with little mass below the data's resolution of "
        f"{law.resolutions[column]:.2g}."
    )
