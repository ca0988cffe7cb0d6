"""What a model can tell about a trace: its density is evaluated at a few draws, and again after a
change that should not matter."""

import functools
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_discrete_hmc.distributions.restaurant import is_restaurant
from pymc_discrete_hmc.spaces.axes import model_sites
from pymc_discrete_hmc.summaries.exchanges import Exchanges
from pymc_discrete_hmc.summaries.symmetry import Draws, Evaluator
from pymc_discrete_hmc.summaries.traces import (
    as_matrix,
    draws_of,
    evenly_spaced,
    one_draw,
    posterior_of,
)
from pymc_discrete_hmc.summaries.variables import family_name

_PROBES = 6
_RENAMED_DRAWS = 64
_LOGP_DRAWS = 100  # of a chain


class Probes:
    """For a trace that has all the model's free variables."""

    def __init__(self, model: Any, idata: Any) -> None:
        self._model = model
        self._idata = idata
        self._draws = {law.name: draws_of(idata, law.name) for law in model.free_RVs}
        self._sites = {name: model_sites(one_draw(x), model) for name, x in self._draws.items()}
        self._shape = next(iter(self._draws.values())).shape[:2]
        self._rows = evenly_spaced(self._shape[0] * self._shape[1], _PROBES)

    @functools.cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self._model)

    def _at(self, rows: np.ndarray, **given: np.ndarray) -> Draws:
        """In the model's own order of sites. `given` has flat draws that replace the trace's."""
        return {
            name: (given[name] if name in given else as_matrix(draws)[rows])[:, self._sites[name]]
            for name, draws in self._draws.items()
        }

    def _terms(self, draws: Draws) -> np.ndarray:
        """A row for each draw. It is NaN if the change made no sense, as for what is no label."""
        count = len(next(iter(draws.values())))
        try:
            with np.errstate(all="ignore"):
                return np.array([self._evaluator.terms(draws, row) for row in range(count)])
        except (IndexError, ValueError, NotImplementedError):
            return np.full((count, 1), np.nan)

    def is_free(self, name: str) -> bool:
        return name in self._draws

    def has_free(self, name: str) -> bool:
        """For the name of a variable, or of a family such as `x_*`."""
        return self.is_free(name) or name in map(family_name, self._draws)

    def inputs_of(self, name: str) -> set[str]:
        """The free variables from which a Deterministic is computed. Others have none."""
        graphs = [variable for variable in self._model.deterministics if variable.name == name]
        free = set(self._model.free_RVs)
        return {variable.name for variable in ancestors(graphs, free) if variable in free}

    def is_restaurant(self, name: str) -> bool:
        return self.is_free(name) and is_restaurant(self._model[name])

    @functools.cached_property
    def _has_density(self) -> bool:
        return bool(np.isfinite(self._terms(self._at(self._rows))).all())

    def _members(self, names: list[str]) -> list[str]:
        """With the free variables of a family in its place. Unknown names are left out."""
        known = {*self._draws, *(variable.name for variable in self._model.deterministics)}
        return [
            member
            for name in names
            for member in ([name] if name in known else self._draws)
            if name in (member, family_name(member))
        ]

    def can_rename(self, names: list[str]) -> bool:
        """Whether the model can judge a renaming of these variables' components."""
        return all(self._members([name]) for name in names) and self._has_density

    @functools.cached_property
    def _exchanges(self) -> Exchanges:
        return Exchanges(self._model, self._evaluator)

    def partners(self, names: list[str], count: int, *, are_labels: bool) -> set[str] | None:
        """What switches with these variables. None if the model tells their components apart."""
        members = self._members(names)
        rows = evenly_spaced(self._shape[0] * self._shape[1], _RENAMED_DRAWS)
        draws = dict(self._at(rows))
        for name in set(members) - set(draws):
            found = draws_of(self._idata, name)
            draws[name] = as_matrix(found)[rows][:, model_sites(one_draw(found), self._model)]
        ask = self._exchanges.of_labels if are_labels else self._exchanges.of_parameter
        with np.errstate(all="ignore"):
            return ask(draws, members, count)

    def switches_off(self, indicators: np.ndarray, name: str) -> bool:
        """Whether only its own prior reads a variable's sites where the indicators are zero."""
        if not self.is_free(name):
            return False
        values = as_matrix(self._draws[name])[self._rows]
        is_on = indicators.reshape(-1, values.shape[1])[self._rows] != 0
        changed = np.where(is_on, values, np.roll(values, 1, axis=0))
        old = self._terms(self._at(self._rows))
        new = self._terms(self._at(self._rows, **{name: changed}))
        readers = np.flatnonzero(~np.isclose(old, new, rtol=1e-9).all(axis=0)).tolist()
        return readers == [list(self._draws).index(name)] and bool(np.isfinite(new).all())

    def logp(self) -> np.ndarray | None:
        """At evenly spaced draws of each chain. None unless the model gives all of them one."""
        chains, draws = self._shape
        rows = (draws * np.arange(chains)[:, None] + evenly_spaced(draws, _LOGP_DRAWS)).ravel()
        logp = self._terms(self._at(rows)).sum(axis=1).reshape(chains, -1)
        return logp if np.isfinite(logp).all() else None


def probes_of(model: Any, idata: Any) -> Probes | None:
    """Of the model given, or else of the one in context, which need not fit the trace."""
    known = pm.Model.get_context(error_if_none=False) if model is None else model
    if known is None:
        return None
    if not isinstance(known, pm.Model):
        raise TypeError(f"`model` must be a `pm.Model`; got {type(known).__name__}.")
    known, posterior = known.root, posterior_of(idata)
    try:
        if set(posterior.data_vars).isdisjoint(known.named_vars):
            raise ValueError(
                f"`model` has none of the trace's variables, {list(posterior.data_vars)[:10]}. "
                "Pass the model that was sampled, or leave it out."
            )
        is_whole = known.free_RVs and all(law.name in posterior for law in known.free_RVs)
        return Probes(known, idata) if is_whole else None
    except ValueError:
        if model is None:
            return None
        raise
