"""Flips and exchanges of indicators, screened by a Gaussian stand-in and tested on the truth.

A move changes the levels of a few columns, and draws their coefficients from the stand-in's law
with the active set integrated out. The active coefficients shift by their regression on those
columns, which keeps volume. Under the stand-in, such a move is accepted with the ratio of two
evidences, whatever was drawn: that is the screen. A second test, on the ratio of truth to stand-in,
then makes it exact. This is delayed acceptance.

The active set is a function of the indicators that the move leaves alone, so the way back has the
same one. Coefficients whose multiplier is 0 are integrated out, and stale afterwards.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.dynamics.active_set import (
    ActiveSet,
    admit,
    dismiss,
    place_of,
    product,
    project,
    solve,
    solve_transposed,
)
from pymc_discrete_hmc.dynamics.conditionals.tasks import HALF_LOG_TWO_PI
from pymc_discrete_hmc.dynamics.effects import Effects, add_multiple, effect_of
from pymc_discrete_hmc.dynamics.leapfrog import copy_floats
from pymc_discrete_hmc.dynamics.slabs import NORMAL, log_standard
from pymc_discrete_hmc.dynamics.tally import FAULTS, JUMPS, NEAR, POSSIBLE, RATIOS
from pymc_discrete_hmc.native.buffer import (
    MOVE_SITES,
    MOVE_VALUES,
    STATE,
    Floats,
    Ints,
    delta,
    discard,
)
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.calls import run_cell
from pymc_discrete_hmc.native.intrinsics import accumulate, pointer_to, raise_pending
from pymc_discrete_hmc.native.vector_math import dot

MOST_ACTIVE = 128  # with more, a ratio would cost too much, so none is integrated out
HEAVY_WIDTH = 2.0  # the Normal that stands in for a heavy-tailed prior is this much wider
# The chances of passing the screen there and back sum to at most this. At 2, an indicator about
# which the data say little would change at every flip, and two flips would undo each other.
_MOST_TRAFFIC = 1.5

# The entries of `Work.counts`: the columns that are in, those of the move, whether the active set
# has all that are in, whether `centre` is up to date, and the tests on the truth so far.
_IN, _MOVING, _IS_COMPLETE, _IS_CENTRED, TESTS = range(5)
_REFRESH = 1024  # moves after which the factor is made afresh, which bounds its rounding error


class Groups(NamedTuple):
    """The columns of site `s` are `columns[starts[s] : starts[s + 1]]`."""

    starts: Ints
    columns: Ints
    is_in: Ints  # for each level and column: whether it then belongs in the active set


class Likelihood(NamedTuple):
    """The call in `cell` fills `logp` for the predictor in `trial`."""

    trial: Floats
    logp: Floats
    cell: Ints
    pseudo: Floats  # the stand-in is `(pseudo - weights * predictor / 2) @ predictor`
    predictor: Floats  # the state's


class Work(NamedTuple):
    """Nothing in it is carried from one call to the next."""

    counts: Ints
    logp: Floats  # of the likelihood, at the state
    residuals: Floats  # the stand-in's slopes in the predictor
    pulls: Floats  # and in the effects, by column. Those of the active set are up to date
    centre: Floats  # from the active coefficients to their mean, in independent coordinates
    shear: Floats
    moving: Ints  # the move's columns
    shares: Floats  # a row for each of those, from `project`
    curvature: Floats  # in their effects, with the active set integrated out
    slopes: Floats  # likewise
    root: Floats  # the Cholesky factor of their standardised precision
    spreads: Floats
    gaps: Floats  # from their effects to the prior means of those
    fresh: Floats  # their standardised mean, and then the draw


def new_work(rows: int, width: int, room: int, most_moving: int) -> Work:
    return Work(
        counts=np.zeros(TESTS + 1, np.int64),
        logp=np.zeros(1),
        residuals=np.zeros(rows),
        pulls=np.zeros(width),
        centre=np.zeros(room),
        shear=np.zeros(room),
        moving=np.zeros(most_moving, np.int64),
        shares=np.zeros((most_moving, room)),
        curvature=np.zeros((most_moving, most_moving)),
        slopes=np.zeros(most_moving),
        root=np.zeros((most_moving, most_moving)),
        spreads=np.zeros(most_moving),
        gaps=np.zeros(most_moving),
        fresh=np.zeros(most_moving),
    )


class Plan(NamedTuple):
    """Each move is a site to flip and -1, or two sites to exchange."""

    moves: Ints
    length: Ints  # one number


class Prior(NamedTuple):
    """The target of the indicators' own terms, and what a kernel reports to its tracker."""

    buffer: Ints
    logp_change: Floats
    tally: Ints
    owners: Ints


