"""The scan's local sweep and extra pass, and what they share with its trajectory."""

from typing import NamedTuple

import numba
import numpy as np

from pymc_discrete_hmc.dynamics.arrays import (
    EXCHANGE_PAIRS,
    OCTAVES,
    Directions,
    Momentum,
    ScanArrays,
    ScanSettings,
    Survey,
)
from pymc_discrete_hmc.dynamics.probes import probe_exchanges
from pymc_discrete_hmc.dynamics.scan import extra_pass, local_sweep
from pymc_discrete_hmc.dynamics.tally import FAR, RATIOS
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.model.directions import LinearStatistic, assemble
from pymc_discrete_hmc.model.landmarks import Landmarks
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.calls import Call, copying, in_order
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner
from pymc_discrete_hmc.tuning.exchanges import ExchangeSearch
from pymc_discrete_hmc.tuning.moves import MoveTuner, plain_settings
from pymc_discrete_hmc.tuning.passes import PassTuner
from pymc_discrete_hmc.tuning.swaps import SwapTuner
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.tracker import SiteUpdate, Tracker
from pymc_discrete_hmc.updates.update import Kernel


class _Memory(NamedTuple):
    """The entries of `ScanArrays` that last from draw to draw."""

    settings: ScanSettings
    momentum: Floats
    moved: Ints
    swaps: Floats


class Scan:
    """The moves of the scan under one density. Its updates share their settings in each chain."""

    def __init__(self, density: CompiledDensity, landmarks: Landmarks) -> None:
        self.density = density
        self.landmarks = landmarks

    def arrays(self, context: Context) -> ScanArrays:
        """With no direction to follow."""
        return context.shared(self, lambda: self._new_arrays(context))

    def _new_arrays(self, context: Context) -> ScanArrays:
        tracker = Tracker.of(self.density, context)
        memory = context.remember(lambda: self._new_memory(context))
        empty = np.zeros(0)
        return ScanArrays(
            buffer=tracker.target.buffer,
            sites=self.density.space.sites,
            statistics=assemble([], 0, [LinearStatistic()] * len(context.tally)).statistics,
            settings=memory.settings,
            directions=Directions(np.zeros(0, np.int64), np.zeros((0, 0)), empty),
            momentum=Momentum(memory.momentum, empty, empty),
            survey=Survey(empty, empty, np.zeros((0, 0))),
            tally=context.tally,
            moved=memory.moved,
            swaps=memory.swaps,
            probabilities=context.probabilities,
            logp_change=tracker.logp_change,
            hazard_budget=np.zeros(1),
            direction=empty,
        )

    def _new_memory(self, context: Context) -> _Memory:
        sites = self.density.space.sites
        return _Memory(
            settings=plain_settings(sites)._replace(**self.landmarks.tables(context.state)),
            momentum=context.rng.standard_normal(sites.lower.size),
            moved=np.zeros(sites.lower.size, np.int64),
            swaps=np.zeros((sites.kind.size, OCTAVES, 2)),
        )


class LocalSweep(SiteUpdate):
    """Visits every site under a momentum of its own, and tries long and paired moves."""

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan.density)
        self.scan = scan

    def start(self, context: Context) -> Kernel:
        arrays = self.scan.arrays(context)
        start = context.state.sites
        sites, settings = arrays.sites, arrays.settings
        moves = context.remember(lambda: MoveTuner(sites, start, settings, arrays.moved))
        swaps = context.remember(lambda: SwapTuner(sites, settings, arrays.swaps))
        probes = _Probes(self.scan, context)
        run = in_order(
            Tracker.of(self.density, context).moving(Call(local_sweep, arrays, context.rng)),
            context.counting("dhmc_rounds"),
            copying([probes.paired_moves], [context.statistic("dhmc_paired_moves")]),
        )
        return Kernel(run, (moves, swaps, probes))

    def describe(self) -> list[str]:
        return [f"Sweep the sites, each under its own momentum{self.condition}."]


class ExtraPass(SiteUpdate):
    """Visits the sites that warm-up has found to be in doubt."""

    def __init__(self, scan: Scan, has_redraws: bool) -> None:
        super().__init__(scan.density)
        self.scan = scan
        self._has_redraws = has_redraws

    def start(self, context: Context) -> Kernel:
        visit = Call(extra_pass, self.scan.arrays(context), context.rng)
        tracker = Tracker.of(self.density, context)
        return Kernel(in_order(tracker.moving(visit), context.counting("dhmc_passes")))

    def tuner(self, context: Context, passes: Ints) -> Tuner:
        """The rule for repeating it, which also chooses its sites."""
        arrays = self.scan.arrays(context)
        start = context.state.sites
        return PassTuner(arrays.sites, start, arrays.settings, passes, self._has_redraws)

    def describe(self) -> list[str]:
        return [f"Visit the sites that are most in doubt{self.condition}."]


class _Probes(Tuner):
    """The tuning that needs a look at the model: landmarks, and sites that trade off."""

    def __init__(self, scan: Scan, context: Context) -> None:
        self._arrays = arrays = scan.arrays(context)
        self._tracker = Tracker.of(scan.density, context)
        self._landmarks = scan.landmarks
        self._state = context.state
        self._rng = context.rng
        self._search = context.remember(lambda: ExchangeSearch(arrays.sites, arrays.settings))
        self.paired_moves = np.zeros(1, np.int64)
        self._count_pairs()
        if self._search.is_open:  # compile now, so that workers inherit it or find it in the cache
            example = arrays.buffer, arrays.sites, 0, 0, arrays.direction, arrays.direction
            probe_exchanges.compile(tuple(map(numba.typeof, example)))

    def update(self, draw: Draw) -> None:
        if draw.date.is_review and (tables := self._landmarks.tables(self._state)):
            self._arrays.settings.landmarks[:] = tables["landmarks"]
        if not draw.date.is_late and self._tracker.is_possible:  # late draws have surveys to make
            self._search_for_pairs()
        self._count_pairs()

    def _count_pairs(self) -> None:
        settings = self._arrays.settings
        self.paired_moves[0] = settings.pairs.sum() + settings.lengths[EXCHANGE_PAIRS]

    def _search_for_pairs(self) -> None:
        if search := self._search.next_search(self._tracker.target.state, self._rng):
            site, span = search
            buffer, sites = self._arrays.buffer, self._arrays.sites
            log_ratios, ties = np.empty((2, span.stop - span.start))
            ratios = probe_exchanges(buffer, sites, site, span.start, log_ratios, ties)
            self._arrays.tally[0, FAR, RATIOS] += ratios
            self._search.add(site, span.start, log_ratios, ties)
