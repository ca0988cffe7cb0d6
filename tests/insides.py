"""The one way in which tests and benchmarks look inside a step, or give it a schedule."""

from pymc_discrete_hmc import DiscreteHMC
from pymc_discrete_hmc.dynamics.arrays import ScanSettings
from pymc_discrete_hmc.ratios.target import Target
from pymc_discrete_hmc.sampler.alternation import alternation
from pymc_discrete_hmc.tuning.directions import DirectionTuner
from pymc_discrete_hmc.updates.conjugate import DrawParents, OverrelaxParents
from pymc_discrete_hmc.updates.independent import IndependentSweep
from pymc_discrete_hmc.updates.scan import LocalSweep, Scan
from pymc_discrete_hmc.updates.schedule import Repeat, Schedule


def scheduled(make, *arguments, **options):
    """A `DiscreteHMC` whose schedule is `make(parts)`."""

    class Scheduled(DiscreteHMC):
        _choose_schedule = staticmethod(make)

    Scheduled.__name__ = "DiscreteHMC"  # warnings start with it, and tests look for that
    return Scheduled(*arguments, **options)


def scanning(*arguments, **options):
    """A `DiscreteHMC` that sums nothing out, so that a model small enough to enumerate still
    tests the ratios and the scan."""
    return scheduled(lambda parts: Schedule(*alternation(parts)), *arguments, **options)


def in_rounds(parts):
    """The way that warm-up chooses only for a large model."""
    given, conditionals = parts.given_parents, parts.collapse.conditionals
    between = [OverrelaxParents(conditionals)] if conditionals else []
    is_independent = given.is_independent
    sweep = IndependentSweep(given) if is_independent else LocalSweep(Scan(given, parts.landmarks))
    draws = [DrawParents(conditionals)] if conditionals else []
    return Schedule(Repeat(5, sweep, *between), sweep, *draws)


def sampler_of(step):
    return step._sampler


def chain_of(step):
    return step._chain


def design_of(step):
    """Of one of the paper's steps."""
    return step._design


def target_of(step):
    """A new one, conditioned on the start's other variables."""
    density = sampler_of(step).density
    target = Target(density.blueprint)
    target.condition_on(list(density.graph.others.values()))
    return target


def remembered(step, kind):
    """The first thing of this kind in the memory of the step's chain, or in an entry of that."""
    for entry in chain_of(step).context.memory:
        for found in (entry, *getattr(entry, "__dict__", {}).values()):
            if isinstance(found, kind):
                return found
    raise LookupError(kind)


def scan_settings(step):
    return remembered(step, ScanSettings)


def tuned_sweeps(step):
    return remembered(step, DirectionTuner).sweeps
