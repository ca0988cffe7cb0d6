"""The warm-up of one chain: it runs the probes that the tuners need, and applies their choices."""

from typing import NamedTuple

import numba
import numpy as np

from pymc_discrete_hmc.dynamics.chain import RATIOS
from pymc_discrete_hmc.dynamics.probes import probe_exchanges
from pymc_discrete_hmc.dynamics.scan import LOCAL, REFRESH, SURVEY, WHOLE_DRAW
from pymc_discrete_hmc.dynamics.sites import Sites
from pymc_discrete_hmc.model.candidates import Candidates
from pymc_discrete_hmc.ratios.target import Target
from pymc_discrete_hmc.steps.scan_chain import ScanChain
from pymc_discrete_hmc.tuning.directions import DirectionTuner
from pymc_discrete_hmc.tuning.focus import Focus
from pymc_discrete_hmc.tuning.moves import MoveTuner, single_moves
from pymc_discrete_hmc.tuning.repeats import Repeats
from pymc_discrete_hmc.tuning.rivals import Rivals
from pymc_discrete_hmc.tuning.swaps import SwapTuner

_FEW_OTHER_VALUES = 4  # such as a scale and a hyperparameter
_DRAWS_TO_SCALE = 50  # directions need this much warm-up, and take it in private if they must


class Settings(NamedTuple):
    """The user's options, as they bear on a chain."""

    sweeps: float | None
    is_automatic: bool  # warm-up picks among candidates, rather than following all it is given
    is_asked_for: bool  # the user has named directions or sweeps
    records: bool


