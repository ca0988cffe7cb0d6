"""Holding the trace, the circuit and the sums to the model as it is written."""

import contextlib
import itertools

import numpy as np
from scipy.special import logsumexp

from pymc_discrete_hmc.likelihood.ownership import Groups, Sites, refusal
from pymc_discrete_hmc.likelihood.pointwise import Pointwise
from pymc_discrete_hmc.likelihood.windows import Windows
from pymc_discrete_hmc.likelihood.written import Point, WrittenModel
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.spaces.space import Space
from pymc_discrete_hmc.summaries.traces import evenly_spaced

_TRIALS = 6  # observations of a variable that are summed by brute force
_ENOUGH_EVALUATIONS = 300  # of the whole model, in all; but each variable gets a trial
_TOLERANCE = 1e-4  # it allows for parts of a model that are in single precision
_CURE = "Pass the model that was sampled, with the data that it had then."


def check_trace(written: WrittenModel, space: Space) -> None:
    """The circuit takes the supports for granted, and the sums need a possible draw."""
    for member in space.members:
        draws, support = written.draws[member.value], member.support
        if np.any((draws.min(axis=0) < support.lower) | (draws.max(axis=0) > support.upper)):
            raise ValueError(f"{member.name!r} has draws outside its support. {_CURE}")
    for row in written.probes:
        for name, term in zip(written.terms, written.evaluate(written.point(row)), strict=True):
            if not np.all(term > -np.inf):
                raise ValueError(f"A draw of the trace is impossible under {name!r}. {_CURE}")


def check_observations(model: Pointwise) -> None:
    """Every observation's node, with the labels as drawn."""
    written = model.written
    results = model.run(model.circuit, model.observations, written.probes)
    for row, values in zip(written.probes, results, strict=True):
        terms = written.evaluate(written.point(row))
        for (name, span), term in zip(model.spans.items(), terms, strict=False):
            if not _agree(values[span], term.ravel()):
                raise ValueError(
                    f"The compiled likelihood of {name!r} differs from the model's own, as it can "
                    "if a comparison hangs on rounding. Move the threshold off the tie, or use "
                    "`pm.compute_log_likelihood`, which conditions on the labels."
                )


def check_sums(
    model: Pointwise, groups: Groups, windows: Windows, results: dict[str, Floats]
) -> None:
    """A few observations of each variable, against sums of the whole model's density."""
    own = {observation: sites for sites, members in groups.items() for observation in members}
    rows = itertools.cycle(model.written.probes)
    for name, values in results.items():
        span, allowance = model.spans[name], _ENOUGH_EVALUATIONS // len(results)
        if (faults := np.flatnonzero(np.isnan(values).any(axis=0))).size:
            faulty = span.start + int(faults[0])
            raise refusal(model, faulty, own.get(faulty, ()), "in some draws its sum is NaN")
        summed = [x for x in range(span.start, span.stop) if x in own]
        for k, row in zip(evenly_spaced(len(summed), _TRIALS), rows, strict=False):
            observation, sites = summed[k], own[summed[k]]
            expected = _brute_force(model, windows, observation, sites, row)
            if not _agree(values[row, observation - span.start], expected):
                reason = "the sum differs from that of the model's own density"
                raise refusal(model, observation, sites, reason)
            if (allowance := allowance - windows.labellings(sites)) < 0:
                break


def _brute_force(
    model: Pointwise, windows: Windows, observation: int, sites: Sites, row: int
) -> float:
    point, space = model.written.point(row), model.space
    members = [space.members[space.owners[site]] for site in sites]
    logs = []
    for labels in itertools.product(
        *(range(windows.lower[x], windows.upper[x] + 1) for x in sites)
    ):
        for site, member, label in zip(sites, members, labels, strict=True):
            point[member.value].flat[site - member.first] = label
        logs.append(_with_and_without(model.written, point, observation))
    whole, without = logsumexp(np.where(np.isnan(logs), -np.inf, logs), axis=0)
    return float(whole - without)


def _with_and_without(written: WrittenModel, point: Point, observation: int) -> tuple[float, float]:
    """The log density, and the same without one observation."""
    with contextlib.suppress(IndexError, AssertionError), np.errstate(invalid="ignore"):
        terms = np.concatenate(written.evaluate(point), axis=None)
        return terms.sum(), np.delete(terms, observation).sum()
    return -np.inf, -np.inf  # the model rejects these labels


def _agree(found: Floats, expected: Floats | float) -> bool:
    return np.allclose(found, expected, rtol=_TOLERANCE, atol=_TOLERANCE)
