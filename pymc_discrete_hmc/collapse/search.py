"""Choosing which parents to collapse, and saying why the others stay."""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_discrete_hmc.collapse.agreement import check_ties
from pymc_discrete_hmc.collapse.block import Block, NoMatch
from pymc_discrete_hmc.collapse.checks import check_block, check_together
from pymc_discrete_hmc.collapse.conditionals import Conditionals
from pymc_discrete_hmc.collapse.dirichlet import match_beta, match_dirichlet
from pymc_discrete_hmc.collapse.gamma import match_gamma
from pymc_discrete_hmc.collapse.multinormal import match_multinormal
from pymc_discrete_hmc.collapse.normal import match_normal, match_normal_gamma
from pymc_discrete_hmc.collapse.regression import match_regression
from pymc_discrete_hmc.collapse.result import Collapse, marginal_terms
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.terms import NamedTerms

# Each gives None for a law that is not its kind. For one parent, the first match that holds wins.
FAMILIES: list[Callable[[ModelView, Factor], Block | None]] = [
    match_regression,
    match_multinormal,
    match_normal_gamma,
    match_normal,
    match_dirichlet,
    match_beta,
    match_gamma,
]

_NO_FAMILY = (
    "its prior is not conjugate. Those that can be are Normal, MvNormal, Dirichlet, Beta, "
    "Uniform(0, 1), Gamma, InverseGamma and Exponential, without truncation"
)


def find_collapse(prepared: PreparedModel) -> Collapse:
    """Integrate out the conjugate parents that are tied to the sampled variables.

    The start need not be a possible state. Live data stay inputs of the terms.
    """
    written, live_data = prepared.terms, prepared.findings.live_data
    try:
        with np.errstate(all="ignore"):
            view = ModelView(
                prepared.model, written.graphs, prepared.sampled, prepared.point, live_data
            )
            blocks, notes = _search(view)
            if not blocks:
                return Collapse(written, notes, view=view)
            conditionals = Conditionals(view, blocks)
            names, graphs = zip(*marginal_terms(view, blocks), strict=True)
            children = [[child.law.name for child in block.children] for block in blocks]
            marginal = NamedTerms(names, graphs, conditionals.values, children)
            has_selection = any(block.is_selection for block in blocks)
            return Collapse(marginal, notes, conditionals, has_selection, view)
    except Exception as error:  # the model as written is always right
        return Collapse(written, [f"Nothing is collapsed: {_unforeseen(error)}."])


def _search(view: ModelView) -> tuple[list[Block], list[str]]:
    free = [x for x in view.law_of.values() if np.dtype(x.value.type.dtype).kind == "f"]
    blocks: list[Block] = []
    reasons: dict[str, str] = {}
    for law in sorted(free, key=lambda law: _priority(view, law)):
        if not any(law is prior for block in blocks for prior in block.priors):
            found = _match(view, law, blocks)
            if isinstance(found, Block):
                blocks.append(found)
            else:
                reasons[law.name] = found
    while blocks and (reason := _failure(lambda: check_together(view, blocks))):
        reasons.update({law.name: reason for law in blocks.pop().priors})
    collapsed = {law.name for block in blocks for law in block.priors}
    notes = list(map(_describe, blocks))
    notes += [
        f"{x.name!r} is not collapsed: {reasons[x.name]}." for x in free if x.name not in collapsed
    ]
    return blocks, notes


def _priority(view: ModelView, law: Factor) -> tuple[bool, int]:
    """Where only one of two can go, it is the mean before the scale, and then the larger."""
    return not isinstance(law.op, NormalRV | MvNormalRV), -view.facts.size(law.outcome)


def _match(view: ModelView, law: Factor, chosen: Sequence[Block]) -> Block | str:
    """A block for the law, or why there is none."""
    reasons = []
    for family in FAMILIES:
        try:
            if (block := family(view, law)) is not None:
                _check_structure(view, block, chosen)
                check_ties(view, block)
                check_block(view, block)
                return block
        except NoMatch as refusal:
            reasons.append(str(refusal))
        except Exception as error:
            reasons.append(_unforeseen(error))
    return reasons[0] if reasons else _NO_FAMILY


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
            raise NoMatch(
                f"it is not conjugate once {other.priors[0].name!r} is collapsed, which gains "
                f"more{cure}"
            )
    if not any(map(view.facts.is_dependent, block.terms)):
        raise NoMatch("no term ties it to the sampled variables, so nothing would be gained")


def _failure(check: Callable[[], None]) -> str | None:
    try:
        check()
    except Exception as error:
        return str(error) if isinstance(error, NoMatch) else _unforeseen(error)
    return None


def _unforeseen(error: Exception) -> str:
    return f"the graph was not understood ({type(error).__name__}: {error}".splitlines()[0] + ")"


def _describe(block: Block) -> str:
    parents = ", ".join(repr(law.name) for law in block.priors)
    children = ", ".join(repr(child.law.name) for child in block.children)
    return f"Collapsed, and drawn exactly: {parents} ({block.family}, behind {children})."
