"""One table that says whether a run can be trusted."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pymc.backends.zarr import ZarrTrace

from pymc_discrete_hmc.summaries.chains import stored_logp, without_rounding
from pymc_discrete_hmc.summaries.diagnostics import check_length
from pymc_discrete_hmc.summaries.invariants import flat, of_partition
from pymc_discrete_hmc.summaries.probes import Probes, probes_of
from pymc_discrete_hmc.summaries.run_checks import of_log_density, of_statistics
from pymc_discrete_hmc.summaries.structure import Structure
from pymc_discrete_hmc.summaries.traces import posterior_of
from pymc_discrete_hmc.summaries.variables import is_integer, variables_of
from pymc_discrete_hmc.summaries.verdicts import Judge, Quantity, Verdict, single

_FALSE_ALARMS = 0.002  # the chance that healthy chains are said to disagree, in a whole table
_FROZEN = (
    "No chain ever moved this continuous variable. See that its gradient is finite at the start, "
    "and that a step samples it."
)
_MODEL_HINT = " If it is a Deterministic that switches with the labels, pass `model`."
_TOLD_APART = " The labels switch, but the model tells the components apart, so their order counts."
_LABEL_FREE = ("clusters", "occupied components", "sorted")

Row = tuple[str, Verdict]  # what was judged, and how it did


class _Table(pd.DataFrame):
    """It shows every row, and the notes in full. Pandas would cut off the cures."""

    def __repr__(self) -> str:
        notes = [f"{name}: {note}" for name, note in self.get("note", {}).items() if note]
        table = self.drop(columns="note", errors="ignore").round({"ess": 0, "r_hat": 3})
        return "\n\n".join([table.to_string(), *(textwrap.fill(note, 100) for note in notes)])

    def _repr_html_(self) -> str:
        return self.to_html()


def _as_drawn(name: str, variable: Quantity, judge: Judge) -> Verdict:
    """A total shows a slow drift of all sites, which is lost in the noise of each."""
    if not is_integer(variable.values) or variable.values[0, 0].size == 1:
        return judge(variable)
    return judge(variable, single(flat(variable).sum(axis=2), f"The sum of {name}", may_rest=True))


def _row(name: str, variables: dict[str, Quantity], structure: Structure, judge: Judge) -> Row:
    variable = variables[name]
    if own := structure.own_component(name):
        return "occupied components", judge(own)
    if count := structure.label_counts.get(name):
        return "clusters", judge(*of_partition(variable, count))
    if switch := structure.switch_of(name):
        values = np.where(variables[switch].values, variable.values, 0)
        return f"times {switch}", judge(Quantity(values, variable.name_of, may_rest=True))
    verdict = _as_drawn(name, variable, judge)
    if not verdict.mixes_badly:
        return "draws", verdict
    if name in structure.told_apart:
        return "draws", verdict._replace(note=verdict.note + _TOLD_APART)
    for form, pairing in structure.sorted_forms(name, verdict.failures):
        if (other := judge(form)).is_fine and not (pairing and judge(pairing).status == "unmixed"):
            return "sorted", other
    return "draws", verdict


def _variable_rows(
    variables: dict[str, Quantity], probes: Probes | None, judge: Judge
) -> Iterator[tuple[str, Row]]:
    structure = Structure(variables, probes)
    rows = {name: _row(name, variables, structure, judge) for name in variables}
    switching = {name for name, (judged, _) in rows.items() if judged in _LABEL_FREE}
    is_frozen = all(verdict.status == "constant" for _, verdict in rows.values())
    for name, (judged, verdict) in rows.items():
        if judged == "draws" and verdict.status == "constant":
            must_move = probes.has_free(name) if probes else is_frozen
            if must_move and not is_integer(variables[name].values):
                verdict = Verdict("stuck", _FROZEN)
        elif judged == "draws" and verdict.mixes_badly and switching:
            if probes is None:
                verdict = verdict._replace(note=verdict.note + _MODEL_HINT)
            elif probes.inputs_of(name) & switching:
                # It may switch in any way, and is right if they are.
                judged, verdict = "by its inputs", Verdict("ok")
        yield name, (judged, verdict)


def _run_rows(idata: Any, probes: Probes | None, judge: Judge) -> Iterator[tuple[str, Row]]:
    if (logp := stored_logp(idata, judge.chains)) is not None:
        yield "(log density)", ("statistic", of_log_density(logp, judge))
    elif probes and (logp := probes.logp()) is not None:
        verdict = of_log_density(without_rounding(logp), judge)._replace(ess=np.nan)
        # These are only some of the draws, so they say nothing of the run's length.
        is_slow = verdict.status == "slow"
        yield "(log density)", ("model", Verdict("ok", r_hat=verdict.r_hat) if is_slow else verdict)
    for name, verdict in of_statistics(idata):
        yield f"({name})", ("statistic", verdict)


def diagnose(idata: Any, *, model: Any = None) -> pd.DataFrame:
    """Whether a run can be trusted, and what to do if not.

    All is well if every `status` is ``"ok"`` or ``"constant"``. Any other row has a `note` with the
    worst site, the chains concerned and the cure. Limits allow for the number of sites. Mixtures
    are judged by what relabelling leaves alone, unless the model tells their components apart.
    Coefficients count only while they are switched on.

    Parameters
    ----------
    idata
        The result of `pm.sample`, with any sampler.
    model
        The model, if this is called outside its `with` block. It settles what the draws leave in
        doubt, such as whether indicators switch a variable off. It is used only if the trace has
        all its free variables.

    Returns
    -------
    A row for each variable, and rows in parentheses for the log density, divergences, round trips
    and stored warnings. `judged` says which form of the draws was judged. `ess` and `r_hat` are
    the worst among its sites.
    """
    if isinstance(idata, ZarrTrace):
        idata = idata.to_inferencedata(save_warmup=True)
    variables = variables_of(idata)
    posterior = posterior_of(idata)
    check_length(posterior.sizes["draw"])
    is_named = "chain" in posterior.coords or "chain" in posterior.dims
    chains = np.atleast_1d(posterior["chain"] if is_named else 0)
    judge = Judge(chains, _FALSE_ALARMS / (len(variables) + 1))
    probes = probes_of(model, idata)
    rows = [*_variable_rows(variables, probes, judge), *_run_rows(idata, probes, judge)]
    return _Table(
        [(x.status, x.ess, x.r_hat, judged, x.note) for _, (judged, x) in rows],
        pd.Index([name for name, _ in rows]),
        ["status", "ess", "r_hat", "judged", "note"],
    )
