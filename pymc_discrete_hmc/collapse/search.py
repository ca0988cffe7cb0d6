"""Choosing which parents to collapse, and saying why the others stay."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_discrete_hmc.collapse.agreement import check_ties
from pymc_discrete_hmc.collapse.arithmetic import with_switches
from pymc_discrete_hmc.collapse.block import Block, NoMatch
from pymc_discrete_hmc.collapse.checks import check_block, check_together
from pymc_discrete_hmc.collapse.conditionals import Conditionals
from pymc_discrete_hmc.collapse.coordinates import REAL
from pymc_discrete_hmc.collapse.dirichlet import match_beta, match_dirichlet
from pymc_discrete_hmc.collapse.gamma import GammaPrior, match_gamma
from pymc_discrete_hmc.collapse.joint import match_joint
from pymc_discrete_hmc.collapse.multinormal import match_multinormal
from pymc_discrete_hmc.collapse.normal import match_normal, match_normal_gamma
from pymc_discrete_hmc.collapse.regression import match_regression
from pymc_discrete_hmc.collapse.result import Collapse, marginal_terms
from pymc_discrete_hmc.collapse.scaled_regression import match_scaled_regression
from pymc_discrete_hmc.collapse.sticks import match_breaks, match_stick_weights
from pymc_discrete_hmc.collapse.transitions import match_transitions
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.terms import NamedTerms

Family = Callable[[ModelView, Factor], Block | None]

# Each gives None for a law that is not its kind. For one parent, the first match that holds wins.
FAMILIES: list[Family] = [
    match_regression,
    match_multinormal,
    match_normal_gamma,
    match_normal,
    match_dirichlet,
    match_beta,
    match_gamma,
]
# A parent that only these collapse does not join `step.vars`. New families belong here.
EXTRA_FAMILIES: list[Family] = [
    match_joint,
    match_transitions,
    match_scaled_regression,
    match_stick_weights,
    match_breaks,
]

_LEAST_SHAPE = 0.1  # of a Gamma law, whose draws are then below 1e-130 once in 1e13 times

_NO_FAMILY = (
    "its prior is not conjugate. Those that can be are Normal, MvNormal, Dirichlet, Beta, "
    "Uniform(0, 1), Gamma, InverseGamma and Exponential, without truncation"
)


class _Clash(NoMatch):
    """The block is conjugate given the parents of another."""


def find_collapse(prepared: PreparedModel, with_extras: bool = True) -> Collapse:
    """Integrate out the conjugate parents that are tied to the sampled variables.

    The start need not be a possible state. Live data stay inputs of the terms.
    """
    written, live_data = prepared.terms, prepared.findings.live_data
    try:
        with np.errstate(all="ignore"):
            view = ModelView(
                prepared.model, written.graphs, prepared.sampled, prepared.point, live_data
            )
            search = _Search(view)
            if with_extras:
                search.add_extras()
            return _assembled(search, written)
    except Exception as error:  # the model as written is always right
        return Collapse(written, [f"Nothing is collapsed: {_unforeseen(error)}."])


class _Search:
    """What its first round collapses joins `step.vars`, and so must be alike in every release.

    The second round only adds to that. Its parents are the extras.
    """

    def __init__(self, view: ModelView) -> None:
        self.view = view
        self.free = [x for x in view.law_of.values() if np.dtype(x.value.type.dtype).kind == "f"]
        self.blocks: list[Block] = []
        self.reasons: dict[str, str] = {}
        self._clashing: list[Block] = []
        for law in self._remaining(view):
            self.reasons[law.name] = self._add(view, law, FAMILIES, False) or _NO_FAMILY
        while self.blocks and (reason := _failure(lambda: check_together(view, self.blocks))):
            self.reasons.update({law.name: reason for law in self.blocks.pop().priors})
        self._claimable = _names(self.blocks)

    def add_extras(self) -> None:
        if not any(self._remaining(self.view)):
            return
        view, first = self.view.respelled(_respelled), self.blocks
        for law in self._remaining(view):
            self._add(view, law, FAMILIES, True)
            if law.name not in _names(self.blocks):
                reason = self._add(view, law, EXTRA_FAMILIES, True)
                self.reasons[law.name] = reason or self.reasons.get(law.name, _NO_FAMILY)
        if self.extras and (reason := _failure(lambda: check_together(view, self.blocks))):
            self.reasons.update({law.name: reason for law in self.extras})
            self.blocks = first

    @property
    def extras(self) -> list[Factor]:
        return [x for block in self.blocks for x in block.priors if x.name not in self._claimable]

    def only_drawn(self) -> list[Block]:
        """The blocks that cannot be integrated out beside the others, but can be drawn."""
        drawn: list[Block] = []
        for block in sorted(reversed(self._clashing), key=lambda block: -len(block.priors)):
            is_free = _names([block]).isdisjoint(_names([*self.blocks, *drawn]))
            if is_free and _stays_in_range(self.view, block):
                check = functools.partial(_check_alone, self.view, block)
                drawn += [] if _failure(check) else [block]
        return drawn

    def notes(self) -> list[str]:
        collapsed = _names(self.blocks)
        left = [law.name for law in self.free if law.name not in collapsed]
        notes = list(map(_describe, self.blocks))
        return notes + [f"{name!r} is not collapsed: {self.reasons[name]}." for name in left]

    def _remaining(self, view: ModelView) -> Iterator[Factor]:
        """Each law that is in no block when its turn comes."""
        for law in sorted(self.free, key=lambda law: _priority(view, law)):
            if law.name not in _names(self.blocks):
                yield view.law_of[law.outcome]

    def _add(
        self, view: ModelView, law: Factor, families: Sequence[Family], may_replace: bool
    ) -> str | None:
        """Take the first block that holds, or else return the first reason against one.

        With `may_replace`, it takes the place of blocks whose parents are all among its own.
        """
        reasons = []
        for family in families:
            try:
                if (block := family(view, law)) is None:
                    continue
                kept = [x for x in self.blocks if not (may_replace and _covers(block, x))]
                _check_structure(view, block, kept)
                _check_alone(view, block)
                self.blocks = [*kept, block]
                return None
            except NoMatch as refusal:
                reasons.append(str(refusal))
                if isinstance(refusal, _Clash) and block:
                    self._clashing.append(block)
            except Exception as error:
                reasons.append(_unforeseen(error))
        return reasons[0] if reasons else None


def _assembled(search: _Search, written: NamedTerms) -> Collapse:
    view, blocks = search.view, search.blocks
    if not blocks:
        return Collapse(written, search.notes(), view=view)
    drawn = search.only_drawn()
    notes = search.notes() + [_describe(x, "Drawn exactly, given the rest") for x in drawn]
    conditionals = Conditionals(view, blocks, [law.value for law in search.extras])
    names, graphs = zip(*marginal_terms(view, blocks), strict=True)
    children = [[child.law.name for child in block.children] for block in blocks]
    marginal = NamedTerms(names, graphs, conditionals.values, children)
    has_selection = any(block.is_selection for block in blocks)
    draws = [Conditionals(view, [block]) for block in drawn]
    return Collapse(marginal, notes, conditionals, has_selection, view, draws)


def _respelled(view: ModelView, law: Factor) -> Factor:
    try:
        return with_switches(view, law)
    except Exception:  # it must not cost the first round its blocks
        return law


def _names(blocks: Sequence[Block]) -> set[str]:
    return {law.name for block in blocks for law in block.priors}


def _covers(block: Block, other: Block) -> bool:
    """A selection gives way only to another, since no other block is as quick for many columns."""
    return _names([other]) < _names([block]) and block.is_selection >= other.is_selection


def _priority(view: ModelView, law: Factor) -> tuple[bool, int]:
    """Where only one of two can go, it is the mean before the scale, and then the larger."""
    return not isinstance(law.op, NormalRV | MvNormalRV), -view.facts.size(law.outcome)


def _check_structure(view: ModelView, block: Block, chosen: Sequence[Block]) -> None:
    """Blocks go together only if none is written in terms of a parent of any of them."""
    own = [law.outcome for law in block.priors]
    if mentioned(block.graphs, own):
        raise NoMatch("it enters one law in two ways")
    for other in chosen:
        theirs = [law.outcome for law in other.priors]
        if (
            set(own) & set(theirs)
            or mentioned(block.graphs, theirs)
            or mentioned(other.graphs, own)
        ):
            cure = ""
            if block.family == "Gamma" and other.family == "Normal mean":
                cure = ". Both go if the means' prior variance is a multiple of the data's"
            raise _Clash(
                f"it is not conjugate once {other.priors[0].name!r} is collapsed, which gains "
                f"more{cure}"
            )
    if not any(map(view.facts.is_dependent, block.terms)):
        raise NoMatch("no term ties it to the sampled variables, so nothing would be gained")


def _stays_in_range(view: ModelView, block: Block) -> bool:
    """A parent that is only drawn stays in the marginal, which its underflow would ruin."""
    if block.family != "Gamma":
        return all(parent.coordinates is REAL for parent in block.parents)
    shapes = block.arguments[0], GammaPrior.of(view, block.priors[0]).shape  # posterior and prior
    return any(x in view.facts and np.all(view.facts[x] >= _LEAST_SHAPE) for x in shapes)


def _check_alone(view: ModelView, block: Block) -> None:
    check_ties(view, block)
    check_block(view, block)


def _failure(check: Callable[[], None]) -> str | None:
    try:
        check()
    except Exception as error:
        return str(error) if isinstance(error, NoMatch) else _unforeseen(error)
    return None


def _unforeseen(error: Exception) -> str:
    return f"the graph was not understood ({type(error).__name__}: {error}".splitlines()[0] + ")"


def _describe(block: Block, heading: str = "Collapsed, and drawn exactly") -> str:
    parents = ", ".join(repr(law.name) for law in block.priors)
    children = ", ".join(repr(child.law.name) for child in block.children)
    return f"{heading}: {parents} ({block.family}, behind {children})."
