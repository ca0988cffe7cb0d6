"""Updates that are made of others: in order, repeated, now and then, or one of two."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, in_order, repeated
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner, WarmUp
from pymc_discrete_hmc.tuning.choice import BASELINE, CHALLENGER, ChoiceTuner, shortest_trial
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.update import Kernel, UnsafeSchedule, Update, Variables, listed

# From a chain's context and an array of one count, to the tuner that will write that count.
CountRule = Callable[[Context, Ints], Tuner]


class InOrder(Update):
    """An update that comes twice has the same memory and tuners in both places."""

    def __init__(self, *updates: Update) -> None:
        self.updates = updates

    def start(self, context: Context) -> Kernel:
        kernels = [context.shared(x, lambda x=x: x.start(context)) for x in self.updates]  # type: ignore[misc]
        tuners = dict.fromkeys(tuner for kernel in kernels for tuner in kernel.tuners)
        return Kernel(in_order(*(kernel.run for kernel in kernels)), tuple(tuners))

    def describe(self) -> list[str]:
        return [line for update in self.updates for line in update.describe()]

    def walk(self) -> Iterator[Update]:
        yield self
        for update in self.updates:
            yield from update.walk()

    def stale_after(self, stale: Variables) -> Variables:
        for update in self.updates:
            stale = update.stale_after(stale)
        return stale


class Schedule(InOrder):
    """A whole draw. It refuses an order that would not keep the posterior."""

    def __init__(self, *updates: Update) -> None:
        super().__init__(*updates)
        if stale := self.stale_after(frozenset()):
            raise UnsafeSchedule(f"The draw ends before {listed(stale)} is redrawn.")


class Repeat(InOrder):
    """`times` is a number, or a rule by which warm-up chooses one. That may be zero."""

    def __init__(self, times: int | CountRule, *updates: Update) -> None:
        super().__init__(*updates)
        self.times = times

    def start(self, context: Context) -> Kernel:
        body = super().start(context)
        rule = self.times
        if isinstance(rule, int):
            return body._replace(run=repeated(np.array([rule]), body.run))
        count = context.remember(lambda: np.zeros(1, np.int64))
        tuner = context.remember(lambda: rule(context, count))
        run = repeated(context.wants_repeats, repeated(count, body.run))
        return Kernel(run, (*body.tuners, tuner))

    def describe(self) -> list[str]:
        how = (
            f"{self.times} times" if isinstance(self.times, int) else "As often as warm-up chooses"
        )
        return [f"{how}:", *indented(super().describe())]

    def stale_after(self, stale: Variables) -> Variables:
        return stale | super().stale_after(stale | super().stale_after(stale))


class Sometimes(InOrder):
    """In one draw of every `period`. Its tuners see only those."""

    def __init__(self, period: int, *updates: Update) -> None:
        super().__init__(*updates)
        self.period = period

    def start(self, context: Context) -> Kernel:
        body = super().start(context)
        turn, is_due, draws = context.remember(lambda: tuple(np.zeros((3, 1), np.int64)))
        run = in_order(Call(_next_turn, turn, self.period, is_due), repeated(is_due, body.run))
        return Kernel(run, (_WhenDue(WarmUp(body.tuners, draws), is_due),))

    def describe(self) -> list[str]:
        return [f"In one draw of {self.period}:", *indented(super().describe())]

    def stale_after(self, stale: Variables) -> Variables:
        return stale | super().stale_after(stale)


@routine
def _next_turn(turn: Ints, period: int, is_due: Ints) -> None:
    turn[0] = (turn[0] + 1) % period
    is_due[0] = turn[0] == 0


class _WhenDue(Tuner):
    """For tuners that want no features."""

    def __init__(self, body: Tuner, is_due: Ints) -> None:
        self._body = body
        self._is_due = is_due

    def update(self, draw: Draw) -> None:
        if self._is_due[0]:
            self._body.update(draw)

    def finish(self) -> None:
        self._body.finish()


class Choice(InOrder):
    """Warm-up keeps the baseline, unless the challenger does better by the factor `margin`.

    A state that `rules_out` the challenger ends the trial.
    """

    def __init__(
        self,
        baseline: Sequence[Update],
        challenger: Sequence[Update],
        margin: float,
        rules_out: Callable[[State], bool],
        head_start: int = 0,
    ) -> None:
        super().__init__(InOrder(*baseline), InOrder(*challenger))
        self.margin = margin
        self.rules_out = rules_out
        self.head_start = head_start
        self.min_warm_up = shortest_trial(head_start) if head_start else 0

    def start(self, context: Context) -> Kernel:
        ways = [way.start(context) for way in self.updates]
        tuner = context.remember(
            lambda: ChoiceTuner(np.zeros(2, np.int64), self.margin, self.head_start)
        )
        draws = context.remember(lambda: np.zeros((2, 1), np.int64))
        warm_ups = [WarmUp(way.tuners, count) for way, count in zip(ways, draws, strict=True)]
        runs = [repeated(tuner.is_chosen[k : k + 1], way.run) for k, way in enumerate(ways)]
        state = context.state
        inner = [x for x in ways[BASELINE].tuners if isinstance(x, Trial)]
        trial = Trial(tuner, warm_ups, lambda: self.rules_out(state), inner)
        return Kernel(in_order(*runs), (trial,))

    def describe(self) -> list[str]:
        baseline, challenger = (indented(way.describe()) for way in self.updates)
        return ["Either:", *baseline, "or, if warm-up finds it quicker:", *challenger]

    def stale_after(self, stale: Variables) -> Variables:
        return frozenset().union(*(way.stale_after(stale) for way in self.updates))


class Trial(Tuner):
    """Each way of a choice learns only from its own draws."""

    def __init__(
        self,
        choice: ChoiceTuner,
        ways: Sequence[Tuner],
        is_ruled_out: Callable[[], bool],
        inner: Sequence["Trial"] = (),
    ) -> None:
        """`inner` are the baseline's own trials."""
        self._inner = inner
        self._choice = choice
        self._ways = ways
        self._is_ruled_out = is_ruled_out

    @property
    def wants_features(self) -> bool:  # type: ignore[override]
        return self._choice.wants_features or self._ways[self._choice.chosen].wants_features

    @property
    def is_open(self) -> bool:
        inner = self._inner if self._choice.chosen == BASELINE else ()
        return self._choice.wants_features or any(trial.is_open for trial in inner)

    def update(self, draw: Draw) -> None:
        self._ways[self._choice.chosen].update(draw)
        self._choice.update(draw)
        if self._choice.chosen == CHALLENGER and self._is_ruled_out():
            self.retreat()

    def finish(self) -> None:
        self._choice.finish()
        self._ways[self._choice.chosen].finish()

    def retreat(self, is_frozen: bool = False) -> bool:
        """Keep to the baseline from now on. Returns whether that changes the next draw."""
        was_challenged = self._choice.chosen == CHALLENGER
        self._choice.settle(BASELINE)
        if was_challenged and is_frozen:
            self._ways[BASELINE].finish()
        return was_challenged or any([trial.retreat(is_frozen) for trial in self._inner])


def indented(lines: Sequence[str]) -> list[str]:
    return [f"  {line}" for line in lines]
