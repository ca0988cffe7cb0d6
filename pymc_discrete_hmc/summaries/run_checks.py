"""Verdicts on a run as a whole, from the statistics that its steps recorded."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_discrete_hmc.limits import FEW_ROUND_TRIPS
from pymc_discrete_hmc.summaries.chains import named, poorer_chains, statistics_of
from pymc_discrete_hmc.summaries.verdicts import Judge, Verdict, single

_COUNTED_ELSEWHERE = (WarningType.DIVERGENCE, WarningType.TUNING_DIVERGENCE)
_SHOWN_WARNINGS = 3


def of_log_density(logp: np.ndarray, judge: Judge) -> Verdict:
    verdict = judge(single(logp, "The log density", may_rest=True))
    if verdict.status != "unmixed" or not (is_poorer := poorer_chains(logp)).any():
        return verdict
    medians = np.median(logp, axis=1)
    note = (
        f"The log density of {named(judge.chains[is_poorer])} is lower than that of the best "
        f"chain, by up to {np.ptp(medians):.1f}. Do not pool the chains. A wide mode can outweigh "
        "a high one, so weigh them with `DiscreteHMC(continuous=True, tempering=True)`."
    )
    return verdict._replace(status="poorer mode", note=note)


def _of_divergences(idata: Any) -> Verdict | None:
    flags = [*statistics_of(idata, "diverging"), *statistics_of(idata, "dhmc_diverging")]
    if not flags:
        return None
    counts = np.any([x.values > 0 for x in flags], axis=0).sum(axis=1)
    if not counts.any():
        return Verdict("ok")
    note = (
        f"NUTS diverged in {counts.sum()} of {flags[0].size} draws, in "
        f"{named(flags[0]['chain'].values[counts > 0])}, so they may miss a part of the posterior. "
        "Raise `target_accept`, or reparametrise."
    )
    return Verdict("diverging", note)


def _of_round_trips(idata: Any) -> Verdict | None:
    if not (found := statistics_of(idata, "dhmc_round_trips")):
        return None
    trips = found[0].values.sum(axis=1)
    if not (is_few := trips < FEW_ROUND_TRIPS).any():
        return Verdict("ok")
    note = (
        f"Tempering made fewer than {FEW_ROUND_TRIPS} round trips in "
        f"{named(found[0]['chain'].values[is_few])}, so the weights of the modes may be far off. "
        "Take more draws and a longer warm-up, with `tempering=True`."
    )
    return Verdict("few round trips", note)


def _stored_warnings(idata: Any, group: str) -> Iterator[xr.DataArray]:
    """Each step's, by chain and draw. The `ZarrTrace` of PyMC 6 has a statistic for each field."""
    yield from statistics_of(idata, "warning", group)
    fields = [statistics_of(idata, f"warning_{x}", group) for x in ("type", "message", "level")]
    for kinds, messages, levels in zip(*fields, strict=False):
        warnings = np.full(kinds.shape, None)
        for at in zip(*np.nonzero(kinds.values > 0), strict=True):
            kind = WarningType(kinds.values[at])
            warnings[at] = SamplerWarning(kind, str(messages.values[at]), str(levels.values[at]))
        yield kinds.copy(data=warnings)


def _is_serious(warning: Any) -> bool:
    return (
        isinstance(warning, SamplerWarning)
        and warning.level not in ("debug", "info")
        and warning.kind not in _COUNTED_ELSEWHERE
    )


def _of_warnings(idata: Any) -> Verdict | None:
    groups = ("warmup_sample_stats", "sample_stats")
    if not (found := [x for group in groups for x in _stored_warnings(idata, group)]):
        return _of_dropped_warnings(idata)
    senders: dict[str, set[Any]] = defaultdict(set)
    for draws in found:
        for chain, warnings in zip(draws["chain"].values, draws.values, strict=True):
            for warning in filter(_is_serious, warnings):
                senders[warning.message].add(chain)
    notes = [f"From {named(sorted(chains))}: {message}" for message, chains in senders.items()]
    if len(notes) > _SHOWN_WARNINGS:
        notes[_SHOWN_WARNINGS:] = ["The trace's `sample_stats` have more."]
    return (
        Verdict("warned", " ".join(notes))
        if notes
        else _of_dropped_warnings(idata) or Verdict("ok")
    )


def _of_dropped_warnings(idata: Any) -> Verdict | None:
    if not (flags := statistics_of(idata, "dhmc_has_warned")):
        return None
    if not (has_warned := np.any([x.values > 0 for x in flags], axis=(0, 2))).any():
        return Verdict("ok")
    note = (
        f"A warning came from {named(flags[0]['chain'].values[has_warned])}, as of rival modes or "
        "of a variable that never moved. Read it in PyMC's log."
    )
    return Verdict("warned", note)


def of_statistics(idata: Any) -> Iterator[tuple[str, Verdict]]:
    """A name and a verdict for each check whose statistic the trace has."""
    checks = {
        "divergences": _of_divergences,
        "round trips": _of_round_trips,
        "warnings": _of_warnings,
    }
    for name, check in checks.items():
        if (verdict := check(idata)) is not None:
            yield name, verdict