@routine
def run_plan(
    plan: Plan,
    prior: Prior,
    groups: Groups,
    effects: Effects,
    active: ActiveSet,
    likelihood: Likelihood,
    work: Work,
    rng: Generator,
) -> None:
    """The levels, the predictor and the likelihood's `logp` must be those of the state."""
    I, counts = pointer_to(prior.buffer), work.counts
    counts[_IN] = counts[TESTS] = 0
    for j in range(effects.levels.size):
        counts[_IN] += groups.is_in[effects.levels[j], j]
    active.size[0] = 0
    _settle(active, likelihood, work)
    for turn in range(plan.length[0] if abs(work.logp[0]) < math.inf else 0):
        if turn % _REFRESH == 0:
            counts[_IS_COMPLETE] = False
            raise_pending()
        site, partner = plan.moves[turn, 0], plan.moves[turn, 1]
        if partner >= 0 and I[STATE + site] == I[STATE + partner]:
            continue
        I[MOVE_SITES], I[MOVE_VALUES] = site, 1 - I[STATE + site]
        I[MOVE_SITES + 1], I[MOVE_VALUES + 1] = partner, I[STATE + site]
        log_prior, tally = delta(I, 1 + (partner >= 0)), prior.tally[prior.owners[site], NEAR]
        tally[RATIOS] += 1
        tally[FAULTS] += not log_prior < math.inf
        is_accepted = False
        if abs(log_prior) < math.inf:
            tally[POSSIBLE] += 1
            _open(site, partner, groups, effects, active, work)
            if _passes_screen(log_prior, effects, active, work, rng):
                is_accepted = _passes_test(groups, effects, active, likelihood, work, rng)
            _close(groups, effects, active, work)
        if is_accepted:
            prior.logp_change[0] += log_prior
            tally[JUMPS] += 1
        else:
            discard(I)


@inlined
def _unit(effects: Effects, level: int, j: int) -> float:
    """The standard deviation of the coefficient's stand-in prior."""
    return effects.scale[level, j] * (1.0 if effects.kinds[j] == NORMAL else HEAVY_WIDTH)


@inlined
def _standardised(effects: Effects, j: int) -> float:
    level = effects.levels[j]
    return (effects.values[effects.places[j]] - effects.mean[level, j]) / _unit(effects, level, j)


@inlined
def _find_pull(active: ActiveSet, work: Work, j: int) -> None:
    residuals = work.residuals
    work.pulls[j] = dot(pointer_to(active.columns[j]), pointer_to(residuals), residuals.size)


@routine
def _settle(active: ActiveSet, likelihood: Likelihood, work: Work) -> None:
    """At a new predictor, which the likelihood has just seen."""
    work.logp[0], work.counts[_IS_CENTRED] = likelihood.logp[0], False
    for i in range(work.residuals.size):
        bend = active.weights[i] * likelihood.predictor[i]  # NaN for the log of no exposure
        work.residuals[i] = likelihood.pseudo[i] - (bend if active.weights[i] else 0.0)
    for k in range(active.size[0]):
        _find_pull(active, work, active.members[k])


@routine
def _enter(effects: Effects, active: ActiveSet, work: Work, j: int) -> None:
    level = effects.levels[j]
    admit(active, j, effects.multiplier[level, j] * _unit(effects, level, j))
    _find_pull(active, work, j)
    work.counts[_IS_CENTRED] = False


