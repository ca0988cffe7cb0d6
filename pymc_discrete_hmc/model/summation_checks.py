"""Holding a summation to the model as written: when it is built, and while it samples."""

import contextlib
import math

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.gradients.circuit.circuit import TooLarge
from pymc_discrete_hmc.model.density import GradientFailure
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.model.summation import LinkedSummation, Summation
from pymc_discrete_hmc.model.trials import perturbations, proposals
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.check import Reading

_MOVES = 16
_UNDERFLOW = -300.0  # of a log ratio: a state this much less likely may count as impossible
_REACH = 2  # of the windows that are tried, to each side
_STEPS = 1e-5, 1e-7, 1e-3  # for finite differences, one of which must agree


def audit(linked: LinkedSummation, state: State) -> None:
    if mismatch := _value_mismatch(linked, state):
        raise GradientFailure.in_chain(mismatch)


def faulty_site(linked: LinkedSummation, state: State) -> int | None:
    """After an audit: a site at one of whose values the model is NaN or plus infinity.

    A sum skips an entry that is NaN. Only the model can say whether a condition had ruled it out.
    """
    site, value = linked.doubt.tolist()
    if site < 0:
        return None
    summation, sites = linked.summation, state.sites.copy()
    sites[site] = value

    def fault() -> str | None:
        return None if _reading(summation, state, sites).logp < math.inf else "not finite"

    return site if summation.written.confirm(fault) else None


def check(summation: Summation, sites: Ints) -> None:
    """Near the model's start, and from sites that are possible there."""
    others = summation.written.density.others
    rng, state = np.random.default_rng(0), State(summation.space, others)
    state.sites[:] = sites
    for values in perturbations(list(others.values()), rng):
        for variable, value in zip(others, values, strict=True):
            state.values[variable][...] = value
        if math.isfinite(_reading(summation, state).logp):
            break
    else:
        return  # the chain's audits will have to do
    linked = LinkedSummation(summation, state, rng)
    if (windows := summation.summable.windows).size:
        lower = np.maximum(sites - _REACH, summation.space.sites.lower)[windows]
        upper = np.minimum(sites + _REACH, summation.space.sites.upper)[windows]
        with contextlib.suppress(TooLarge):
            linked.use(summation.with_windows(lower, upper - lower + 1))
    linked.weigh()
    if not math.isfinite(linked.log_marginal[0]):
        raise GradientFailure("they have no finite value at a state that is possible")
    linked.redraw()
    mismatch = _value_mismatch(linked, state) or _slope_mismatch(linked, rng)
    if mismatch := mismatch or _neighbour_mismatch(linked, state, rng):
        raise GradientFailure(f"they do not match the model ({mismatch})")


def _reading(summation: Summation, state: State, sites: Ints | None = None) -> Reading:
    others = [state.values[v].copy() for v in summation.written.density.others]
    return summation.written(state.sites if sites is None else sites, others)


def _value_mismatch(linked: LinkedSummation, state: State) -> str | None:
    """The marginal times the conditional is the joint, and NUTS has that marginal."""
    summation, logp = linked.summation, linked.log_joint()
    found, expected = linked.log_marginals()
    if math.isfinite(expected) and not abs(found - expected) <= 1e-6 * (1e3 + abs(expected)):
        return f"NUTS had a log density of {found:.8g} in place of {expected:.8g}"
    if logp == -math.inf and math.isfinite(expected):
        return None  # a state that another update has left, and that is all but impossible
    written = summation.written
    return written.confirm(lambda: written.total_mismatch(logp, _reading(summation, state)))


def _slope_mismatch(linked: LinkedSummation, rng: Generator) -> str | None:
    """A wrong slope would not bias NUTS, but it would slow it to a crawl."""
    if linked.marginal.gradient.in_python:  # a user's own gradient may be only roughly right
        return None
    start, logp = linked.position.copy(), linked.logp.item()
    direction = rng.standard_normal(start.size)
    slope = linked.gradient @ direction
    size = np.hypot.reduce(linked.gradient * direction, initial=0.0)  # its square may overflow
    for step in _STEPS:
        ends = []
        for sign in (1, -1):
            linked.position[:] = start + sign * step * direction
            linked.evaluate()
            ends.append(linked.logp.item())
        difference = (ends[0] - ends[1]) / (2 * step)
        allowance = 1e-3 * size + 1e-13 * (1 + abs(logp)) / step
        if not math.isfinite(difference) or abs(difference - slope) <= allowance:
            return None
    return f"a slope came out as {slope:.6g} in place of {difference:.6g}"


def _neighbour_mismatch(linked: LinkedSummation, state: State, rng: Generator) -> str | None:
    """No audit would meet a state that is wrongly impossible, so some are looked for here."""
    summation = linked.summation
    written, start, logp = summation.written, state.sites.copy(), linked.log_joint()
    marginal = linked.log_marginal.item()

    def compare() -> str | None:
        found, reading = linked.log_joint(), _reading(summation, state)
        # A site that is held may, by moving, make far likelier labels possible for the others.
        gain = max(0.0, linked.log_marginal.item() - marginal)
        if found == -math.inf and math.isfinite(gain) and reading.logp - logp - gain < _UNDERFLOW:
            return None
        return written.total_mismatch(found, reading)

    moves = proposals(summation.space.sites, rng)
    for k in rng.permutation(len(moves))[:_MOVES]:
        sites, values, _ = moves[k](start)
        state.sites[:] = start
        state.sites[sites] = values
        state.touch()
        if mismatch := written.confirm(compare):
            return mismatch
    return None
