"""When a chain looks for a start, settles on a labelling, and judges whether it has rivals."""

import dataclasses
from collections.abc import Callable

import numpy as np

from pymc_discrete_hmc.model.components import Components
from pymc_discrete_hmc.model.stillness import Stillness
from pymc_discrete_hmc.starts.labelling import common_order
from pymc_discrete_hmc.starts.modes import Comparison
from pymc_discrete_hmc.starts.search import COMPARABLE, LONG, Search, choose
from pymc_discrete_hmc.starts.tries import Explorer, SearchPlan, Try, Values
from pymc_discrete_hmc.updates.context import Context

_PATIENCE = 20  # draws in which the other steps must have moved their variables
_USUAL_LENGTH = 2000
_RELABELLINGS = 25, 50, 100  # draws after the search. Later ones would spoil tuned metrics
# Before 6.3, PyMC does not say how long a chain is, so the verdict cannot wait for its end.
_EARLIEST_VERDICT, _LATEST_VERDICT = 40, 1000
_HISTORY_WORDS, _MIN_HISTORY = 2**21, 16

RIVALS = (
    "The posterior has rival modes: tries from random starts found one of comparable weight that "
    "this chain has not reached. So its draws may miss a large part of the posterior, even if "
    "R-hat is 1. Use `DiscreteHMC(continuous=True, tempering=True)` to weigh the modes."
)


@dataclasses.dataclass
class _Record:
    stillness: Stillness  # of the other steps' variables
    length: int | None  # of the chain
    start: Values | None = None  # until the search
    draws: int = 0
    searched_at: int | None = None
    is_over: bool = False
    relabels: bool = False
    candidates: list[Try] = dataclasses.field(default_factory=list)  # which may be rivals
    history: list[np.ndarray] = dataclasses.field(default_factory=list)
    period: int = 1  # of the history