@inlined
def _list_columns(site: int, groups: Groups, work: Work) -> None:
    for k in range(groups.starts[site], groups.starts[site + 1]):
        work.moving[work.counts[_MOVING]] = groups.columns[k]
        work.counts[_MOVING] += 1


@inlined
def _open(
    site: int, partner: int, groups: Groups, effects: Effects, active: ActiveSet, work: Work
) -> None:
    """List the move's columns, and make the active set that of the others."""
    counts = work.counts
    counts[_MOVING] = 0
    _list_columns(site, groups, work)
    if partner >= 0:
        _list_columns(partner, groups, work)
    count, others = counts[_MOVING], counts[_IN]
    for m in range(count):
        others -= groups.is_in[effects.levels[work.moving[m]], work.moving[m]]
    if others > MOST_ACTIVE:
        active.size[0], counts[_IS_COMPLETE] = 0, False
    elif not counts[_IS_COMPLETE]:
        active.size[0], counts[_IS_COMPLETE] = 0, True
        for j in range(effects.levels.size):
            if groups.is_in[effects.levels[j], j]:
                _enter(effects, active, work, j)
    for m in range(count if others < counts[_IN] else 0):
        place = place_of(active, work.moving[m])
        if place >= 0:
            dismiss(active, place)
            counts[_IS_CENTRED] = False


@inlined
def _close(groups: Groups, effects: Effects, active: ActiveSet, work: Work) -> None:
    for m in range(work.counts[_MOVING] if work.counts[_IS_COMPLETE] else 0):
        if groups.is_in[effects.levels[work.moving[m]], work.moving[m]]:
            _enter(effects, active, work, work.moving[m])


@inlined
def _passes_screen(
    log_prior: float, effects: Effects, active: ActiveSet, work: Work, rng: Generator
) -> bool:
    _reduce(effects, active, work)
    gain = 0.0
    for flip in range(2):
        gain = _evidence(flip, effects, work) - gain
    log_ratio, level = log_prior + gain, -rng.standard_exponential()
    return log_ratio > level and math.exp(level) * (1 + math.exp(-log_ratio)) < _MOST_TRAFFIC


@inlined
def _reduce(effects: Effects, active: ActiveSet, work: Work) -> None:
    """The stand-in as a quadratic in the move's effects, about their present values."""
    size = active.size[0]
    if not work.counts[_IS_CENTRED]:
        for k in range(size):
            j = active.members[k]
            work.centre[k] = active.spreads[k] * work.pulls[j] - _standardised(effects, j)
        solve(active.factor, size, work.centre)
        work.counts[_IS_CENTRED] = True
    for m in range(work.counts[_MOVING]):
        j, shares = work.moving[m], pointer_to(work.shares[m])
        project(active, j, work.shares[m])
        _find_pull(active, work, j)
        work.slopes[m] = work.pulls[j] - dot(shares, pointer_to(work.centre), size)
        for i in range(m + 1):
            explained = dot(shares, pointer_to(work.shares[i]), size)
            left = product(active, work.moving[i], j) - explained
            work.curvature[m, i] = work.curvature[i, m] = left


@inlined
def _evidence(flip: int, effects: Effects, work: Work) -> float:
    """The log of that quadratic's mean exponential under the stand-in priors, or NaN."""
    count, root, total = work.counts[_MOVING], work.root, 0.0
    for m in range(count):
        j = work.moving[m]
        level = effects.levels[j] ^ flip
        if not effects.scale[level, j] > 0:
            return math.nan
        multiplier = effects.multiplier[level, j]
        work.spreads[m] = multiplier * _unit(effects, level, j)
        centre = effects.shift[level, j] + multiplier * effects.mean[level, j]
        work.gaps[m] = centre - effect_of(effects, j)
    for m in range(count):
        bend = dot(pointer_to(work.curvature[m]), pointer_to(work.gaps), count)
        total += work.gaps[m] * (work.slopes[m] - 0.5 * bend)
        for i in range(m + 1):
            entry = work.spreads[m] * work.curvature[m, i] * work.spreads[i]
            entry -= dot(pointer_to(root[m]), pointer_to(root[i]), i)
            root[m, i] = entry / root[i, i] if i < m else math.sqrt(1 + max(entry, 0.0))
        known = dot(pointer_to(root[m]), pointer_to(work.fresh), m)
        work.fresh[m] = (work.spreads[m] * (work.slopes[m] - bend) - known) / root[m, m]
        total += 0.5 * work.fresh[m] ** 2 - (math.log(root[m, m]) if work.spreads[m] else 0.0)
    return total


