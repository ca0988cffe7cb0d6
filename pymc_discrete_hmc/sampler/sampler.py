"""A schedule with all that its chains share."""

import functools
import hashlib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.conditionals import Conditionals
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.sampler.caps import caps_of
from pymc_discrete_hmc.sampler.ties import TieWatch
from pymc_discrete_hmc.starts.tries import SearchPlan
from pymc_discrete_hmc.tempering.update import TEMPERING_STATISTICS, Tempering
from pymc_discrete_hmc.tuning import costs
from pymc_discrete_hmc.updates.nuts import NUTS_STATISTICS, Nuts
from pymc_discrete_hmc.updates.schedule import Schedule


def _no_features(state: State) -> Floats:
    return np.zeros(0)


class Sampler:
    """It never changes, and any number of `Chain`s may run it at once.

    The model's log density is `density` plus that of `conditionals`, the law of the variables
    that it integrates out. `written` is the model itself, to which audits hold that sum.
    """

    def __init__(
        self,
        prepared: PreparedModel,
        schedule: Schedule,
        statistics: Mapping[str, Any],
        density: CompiledDensity,
        conditionals: Conditionals | None = None,
        features: Callable[[State], Floats] = _no_features,
        records_probabilities: bool = False,
        search: SearchPlan | None = None,
    ) -> None:
        """`statistics` has the type of each number that a draw reports. `features` gives a few
        statistics of a state, by which warm-up sees how quickly the chain moves."""
        self.space = prepared.space
        self.schedule = schedule
        self.density = density
        self.conditionals = conditionals
        self.features = features
        self.search = search
        self.records_probabilities = records_probabilities
        self.written = prepared.written if conditionals else density.reference
        self.ties = TieWatch(prepared.model, prepared.space, prepared.point)
        self.caps = list(caps_of(prepared))
        updates = list(schedule.walk())
        self.has_nuts = any(isinstance(update, Nuts) for update in updates)
        self.is_tempered = any(isinstance(update, Tempering) for update in updates)
        self.statistics = {
            **statistics,
            **(NUTS_STATISTICS if self.has_nuts else {}),
            **(TEMPERING_STATISTICS if self.is_tempered else {}),
        }
        changed = set(prepared.sampled).union(*(x.moves | x.redraws for x in updates))
        self.variables = [v for v in prepared.model.value_vars if v in changed]
        self.min_warm_up = max(update.min_warm_up for update in updates)
        self.borrowed_parents = borrowed_parents(prepared, conditionals)
        has_others = has_other_steps(prepared, density, self.borrowed_parents)
        self.overhead = costs.draw_overhead(has_others)
        # NUTS that is tuned for the posterior may never get there from a far start.
        holds_all = bool(prepared.owned) and not has_others
        self.keeps_private_draws = holds_all or self.is_tempered
        self.may_freeze_early = not (has_others or self.is_tempered)
        self._others = prepared.others

    def new_state(self) -> State:
        return State(self.space, self._others)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A saved chain fits only a sampler that has the same one."""
        package = sorted(Path(__file__).parents[1].rglob("*.py"))
        layouts = [update.layout() for update in self.schedule.walk()]
        parts = [*map(Path.read_bytes, package), *(x.tobytes() for x in self.space.sites)]
        return hashlib.sha256(b"".join([*parts, repr(layouts).encode()])).hexdigest()


def borrowed_parents(prepared: PreparedModel, conditionals: Conditionals | None) -> list[Variable]:
    """Those that are collapsed, although PyMC gives them another step."""
    return [v for v in conditionals.extras if v not in prepared.owned] if conditionals else []


def has_other_steps(
    prepared: PreparedModel, density: CompiledDensity, borrowed: Collection[Variable] = ()
) -> bool:
    ours = {*prepared.sampled, *prepared.owned, *density.integrates}.difference(borrowed)
    return not ours.issuperset(prepared.model.value_vars)
