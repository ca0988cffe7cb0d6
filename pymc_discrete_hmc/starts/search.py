"""Several tries from random starts, and which of their modes are worth keeping.

How often tries end in a mode says little of its weight. So they are never counted as votes.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.starts.modes import Comparison
from pymc_discrete_hmc.starts.tries import Explorer, Try, Values

BRIEF, SHORT, LONG = 12, 24, 96  # sweeps in which a try settles
COMPARABLE = 3.5  # in log weight: a mode with 3% of the best one's
_UNSETTLED = 3 * COMPARABLE  # a wide margin, since a short try may not have settled
_FIRST_BETAS = 0.3, 0.03, 0.8, 0.1  # no one temperature suits all models
_MIN_TRIES, _MAX_TRIES = 5, 16
_MIN_HARD_TRIES, _MAX_HARD_TRIES = 10, 64
_TRIES_FOR_A_CONTENDER = 6  # where many modes are alike in weight, a better one may yet be hiding
_CONFIRMATIONS = 3  # tries that must end in the best mode of a hard model
# Shares of the chain's work, and the nanoseconds that may be spent whatever its length.
_SHARE, _FREE = 0.08, 2e7
_HARD_SHARE, _HARD_FREE = 0.6, 1e9
_FINALISTS = 4
_NEARLY_EMPTY = 0.05  # of a label's even share
_SPARE_LABELS = 0.5  # with a larger share empty, the model has them to spare, and it is no bad sign


@dataclasses.dataclass
class Mode:
    best: Try
    is_first: bool  # the chain's own start led here
    hits: int = 1
    # Short tries that seemed to be apart. Long ones may have crossed where the chain cannot.
    finalists: list[Try] = dataclasses.field(default_factory=list)


class Search:
    def __init__(self, explorer: Explorer, rng: Generator, length: int) -> None:
        """`length` is the number of draws in the chain, by which the work is limited."""
        self._explorer = explorer
        self._rng = rng
        self._length = length
        self._comparison = Comparison(explorer.plan.density.space, explorer.plan.groups)
        self._modes: list[Mode] = []

    def modes(self, start: Values, is_given: bool) -> list[Mode]:
        """Those that are not plainly negligible, the best first. `is_given` says that the user
        chose the start's continuous values."""
        explorer = self._explorer
        pilot = explorer.run(start if is_given else self._sparse(start), SHORT)
        self._add(pilot, is_first=True)
        if pilot:  # it has found the scale of the counts
            start = start | explorer.state.space.values_of(pilot.history[-1])
        for tries in itertools.count(1):
            if self._is_enough(tries):
                break
            self._try(start, _FIRST_BETAS[(tries - 1) % len(_FIRST_BETAS)])
        if len(contenders := self._contenders()) > 1:
            self._weigh(contenders)
        return self._plausible(COMPARABLE)

    def _try(self, start: Values, beta: float) -> None:
        """While all have ended in one mode, a try need only show that it does so too.

        Where every site is in doubt, no other mode seems apart. Then only its score shows it.
        """
        explorer = self._explorer
        if len(self._modes) != 1:
            self._add(explorer.run(start, SHORT, beta))
        elif found := explorer.run(start, BRIEF, beta):
            best = self._modes[0].best
            is_better = _sure_score(found) > best.score + best.error
            if is_better or self._comparison.are_apart(best.history, found.history):
                self._add(explorer.extend(found, SHORT))
            else:
                self._modes[0].hits += 1

    def _weigh(self, contenders: list[Mode]) -> None:
        """Short tries seem apart more often than they are, so several may take one place here."""
        self._modes = []
        for mode in contenders:
            if longer := self._add(self._explorer.extend(mode.best, LONG), mode.is_first):
                longer.finalists.append(mode.best)
            if len(self._modes) == _FINALISTS:
                break

    def _sparse(self, start: Values) -> Values:
        """PyMC starts indicators at 1 if their prior is even, which for thousands is a plateau."""
        explorer = self._explorer
        names = [explorer.state.space.members[k].name for k in explorer.plan.indicators]
        explorer.load(sparse := start | {name: np.zeros_like(start[name]) for name in names})
        return sparse if names and explorer.is_possible() else start

    def _add(self, found: Try | None, is_first: bool = False) -> Mode | None:
        """Returns the try's mode."""
        if found is None:
            return None
        for mode in self._modes:
            if not self._comparison.are_apart(mode.best.history, found.history):
                mode.hits += 1
                mode.is_first &= _is_within(_UNSETTLED, mode.best, found)
                mode.is_first |= is_first and _is_within(_UNSETTLED, found, mode.best)
                mode.best = max(mode.best, found, key=_sure_score)
                break
        else:
            self._modes.append(mode := Mode(found, is_first))
        self._modes.sort(key=lambda mode: -mode.best.score)
        del self._modes[2 * _FINALISTS :]
        return mode

    def _is_enough(self, tries: int) -> bool:
        explorer = self._explorer
        sweep = explorer.cost / max(explorer.sweeps, 1)
        chain = self._length * (explorer.plan.overhead + sweep / 2)
        spent = explorer.cost * (1 + 1 / tries)  # after one more
        if spent > max(_HARD_SHARE * chain, _HARD_FREE) or tries >= _MAX_HARD_TRIES:
            return True
        is_spent = spent > max(_SHARE * chain, _FREE) or tries >= _MAX_TRIES
        empty = self._empty_share()
        if len(self._modes) == 1 and not empty:
            return tries >= _MIN_TRIES and is_spent
        is_confirmed = not self._modes or self._modes[0].hits >= _CONFIRMATIONS
        least = _MIN_HARD_TRIES * (2 if 0 < empty <= _SPARE_LABELS else 1)
        least = max(least, _TRIES_FOR_A_CONTENDER * len(self._contenders()))
        return tries >= least and is_spent and is_confirmed

    def _empty_share(self) -> float:
        """Of the best mode's labels. Tries often agree where one component does the work of two."""
        shares = []
        for group in self._explorer.plan.groups if self._modes else ():
            sites = self._modes[0].best.history[-1].astype(np.int64)
            sizes = np.bincount(group.labels_in(sites), minlength=group.count)
            shares.append(float(np.mean(sizes < _NEARLY_EMPTY * sizes.mean())))
        return max(shares, default=0.0)

    def _contenders(self) -> list[Mode]:
        return self._plausible(_UNSETTLED)

    def _plausible(self, margin: float) -> list[Mode]:
        return [mode for mode in self._modes if _is_within(margin, mode.best, self._modes[0].best)]


def _is_within(margin: float, found: Try, best: Try) -> bool:
    return best.score - found.score < margin + 2 * math.hypot(best.error, found.error)


def _sure_score(found: Try) -> float:
    return found.score - found.error


def choose(modes: Sequence[Mode], rng: Generator) -> Mode:
    """By the squares of their weights, so that chains part between equals and R-hat shows it."""
    scores = np.array([mode.best.score for mode in modes])
    return modes[int(np.argmax(2 * scores + rng.gumbel(size=scores.size)))]
