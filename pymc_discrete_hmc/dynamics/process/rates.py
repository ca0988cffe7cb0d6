"""One pass over the neighbours: their base rates, their directions, and the drift."""

import math

from pymc_discrete_hmc.dynamics.moves import Move, make
from pymc_discrete_hmc.dynamics.process.arrays import (
    BARKER,
    CULPRIT,
    CUSTOM,
    EXITS,
    SQRT,
    DirectionError,
    NoRoomError,
    Process,
    RateOverflowError,
)
from pymc_discrete_hmc.dynamics.process.neighbours import (
    SWAP,
    arc_of,
    leads_up,
    move_of,
    neighbour_count,
    upward_count,
    upward_count_after,
)
from pymc_discrete_hmc.dynamics.statistics import NOTHING, SITE_VALUES, list_changes
from pymc_discrete_hmc.dynamics.tally import FAULTS, POSSIBLE, RATIOS
from pymc_discrete_hmc.native.buffer import STATE, discard
from pymc_discrete_hmc.native.cache import inlined, kernel, routine
from pymc_discrete_hmc.native.intrinsics import Pointer, call_python, pointer_to, raise_pending

LARGEST_RATE = 1e250  # leaves room to multiply by directions and momenta


@routine
def survey(process: Process, first_slot: int) -> None:
    """Fill `process.exits` from the slots from `first_slot` on. The state ends as it began."""
    I = pointer_to(process.buffer)
    neighbours = process.neighbours
    exits = process.exits
    if process.gradient.size:
        call_python(process.fill_gradient)
    upward = upward_count(I, process.sites, neighbours) if process.settings.stratified else 0
    count = 0
    for slot in range(first_slot, neighbour_count(I, neighbours, 0)):
        move = move_of(I, process.sites, neighbours, slot)
        if move.step == 0:
            continue
        log_ratio = _try_move(I, process, slot, move, count)
        if math.isfinite(log_ratio):
            here, there = _choices(I, process, slot, move, upward)
            if here != there:
                log_ratio += math.log(here / there)
            exits.slot[count] = slot
            exits.log_ratio[count] = log_ratio
            exits.rate[count] = 1 / here
            process.tally[neighbours.variable[slot], POSSIBLE] += 1
            count += 1
        elif log_ratio != -math.inf:
            process.tally[neighbours.variable[slot], FAULTS] += 1
    process.counters[EXITS] = count
    if process.settings.balance == CUSTOM:
        call_python(process.apply_balance)
    raise_pending()
    _balance_and_sum(process)


@kernel
def run_survey(process: Process) -> None:
    survey(process, 0)


@inlined
def _try_move(I: Pointer, process: Process, slot: int, move: Move, k: int) -> float:
    """The move's log ratio. If that is finite, its direction is stored as that of exit `k`."""
    variable = process.neighbours.variable[slot]
    exits = process.exits
    # Only the compiled model knows how a user's expressions change.
    is_made = process.gradient.size == 0 or process.statistics.form[variable] == NOTHING
    log_ratio = 0.0
    if is_made:
        log_ratio = make(I, move)
        process.tally[variable, RATIOS] += 1
    else:
        I[STATE + move.site] += move.step
    changes = 0
    if math.isfinite(log_ratio):
        changes = list_changes(I, process.sites, process.statistics, variable, move)
        if process.gradient.size:
            log_ratio = process.gradient[move.site] * move.step
            if move.other_step:
                log_ratio += process.gradient[move.other] * move.other_step
    if is_made:
        discard(I)
    else:
        I[STATE + move.site] -= move.step
    exits.start[k + 1] = exits.start[k]
    if math.isfinite(log_ratio):
        _store_direction(I, process, slot, changes, k)
    return log_ratio


@inlined
def _store_direction(I: Pointer, process: Process, slot: int, changes: int, k: int) -> None:
    neighbours, statistics = process.neighbours, process.statistics
    variable = neighbours.variable[slot]
    given = neighbours.graph.direction
    # An item with more momentum heads for first place, which is the lowest position.
    is_item = neighbours.kind[slot] == SWAP and statistics.form[variable] == SITE_VALUES
    for j in range(changes + given.shape[1]):
        if j < changes:
            coordinate = statistics.changed[j]
            component = statistics.change[j]
        else:
            coordinate = j
            component = given[arc_of(I, neighbours, slot), j]
        if component == 0:
            continue
        entry = process.exits.start[k + 1]
        if entry == process.exits.component.size:
            raise NoRoomError
        if not math.isfinite(component):
            process.counters[CULPRIT] = variable
            raise DirectionError
        process.exits.coordinate[entry] = coordinate
        process.exits.component[entry] = -component if is_item else component
        process.exits.start[k + 1] = entry + 1


@inlined
def _choices(I: Pointer, process: Process, slot: int, move: Move, upward: int) -> tuple[int, int]:
    """Among how many neighbours the move is one, and among how many its reverse is."""
    neighbours = process.neighbours
    here, there = neighbour_count(I, neighbours, 0), neighbour_count(I, neighbours, move.step)
    if not process.settings.stratified:
        return here, there
    upward_there = upward_count_after(I, process.sites, neighbours, slot, move, upward)
    if leads_up(I, neighbours, slot, move):
        return upward, there - upward_there
    return here - upward, upward_there


@inlined
def _balanced(balance: int, log_ratio: float) -> float:
    if balance == BARKER:
        return 2.0 / (1.0 + math.exp(-log_ratio))
    return math.exp(0.5 * log_ratio if balance == SQRT else min(log_ratio, 0.0))


@inlined
def _balance_and_sum(process: Process) -> None:
    exits, balance = process.exits, process.settings.balance
    for i in range(exits.drift.size):
        exits.drift[i] = 0.0
    for k in range(process.counters[EXITS]):
        if balance != CUSTOM:
            exits.rate[k] *= _balanced(balance, exits.log_ratio[k])
        if not exits.rate[k] < LARGEST_RATE:
            process.counters[CULPRIT] = process.neighbours.variable[exits.slot[k]]
            raise RateOverflowError
        for entry in range(exits.start[k], exits.start[k + 1]):
            exits.drift[exits.coordinate[entry]] += exits.rate[k] * exits.component[entry]
