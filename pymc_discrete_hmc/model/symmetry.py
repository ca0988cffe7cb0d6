"""Which labels can trade places without changing the density."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.model.components import Components, exchange
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.model.ownership import Survey
from pymc_discrete_hmc.model.state import State
from pymc_discrete_hmc.native.buffer import Floats, Ints

_FEW_CLASSES = 6  # with more labels, each is compared only with the one before
_STATES = 3
# The size of each disturbance of the start, and whether its sites are kept, as constraints may ask.
_TRIES = (
    *((spread, False) for spread in (0.5, 1.0, 2.0, 0.5, 0.1)),
    *((spread, True) for spread in (1.0, 0.5, 0.1, 0.01)),
)
_FAR = 30.0, 1e4  # wide priors and bounds tell labels apart only far from the start


class SymmetryJudge:
    """Compares the density before and after a relabelling, at a few possible states."""

    def __init__(self, survey: Survey, density: CompiledDensity, components: Components) -> None:
        self._survey = survey
        self._density = density
        self._rounding = 1e-11 if density.reference.precision < 1e-5 else 1e-6
        rng = np.random.default_rng(1)
        near = list(
            itertools.islice(filter(self._is_possible, self._near(components, rng)), _STATES)
        )
        far = [self._far(state, spread, rng) for state in near[:1] for spread in _FAR]
        self._states = [(x, self._terms(x)) for x in [*near, *filter(self._is_possible, far)]]
        self._sizes = [
            np.bincount(components.labels_in(x.sites), minlength=components.count) for x in near
        ]

    def _near(self, components: Components, rng: Generator) -> Iterator[State]:
        count = components.count
        for turn, (spread, keeps_sites) in enumerate(_TRIES):
            state = self._survey.generic_state(spread, rng, keeps_sites)
            if not keeps_sites:
                ends = np.cumsum(np.roll(np.arange(count, 0, -1), turn))  # so that sizes differ
                places = rng.permutation(np.linspace(0, ends[-1], components.sites.size, False))
                labels = ends.searchsorted(places, "right")
                state.sites[components.sites] = components.lower + labels
            elif self._density.possible_sites is not None:
                state.sites[:] = self._density.possible_sites
            yield state

    def _far(self, near: State, spread: float, rng: Generator) -> State:
        """Transformed variables stay, since they would overflow."""
        state = self._copy(near)
        for variable, transform in self._survey.transforms.items():
            values = state.values[variable]
            if transform is None and values.dtype.kind == "f":
                values[...] = values + spread * rng.standard_normal(values.shape)
        return state

    def _copy(self, state: State) -> State:
        copy = State(state.space, {v: state.values[v] for v in self._survey.prepared.others})
        copy.sites[:] = state.sites
        return copy

    def _terms(self, state: State) -> Floats:
        others = [state.values[v] for v in self._density.graph.others]
        return np.concatenate(self._density.reference(state.sites, others).terms)

    def _is_possible(self, state: State) -> bool:
        return math.isfinite(self._terms(state).sum())

    def _keeps_density(self, components: Components, order: Ints) -> bool:
        """Only terms that change can round otherwise. A large likelihood must not hide a prior."""
        for state, before in self._states:
            moved = self._copy(state)
            components.relabel(moved, order)
            after = self._terms(moved)
            if after.shape != before.shape:  # it has raised an error
                return False
            changed = after != before
            tolerance = self._rounding * (10 + abs(before[changed]).sum())
            if not abs((after - before)[changed].sum()) <= tolerance:
                return False
        return bool(self._states)

    def is_symmetric(self, components: Components) -> bool:
        """One exchange and one cycle generate every permutation."""
        count = components.count
        orders = [np.roll(np.arange(count), 1), exchange(count, 0, 1)][: count - 1]
        return all(self._keeps_density(components, order) for order in orders)

    def classes(self, components: Components) -> Ints:
        count = components.count
        classes = np.arange(count)
        for label in range(1, count):
            earlier = np.unique(classes[:label]) if count <= _FEW_CLASSES else [classes[label - 1]]
            for other in earlier:
                # Two labels of one size may trade places in a model that is not symmetric in them.
                is_telling = any(sizes[label] != sizes[other] for sizes in self._sizes)
                if is_telling and self._keeps_density(components, exchange(count, label, other)):
                    classes[label] = other
                    break
        return np.unique(classes, return_inverse=True)[1]
