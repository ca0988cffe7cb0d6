"""The updates of variable selection whose coefficients cannot be collapsed."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.block import NoMatch
from pymc_discrete_hmc.collapse.predictor import Coefficients, Predictor, find_predictor
from pymc_discrete_hmc.gradients.circuit.circuit import TooLarge
from pymc_discrete_hmc.gradients.lowering.lowering import NoCircuit
from pymc_discrete_hmc.model.density import CompiledDensity, DensityFailure
from pymc_discrete_hmc.model.graphs import constant, mentioned
from pymc_discrete_hmc.model.terms import NamedTerms
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.check import Reference
from pymc_discrete_hmc.sampler.alternation import (
    draws_given_the_rest,
    site_updates,
    slices_and_parents,
    sweep_cost,
)
from pymc_discrete_hmc.sampler.parts import Parts
from pymc_discrete_hmc.tuning import costs
from pymc_discrete_hmc.tuning.rounds import RoundTuner
from pymc_discrete_hmc.updates.borrowed import Borrowed
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.nuts import Nuts
from pymc_discrete_hmc.updates.predictor import CompiledPredictor
from pymc_discrete_hmc.updates.schedule import Repeat, Sometimes
from pymc_discrete_hmc.updates.screened_flips import ScreenedFlips
from pymc_discrete_hmc.updates.smooth import SmoothDensity
from pymc_discrete_hmc.updates.update import Update
from pymc_discrete_hmc.updates.whitened import Whitened

_LONGEST_PERIOD = 16  # of the scan
_SCAN_SHARE = 0.25  # of PyMC's own work on a draw


class Selection:
    """`is_whole` says that its updates are all that the model needs. Else they are extra moves."""

    def __init__(self, parts: Parts, found: Predictor, flips: ScreenedFlips) -> None:
        self._parts = parts
        self._found = found
        self._flips = flips
        prepared, smooth = parts.prepared, set(parts.uncollapsed)
        has_all_sites = len(found.indicators) == len(prepared.sampled)
        self.is_whole = has_all_sites and smooth.issuperset(found.values) and not parts.rough

    def updates(self) -> list[Update]:
        parts, moves = self._parts, [self._flips, *self._parts.parent_draws()]
        if not parts.prepared.owned:
            return [Borrowed(self._found.values, *moves)]
        if not self.is_whole:
            return moves
        density = Whitened(self._without_unused(), self._flips.compiled)
        moves += [*draws_given_the_rest(parts), Nuts(density, parts.options.nuts)]
        return [*self._scan(), Repeat(_rounds, *moves), *moves]

    def _scan(self) -> list[Update]:
        """It is never given up, since it needs no stand-in. Only it knows the probabilities."""
        parts = self._parts
        updates = [*site_updates(parts, parts.density, is_brief=True), *slices_and_parents(parts)]
        budget = _SCAN_SHARE * (costs.TRACE + costs.draw_overhead(parts.has_other_steps))
        period = int(min(sweep_cost(parts.density) / budget, _LONGEST_PERIOD))
        if period < 2 or parts.options.record_probabilities:
            return updates
        return [Sometimes(period, *updates)]

    def _without_unused(self) -> SmoothDensity:
        gradients = self._parts.gradients
        gradients.share(self._flips.compiled.columns)
        if density := self._without_unused_priors():
            gradients = gradients.of_other(density)
            gradients.share(self._flips.compiled.columns)
        return gradients.given_sites(self._parts.uncollapsed)

    def _without_unused_priors(self) -> Reference | None:
        """They integrate to 1. None if that changes nothing, as NUTS moves no parameter of them."""
        parts, prepared = self._parts, self._parts.prepared
        shared = [v for v in parts.uncollapsed if v not in self._found.values]
        gated = [x for x in self._found.coefficients if x.is_unused.any()]
        if not (held := [x for x in gated if mentioned([x.law.term], shared)]):
            return None
        terms = dict(zip(prepared.terms.names, prepared.terms.graphs, strict=True))
        for x in held:
            term = terms[x.law.name].flatten()  # it must still rule out a negative scale
            terms[x.law.name] = pt.switch(_is_unused(x, parts) & (term > -np.inf), 0.0, term)
        return Reference(prepared.graph_of(NamedTerms(list(terms), list(terms.values()))))


def _rounds(context: Context, extra: Ints) -> RoundTuner:
    return RoundTuner(extra)


def _is_unused(coefficients: Coefficients, parts: Parts) -> Variable:
    """For each element of the flattened variable."""
    order = np.argsort(coefficients.cells)
    sites = pt.concatenate([member.value.flatten() for member in parts.prepared.space.members])
    levels = sites[constant(np.maximum(coefficients.sites[order], 0))]
    off, on = map(constant, coefficients.is_unused[:, order])
    return pt.switch(levels, on, off)


def selection(parts: Parts) -> Selection | None:
    """None for any other model. A near miss leaves a note for `explain`."""
    view, prepared = parts.collapse.view, parts.prepared
    if not (view and parts.options.is_default) or parts.collapse.has_selection or parts.sliced:
        return None
    if prepared.findings.gradient_failure or parts.density.failure:
        return None
    movable = parts.uncollapsed if prepared.owned else parts.borrowable
    try:
        if not (found := find_predictor(view, movable)):
            return None
        compiled = CompiledPredictor(found, view, prepared)
        return Selection(parts, found, ScreenedFlips(compiled, _prior(parts, compiled)))
    except (NoMatch, NoCircuit, TooLarge) as miss:
        note = f"Flips are not screened by a Gaussian regression, because {miss}."
    except DensityFailure as failure:
        note = f"Screened flips are not used, because {failure}. Please report this model."
        parts.warnings.append(note)
    except Exception as error:  # a graph that is not understood costs only speed
        note = f"Flips are not screened, because the graph is not understood ({error!r})."
    parts.collapse.notes.append(note)
    return None


def _prior(parts: Parts, compiled: CompiledPredictor) -> CompiledDensity:
    """The indicators' other terms. Their parents stay collapsed, unless the predictor reads one."""
    prepared, collapse = parts.prepared, parts.collapse
    needs_parents = mentioned(compiled.written.density.terms, collapse.values)
    terms = prepared.terms if needs_parents else collapse.marginal
    pairs = zip(terms.names, terms.graphs, strict=True)
    kept = [
        x for x in pairs if x[0] not in compiled.names and mentioned(x[1:], compiled.indicators)
    ]
    names, graphs = zip(*kept, strict=True)
    return prepared.compile(NamedTerms(names, graphs, terms.integrated))
