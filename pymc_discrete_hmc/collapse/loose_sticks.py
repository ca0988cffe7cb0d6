"""Breaks of a stick that are only nearly conjugate, as when its pieces are scaled to a sum of 1.

Their conjugate law is only a proposal. So nothing is proved, and one trial finds them.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.basic import BetaRV, CategoricalRV

from pymc_discrete_hmc.collapse.block import Block, NoMatch, as_parent
from pymc_discrete_hmc.collapse.conditionals import Conditionals
from pymc_discrete_hmc.collapse.coordinates import LOG_ODDS
from pymc_discrete_hmc.collapse.statistics import Tally
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.dynamics.conditionals.simplex import beta
from pymc_discrete_hmc.model.graphs import flat, mentioned
from pymc_discrete_hmc.ratios.graph.evaluate import Program


class LooseSticks(NamedTuple):
    labels: Variable
    proposal: Conditionals


def find_loose_sticks(view: ModelView, law: Factor) -> LooseSticks | None:
    is_plain = isinstance(law.op, BetaRV) and law.transform is not None
    if not (is_plain and law.value.ndim == 1 and law.value.dtype == "float64"):
        return None
    users = [x for x in view.users(law) if isinstance(x.op, CategoricalRV) and x.value is not None]
    try:
        if len(users) == 1 and _breaks_a_stick(view, law.outcome, users[0].parameters[-1]):
            return LooseSticks(users[0].value, Conditionals(view, [_block(view, law, users[0])]))
    except NoMatch:
        pass
    return None


def _breaks_a_stick(view: ModelView, breaks: Variable, weights: Variable) -> bool:
    facts, size = view.facts, view.facts.size(breaks)
    symbols = [*(x.outcome for x in view.law_of.values()), *view.inputs]
    if mentioned([weights], symbols) != [breaks] or facts.size(weights) not in (size, size + 1):
        return False
    v = np.random.default_rng(0).uniform(0.05, 0.2, size).astype(breaks.dtype)
    found = np.ravel(Program([breaks], [weights], facts)(v)[0])[: size - 1]
    pieces = (v * np.cumprod(np.r_[1, 1 - v[:-1]]))[: size - 1]
    return size > 2 and np.allclose(found * pieces[0], pieces * found[0], 1e-4, 1e-12)


def _block(view: ModelView, law: Factor, child: Factor) -> Block:
    facts, parent = view.facts, as_parent(view, law, LOG_ODDS)
    (size,), labels = parent.shape, facts.size(child.parameters[-1])
    counts = Tally(facts, facts.shape(child.outcome), child.outcome, labels)()
    later = pt.cumsum(counts[::-1])[::-1] - counts
    a, b = (flat(x, parent.shape, facts) for x in law.parameters)
    posterior = pt.stack([b + later[:size], a + counts[:size]], axis=1)
    return Block("stick-breaking", [law], [parent], [], [], beta, [posterior], 2)