class WarmUp:
    """Two sets of statistics are in play: those that the chain follows, and the candidates for the
    next window, whose learnt combinations are newer."""

    def __init__(
        self,
        target: Target,
        sites: Sites,
        candidates: Candidates,
        settings: Settings,
        other_values: int,
        has_dormant: bool,
        rng: np.random.Generator,
    ) -> None:
        self._moves, self._rivals = MoveTuner(sites, target.state), Rivals(sites)
        # Sites may also persist because other steps' variables hold them, and then no pass helps.
        may_focus, self._has_dormant = has_dormant or other_values <= _FEW_OTHER_VALUES, has_dormant
        self._focus = Focus(sites, target.state, has_dormant) if may_focus else None
        self._repeats = Repeats(single_moves(sites).sum() * target.blueprint.move_cost)
        self._swaps = SwapTuner(sites, self._moves.settings)
        self._candidates = self.followed = candidates
        self._learners = candidates.learners()
        self.tuner = DirectionTuner(
            candidates.followed.is_dense,
            candidates.order,
            candidates.compiled_count,
            settings.sweeps,
            not settings.is_automatic,
        )
        self.chain = ScanChain(
            target,
            sites,
            self._moves.settings,
            candidates.followed.statistics,
            settings.records,
            rng,
        )
        self._adopt()

    def _adopt(self) -> None:
        directions, self.chain.sweeps = self.tuner.choice.directions, self.tuner.sweeps
        if directions is not self.chain.arrays.directions:
            self.chain.follow(self.followed.needed_for(directions), directions)

    def _refocus(self, focus: Focus) -> None:
        self.chain.replan(focus=focus.end_window())
        if self._has_dormant:  # Python then makes the passes, with draws between them
            self.chain.wakings = focus.passes
        else:
            self.chain.replan(passes=focus.passes)

    def _ratios(self) -> int:
        return int(self.chain.arrays.tally[..., RATIOS].sum())

    def draw(self, target: Target, sweeps: int) -> tuple[float, int]:
        """Returns the change in log density, and the ratios that the tally does not hold."""
        chain, tuner = self.chain, self.tuner
        chain.arrays.moved[:] = chain.arrays.swaps[...] = 0
        if tuner.wants_survey or tuner.payoff:
            logp_change = self._measured_draw(target, sweeps)
        else:
            logp_change = chain.run(sweeps, WHOLE_DRAW)
        self._moves.update(chain.arrays.moved, chain.arrays.tally)
        self._swaps.update(chain.arrays.swaps)
        ratios = 0 if tuner.wants_survey else self._search_for_rivals(target)
        for variable, learner in self._learners.items():
            first, size = chain.arrays.sites.first[variable], chain.arrays.sites.size[variable]
            learner.add(target.state[first : first + size])
        self._repeats.add(target.state)
        if self._focus:
            self._focus.add(target.state)
        if tuner.end_draw():
            if self._focus:
                self._refocus(self._focus)
            learnt = {variable: learner.leading() for variable, learner in self._learners.items()}
            self.followed, self._candidates = self._candidates, self._candidates.with_learnt(learnt)
        self._adopt()
        return logp_change, ratios

    def _measured_draw(self, target: Target, sweeps: int) -> float:
        """A draw in parts, with a look at the statistics between them."""
        chain, tuner, seen = self.chain, self.tuner, []

        def look() -> None:
            if tuner.payoff:
                seen.append(tuner.choice.project(self.followed.values(target)))

        look()
        earlier = self._ratios()
        logp_change = chain.run(sweeps // 2, REFRESH)
        look()
        logp_change += chain.run(sweeps - sweeps // 2, 0)
        look()
        collective_ratios = self._ratios() - earlier
        between = self._candidates.values(target) if tuner.wants_survey else None
        logp_change += chain.run(0, LOCAL)
        look()
        local_ratios = self._ratios() - earlier - collective_ratios
        if tuner.payoff:
            tuner.payoff.add(np.array(seen), sweeps, collective_ratios, local_ratios)
        if between is not None:
            statistics = self._candidates.followed.statistics
            chain.run(0, SURVEY, chain.arrays._replace(statistics=statistics, survey=tuner.survey))
            ratios = local_ratios, self._ratios() - earlier - collective_ratios - local_ratios
            tuner.add_survey(between, self._candidates.values(target), ratios)
        return logp_change

    def _search_for_rivals(self, target: Target) -> int:
        if (search := self._rivals.next_search(target.state, self.chain.rng)) is None:
            return 0
        (site, span), arrays = search, self.chain.arrays
        log_ratios, ties = np.empty((2, span.stop - span.start))
        ratios = probe_exchanges(target.buffer, arrays.sites, site, span.start, log_ratios, ties)
        if self._rivals.add(site, span.start, log_ratios, ties):
            self.chain.replan(rivals=self._rivals.pairs)
        return ratios

    def load_kernels(self) -> None:
        """Compile now, so that workers inherit the kernels or find them in the cache."""
        arrays = self.chain.arrays
        self.chain.run(0, 0)
        example = arrays.buffer, arrays.sites, 0, 0, arrays.running, arrays.running
        probe_exchanges.compile(tuple(map(numba.typeof, example)))

    def catch_up(self, target: Target) -> int:
        """Go on until the directions have a scale, then return to the state. Gives the ratios."""
        start, ratios = target.state.copy(), 0
        while self.tuner.draws < _DRAWS_TO_SCALE:
            ratios += self.draw(target, self.chain.next_length())[1] + self._ratios()
            self.chain.arrays.tally[...] = 0
        if ratios:
            target.restart(start)
        return ratios

    @property
    def stats(self) -> dict[str, float]:
        choice, plan = self.tuner.choice, self.chain.arrays.settings
        return {
            "dhmc_directions": choice.variances.size,
            "dhmc_relaxation": choice.time,
            "dhmc_passes": self._focus.passes if self._focus else 0,
            "dhmc_rounds": plan.repeats,
            "dhmc_paired_moves": int(plan.pairs.sum()) + len(plan.rivals),
        }

    @property
    def summary(self) -> str:
        choice = self.tuner.choice
        slowness = f", which would take Gibbs sampling {choice.time:.0f} sweeps or more to cross"
        return (
            f"the slowest direction is mostly {self.followed.name(choice.leader)}"
            f"{slowness if choice.time >= 2 else ''}. Warm-up chose {self.tuner.sweeps:.1f} "
            "collective sweeps a draw."
        )

    def finish(self) -> None:
        self.tuner.finish()
        self._adopt()
        if not self.chain.sweeps:
            self.chain.replan(repeats=self._repeats.choose(self.followed.linear_values))