class Guide:
    """It changes the chain's state only during warm-up, and never if the sites were given."""

    def __init__(
        self,
        plan: SearchPlan,
        context: Context,
        new_explorer: Callable[[], Explorer],
        length: int | None,
        crosses_modes: bool,
    ) -> None:
        """`crosses_modes` says that the chain is tempered, and needs only a start."""
        self._plan = plan
        self._context = context
        self._new_explorer = new_explorer
        self._crosses_modes = crosses_modes
        self._record = context.remember(
            lambda: _Record(Stillness(plan.borrowed, context.state), length)
        )
        self._ratios = 0
        self.variables = [
            *(m.value for m in plan.density.space.members),
            *plan.continuous,
            *plan.density.integrates,
        ]

    @property
    def is_busy(self) -> bool:
        return not self._record.is_over

    def take_ratios(self) -> int:
        """Those that tries have evaluated since the last call."""
        ratios, self._ratios = self._ratios, 0
        return ratios

    def before_draw(self, tune: bool) -> bool:
        """Returns whether it has changed the state."""
        record = self._record
        if record.is_over:
            return False
        record.draws += 1
        if record.searched_at is None:
            return self._search_if_due(tune)
        age = record.draws - record.searched_at
        self._note(age)
        has_relabelled = tune and record.relabels and age in _RELABELLINGS and self._relabel_chain()
        patience = _LATEST_VERDICT if tune or record.length else _EARLIEST_VERDICT
        if record.candidates and (record.draws == record.length or age >= patience):
            self._judge()
        if not record.candidates and not (tune and record.relabels and age < _RELABELLINGS[-1]):
            record.is_over, record.history = True, []
        return has_relabelled

    def _search_if_due(self, tune: bool) -> bool:
        """A variable that no other step moves is being held fixed, and must stay so."""
        record, state = self._record, self._context.state
        if record.start is None:
            record.start = state.to_point()
        is_given = not all(self._was_default(member.name) for member in state.space.members)
        if is_given or not tune or record.draws > _PATIENCE:
            record.is_over, record.start = True, None
        return not record.is_over and record.stillness.has_ended(state) and self._search()

    def _was_default(self, name: str) -> bool:
        start, default = self._record.start or {}, self._plan.default
        return name in default and np.allclose(
            start[name], default[name], 1e-6 * (start[name].dtype.kind == "f"), 1e-9
        )

    def _search(self) -> bool:
        record, plan, context = self._record, self._plan, self._context
        moved = [*plan.continuous, *plan.density.integrates]
        is_given = not all(self._was_default(variable.name) for variable in moved)
        assert record.start is not None
        start = context.state.to_point() | {v.name: record.start[v.name] for v in plan.continuous}
        explorer = self._new_explorer()
        explorer.load(start)
        if not explorer.is_possible():
            start = context.state.to_point()
        search = Search(explorer, context.rng, record.length or _USUAL_LENGTH)
        modes = search.modes(start, is_given)
        record.start, record.searched_at = None, record.draws
        self._ratios += explorer.ratios
        finalists = [found for mode in modes for found in mode.finalists]
        can_judge = plan.holds_all and plan.has_telling_tries
        if len(finalists) > 1 and can_judge and not self._crosses_modes:
            record.candidates = finalists
        if not modes or (is_given and any(mode.is_first for mode in modes)):
            return False
        best = (
            modes[0] if can_judge else choose(modes, context.rng)
        ).best  # it will warn of others
        explorer.load(best.end)
        record.relabels = not self._crosses_modes and bool(self._symmetric_groups())
        if record.relabels:
            for group, order in self._orders(best.history):
                explorer.relabel(group, order)
        return self._adopt(explorer)

    def _adopt(self, explorer: Explorer) -> bool:
        explorer.draw_parents()
        self._context.state.load(explorer.state.to_point())
        return True

    def _symmetric_groups(self) -> list[Components]:
        """Labels that index nothing, such as spins, mean something themselves, and are left so."""
        plan = self._plan
        ours = {*plan.continuous, *(member.value for member in plan.density.space.members)}
        return [
            group
            for group in plan.groups
            if np.unique(group.classes).size < group.count
            and ours.issuperset(group.variables)
            and (plan.density.integrates or any(group.parameters))
        ]

    def _orders(self, history: np.ndarray) -> list[tuple[Components, np.ndarray]]:
        """Only those that change something."""
        history = history.astype(np.int64)
        orders = [(group, common_order(group, history)) for group in self._symmetric_groups()]
        return [(group, order) for group, order in orders if np.any(np.diff(order) != 1)]

    def _relabel_chain(self) -> bool:
        history = self._record.history
        if not (orders := self._orders(np.array(history[len(history) // 2 :]))):
            return False
        explorer = self._new_explorer()
        explorer.load(self._context.state.to_point())
        for group, order in orders:
            explorer.relabel(group, order)
        return self._adopt(explorer)

    def _note(self, age: int) -> None:
        record, sites = self._record, self._context.state.sites
        if age % record.period == 0 or not record.history:
            record.history.append(sites.copy())
        if len(record.history) >= max(_HISTORY_WORDS // max(sites.size, 1), _MIN_HISTORY):
            del record.history[::2]
            record.period *= 2

    def _judge(self) -> None:
        """The first tries may not have settled, so rivals and the chain's own mode are weighed
        again. Only the later half of the history counts: a chain that has left a mode for good
        has not weighed it."""
        record = self._record
        candidates, record.candidates = record.candidates, []
        later = np.array(record.history[len(record.history) // 2 :])
        if len(later) < _MIN_HISTORY // 4:
            return
        comparison = Comparison(self._plan.density.space, self._plan.groups)
        if not (
            candidates := [x for x in candidates if comparison.never_reaches(later, x.history)]
        ):
            return
        explorer, own = self._new_explorer(), None
        for candidate in candidates:
            rival = explorer.extend(candidate, LONG)
            if rival and comparison.never_reaches(later, rival.history):
                own = own or explorer.run(self._context.state.to_point(), LONG)
                if own and rival.score > own.score - COMPARABLE:
                    self._context.warnings.append(RIVALS)
                    break
        self._ratios += explorer.ratios