@routine
def _prior_misfit(effects: Effects, level: int, j: int, standardised: float) -> float:
    """The log ratio of the true prior to its stand-in."""
    if effects.kinds[j] == NORMAL or effects.multiplier[level, j] == 0:
        return 0.0
    true = log_standard(effects.kinds[j], effects.nu[level, j], HEAVY_WIDTH * standardised)
    return true + math.log(HEAVY_WIDTH) + 0.5 * standardised**2 + HALF_LOG_TWO_PI


@routine
def _passes_test(
    groups: Groups,
    effects: Effects,
    active: ActiveSet,
    likelihood: Likelihood,
    work: Work,
    rng: Generator,
) -> bool:
    """It follows the evidence of the flipped levels, and makes the move if it passes."""
    work.counts[TESTS] += 1
    gain = _propose(effects, active, likelihood.trial, work, rng)
    for i in range(work.residuals.size):
        change = likelihood.trial[i]
        gain = accumulate(gain, (0.5 * active.weights[i] * change - work.residuals[i]) * change)
        likelihood.trial[i] = likelihood.predictor[i] + change
    run_cell(pointer_to(likelihood.cell))
    if not -rng.standard_exponential() < gain + likelihood.logp[0] - work.logp[0] < math.inf:
        return False
    for m in range(work.counts[_MOVING]):
        j = work.moving[m]
        effects.levels[j] = level = 1 - effects.levels[j]
        work.counts[_IN] += groups.is_in[level, j] - groups.is_in[1 - level, j]
        value = effects.mean[level, j] + _unit(effects, level, j) * work.fresh[m]
        effects.values[effects.places[j]] = value
    for k in range(active.size[0]):
        j = active.members[k]
        effects.values[effects.places[j]] += _unit(effects, effects.levels[j], j) * work.shear[k]
    copy_floats(likelihood.predictor, likelihood.trial)
    _settle(active, likelihood, work)
    return True


@inlined
def _propose(
    effects: Effects, active: ActiveSet, change: Floats, work: Work, rng: Generator
) -> float:
    """Fill `fresh`, `shear` and the predictor's change. Returns that of the priors' misfit."""
    count, shear, gain = work.counts[_MOVING], work.shear[: active.size[0]], 0.0
    for m in range(count):
        work.fresh[m] += rng.standard_normal()
    solve_transposed(work.root, count, work.fresh)
    for i in range(change.size):
        change[i] = 0.0
    for k in range(shear.size):
        shear[k] = 0.0
    for m in range(count):
        j, step = work.moving[m], work.gaps[m] + work.spreads[m] * work.fresh[m]
        add_multiple(change, step, active.columns[j])
        add_multiple(shear, -step, work.shares[m])
        gain += _prior_misfit(effects, 1 - effects.levels[j], j, work.fresh[m])
        gain -= _prior_misfit(effects, effects.levels[j], j, _standardised(effects, j))
    solve_transposed(active.factor, shear.size, shear)
    for k in range(shear.size):
        j = active.members[k]
        add_multiple(change, active.spreads[k] * shear[k], active.columns[j])
        if effects.kinds[j] != NORMAL:
            level, old = effects.levels[j], _standardised(effects, j)
            gain += _prior_misfit(effects, level, j, old + shear[k])
            gain -= _prior_misfit(effects, level, j, old)
    return gain
