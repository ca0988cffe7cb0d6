"""Exact, compiled Hamiltonian sampling of discrete variables in PyMC."""

from pymc_discrete_hmc.distributions.g_prior import GPriorRegression, draw_g_prior_parameters
from pymc_discrete_hmc.distributions.mallows import Mallows
from pymc_discrete_hmc.distributions.orderings import Permutation, PlackettLuce
from pymc_discrete_hmc.distributions.ranks import to_orderings, to_ranks
from pymc_discrete_hmc.distributions.restaurant import ChineseRestaurant
from pymc_discrete_hmc.likelihood.compute import compute_log_likelihood
from pymc_discrete_hmc.steps.discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.steps.event_driven import EventDrivenDiscreteHMC
from pymc_discrete_hmc.steps.unadjusted import UnadjustedDiscreteHMC
from pymc_discrete_hmc.summaries.diagnosis import diagnose
from pymc_discrete_hmc.summaries.diagnostics import discrete_summary
from pymc_discrete_hmc.summaries.evidence import log_evidence
from pymc_discrete_hmc.summaries.mixtures import (
    cluster_count_probabilities,
    coclustering,
    membership_probabilities,
    mixture_diagnostics,
)
from pymc_discrete_hmc.summaries.partitions import point_partition
from pymc_discrete_hmc.summaries.plots import (
    plot_coclustering,
    plot_inclusion,
    plot_mixture_density,
    plot_models,
    plot_ranks,
)
from pymc_discrete_hmc.summaries.predictors import averaged_predictions, credible_sets
from pymc_discrete_hmc.summaries.rankings import (
    consensus_ordering,
    rank_probabilities,
    rank_summary,
    top_k_probabilities,
)
from pymc_discrete_hmc.summaries.relabelling import relabel
from pymc_discrete_hmc.summaries.selection import (
    inclusion_probabilities,
    inclusion_summary,
    median_model,
    model_size_probabilities,
    top_models,
)

__all__ = [
    "ChineseRestaurant",
    "DiscreteHMC",
    "EventDrivenDiscreteHMC",
    "GPriorRegression",
    "Mallows",
    "Permutation",
    "PlackettLuce",
    "UnadjustedDiscreteHMC",
    "averaged_predictions",
    "cluster_count_probabilities",
    "coclustering",
    "compute_log_likelihood",
    "consensus_ordering",
    "credible_sets",
    "diagnose",
    "discrete_summary",
    "draw_g_prior_parameters",
    "inclusion_probabilities",
    "inclusion_summary",
    "log_evidence",
    "median_model",
    "membership_probabilities",
    "mixture_diagnostics",
    "model_size_probabilities",
    "plot_coclustering",
    "plot_inclusion",
    "plot_mixture_density",
    "plot_models",
    "plot_ranks",
    "point_partition",
    "rank_probabilities",
    "rank_summary",
    "relabel",
    "to_orderings",
    "to_ranks",
    "top_k_probabilities",
    "top_models",
]
