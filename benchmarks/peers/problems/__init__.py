"""The problems: seeded data, the model as a PyMC user writes it, and what is judged of a trace."""

from collections.abc import Callable

from benchmarks.peers.problems import ecology, mixtures, selection, structures
from benchmarks.peers.problems.problem import Arrays, Problem

__all__ = ["PROBLEMS", "Arrays", "Problem"]

PROBLEMS: dict[str, Callable[[], Problem]] = {
    build.__name__: build
    for build in (
        mixtures.easy_mixture,
        mixtures.overlapping_mixture,
        mixtures.ordered_mixture,
        mixtures.close_mixture,
        mixtures.lkj_mixture,
        selection.sparse_selection,
        selection.correlated_selection,
        selection.g_prior_selection,
        selection.logistic_selection,
        selection.poisson_selection,
        structures.lda,
        structures.block_model,
        structures.ising,
        structures.hidden_markov,
        ecology.occupancy,
        ecology.multispecies_occupancy,
        ecology.n_mixture,
        ecology.recapture,
        structures.ranking,
    )
}
