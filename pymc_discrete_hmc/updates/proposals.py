"""Parents whose likelihood is conjugate, though their prior or transform is not.

Ordered means and half-normal scales are such. They stay with another step, but can also follow the
sites cheaply: an overrelaxed step under a flat prior is proposed, and the model's own density
judges it. So exactness rests on that test, and not on the match.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pymc.logprob.transforms import ChainedTransform, LogTransform
from pytensor.graph import Variable
from pytensor.tensor.random.basic import NormalRV

from pymc_discrete_hmc.collapse.block import Block, NoMatch
from pymc_discrete_hmc.collapse.conditionals import BlockLaw
from pymc_discrete_hmc.collapse.coordinates import REAL
from pymc_discrete_hmc.collapse.gamma import GammaPrior, gamma_block
from pymc_discrete_hmc.collapse.normal import normal_block
from pymc_discrete_hmc.collapse.statistics import for_numpy
from pymc_discrete_hmc.collapse.view import Factor, ModelView
from pymc_discrete_hmc.dynamics.conditionals.tasks import MEASURE, OVERRELAX
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.model.formula import Formula
from pymc_discrete_hmc.model.graphs import constant, doubles, mentioned
from pymc_discrete_hmc.native.buffer import Floats
from pymc_discrete_hmc.native.cache import routine
from pymc_discrete_hmc.native.calls import Call, copying, in_order
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.tuning import costs
from pymc_discrete_hmc.updates.context import Context
from pymc_discrete_hmc.updates.metropolis import trying
from pymc_discrete_hmc.updates.tracker import Tracker
from pymc_discrete_hmc.updates.update import Kernel, Update

_FLAT = 1e-100  # the stand-in prior's precision, or its shape and rate
_MIN_SHAPE = 1.25  # of a Gamma: three Normal observations, or two events
_MAX_ELEMENTS = 256  # all are proposed at once, so that with many more none would be accepted


class Proposal(Update):
    """It works in the family's coordinates `u`: the parent itself, or its log.

    The density must have every term that the parent enters.
    """

    def __init__(
        self, view: ModelView, law: Factor, block: Block, density: CompiledDensity
    ) -> None:
        self.value = law.value
        self.moves = frozenset([law.value])
        self._label = law.label
        self._density = density
        self._law = BlockLaw(block)
        is_real = block.parents[0].coordinates is REAL
        natural, *arguments = view.in_values(for_numpy([law.outcome, *block.arguments]))
        old = natural if is_real else pt.log(natural)
        # Any other element would be thrown far away, so it stays. Its own value has no say in that.
        is_informed = arguments[1] > 1e6 * _FLAT if is_real else arguments[0] > _MIN_SHAPE
        outputs = [old.ravel(), log_jacobian(law, law.value, old, is_real), is_informed]
        self._look = Formula(view.inputs, [*map(doubles, outputs), *arguments], view.value_facts)
        self._shape = view.facts.shape(law.outcome)
        self._transform = _transform(law, self._shape, is_real)

    def start(self, context: Context) -> Kernel:
        sources = [context.state.values[v] for v in self._look.inputs]
        look, (old, old_jacobian, is_informed, *arguments) = self._look.link(sources)
        u = np.zeros(old.size)
        density, old_density, log_odds = np.zeros((3, 1))
        tasks = self._law.tasks(u, density, context.rng, *arguments)
        transform, (value, jacobian) = self._transform.link([u.reshape(self._shape)])
        run = in_order(
            look,
            copying([old], [u]),
            tasks[MEASURE],
            copying([density], [old_density]),
            tasks[OVERRELAX],
            Call(_keep_uninformed, u, old, is_informed),
            tasks[MEASURE],
            transform,
            Call(_write_odds, log_odds, old_density, density, old_jacobian, jacobian),
            trying(self.value, value, log_odds, Tracker.of(self._density, context), context),
            context.spending(self._look.cost + self._transform.cost + costs.PARENT * u.size),
        )
        return Kernel(run)

    def describe(self) -> list[str]:
        return [f"Let {self._label} follow the sites, by a Metropolis step."]


@routine
def _keep_uninformed(u: Floats, old: Floats, is_informed: Floats) -> None:
    for k in range(u.size):
        u[k] = u[k] if is_informed[k] else old[k]


@routine
def _write_odds(
    odds: Floats, old: Floats, new: Floats, old_jacobian: Floats, jacobian: Floats
) -> None:
    """The step is reversible under the stand-in's law of the value variable."""
    odds[0] = old[0] + old_jacobian[0] - new[0] - jacobian[0]


def _transform(law: Factor, shape: tuple[int, ...], is_real: bool) -> Formula:
    """From `u` to the value variable, and the log Jacobian there."""
    u = pt.tensor(dtype="float64", shape=shape)
    natural = u if is_real else pt.exp(u)
    value = law.transform.forward(natural) if law.transform else natural
    outputs = [value, log_jacobian(law, value, u, is_real)]
    return Formula([u], outputs, Facts({u: np.zeros(shape)}))


def log_jacobian(law: Factor, value: Variable, u: Variable, is_real: bool) -> Variable:
    """The log determinant of the derivative of `u` by the value variable."""
    to_natural = law.transform.log_jac_det(value).sum() if law.transform else constant(0.0)
    return to_natural if is_real else to_natural - u.sum()


def find_followers(view: ModelView, collapsed: Sequence[Variable]) -> list[tuple[Factor, Block]]:
    """The parents for which there is a `Proposal`, each with the block of its stand-in."""
    found = []
    for law in view.law_of.values():
        is_real = isinstance(law.value.type, pt.TensorType) and law.value.dtype.startswith("float")
        is_small = 0 < view.facts.size(law.outcome) <= _MAX_ELEMENTS
        if is_real and is_small and law.value not in collapsed and _is_known(law.transform):
            with contextlib.suppress(Exception):  # a graph that is not understood costs only speed
                found += [(law, block)] if (block := _flat_block(view, law)) else []
    return found


def _is_known(transform: Any) -> bool:
    """These are one to one, and give NaN outside their range."""
    if type(transform) is ChainedTransform:
        return all(map(_is_known, transform.transform_list))
    return transform is None or type(transform) in (LogTransform, Ordered)


def _flat_block(view: ModelView, law: Factor) -> Block | None:
    """As a mean, or else as a rate or precision, a variance, or a scale."""
    stand_in = law._replace(
        op=NormalRV(), parameters=[constant(0.0), constant(_FLAT**-0.5)], transform=None
    )
    tiny = constant(np.full(view.facts.size(law.outcome), _FLAT))
    attempts = [functools.partial(normal_block, view, stand_in)]
    for power in (1.0, -1.0, -2.0):
        attempts.append(
            functools.partial(gamma_block, GammaPrior(view, stand_in, tiny, tiny, power))
        )
    for attempt in attempts:
        with contextlib.suppress(NoMatch):
            block = attempt()
            is_tied = any(map(view.facts.is_dependent, block.arguments))
            if is_tied and not mentioned(block.arguments, [law.outcome]):
                return block
    return None
