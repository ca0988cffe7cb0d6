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
from numpy.random import Generator
from pymc.distributions.transforms import Ordered
from pymc.logprob.transforms import ChainedTransform, LogTransform
from pytensor.graph import Variable
from pytensor.tensor.random.basic import NormalRV

from pymc_discrete_hmc.collapse.block import Block, NoMatch
from pymc_discrete_hmc.collapse.coordinates import REAL
from pymc_discrete_hmc.collapse.gamma import GammaPrior, gamma_block
from pymc_discrete_hmc.collapse.normal import NormalConditional, normal_block
from pymc_discrete_hmc.collapse.statistics import for_numpy
from pymc_discrete_hmc.collapse.view import Factor, ModelView, Point, read
from pymc_discrete_hmc.model.graphs import constant, mentioned
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.tape import taped

_FLAT = 1e-100  # the stand-in prior's precision, or its shape and rate
_MIN_SITES = 64  # fewer say too little about their parents to hold them back
_MAX_ELEMENTS = 256  # all are proposed at once, so that with many more none would be accepted


class Proposal:
    """It works in the family's coordinates `u`: the parent itself, or its log."""

    def __init__(self, view: ModelView, law: Factor, block: Block) -> None:
        self.label, self.value, self._conditional = law.label, law.value, block.conditional
        is_real, self._shape = block.parents[0].coordinates is REAL, view.facts.shape(law.outcome)
        natural, *arguments = view.in_values(for_numpy([law.outcome, *block.arguments]))
        old = natural if is_real else pt.log(natural)
        outputs = [old.ravel(), _log_jacobian(law, law.value, old, is_real), *arguments]
        self._inputs = mentioned(outputs, view.inputs)
        self._look = taped(self._inputs, outputs, view.value_facts)
        u = pt.tensor(dtype="float64", shape=self._shape)
        natural = u if is_real else pt.exp(u)
        new = law.transform.forward(natural) if law.transform else natural
        outputs = [new.astype(law.value.dtype), _log_jacobian(law, new, u, is_real)]
        self._transform = taped([u], outputs, Facts({u: np.zeros(self._shape)}))

    def __call__(self, point: Point, rng: Generator) -> tuple[np.ndarray, float]:
        """A new value, and what the test adds to the change in log density. NaN means reject."""
        old, old_stretch, *arguments = self._look(*[read(v, point) for v in self._inputs])
        law = self._conditional(*arguments)
        u = np.where(_is_informed(law), law.relax([old], rng)[0], old)
        value, stretch = self._transform(u.reshape(self._shape))
        gain = law.log_density(old) - law.log_density(u) + old_stretch - stretch
        return value.copy(), float(gain) if np.isfinite(value).all() else np.nan

    def explain(self) -> str:
        return f"{self.label} may also follow the sites, by Metropolis steps between sweeps."


def _is_informed(law: Any) -> np.ndarray:
    """Any other element would be thrown far away, so it stays. Its own value has no say in that."""
    if isinstance(law, NormalConditional):
        return law.precision > 1e6 * _FLAT
    return law.shape > 1.25  # three Normal observations, or two events


def _log_jacobian(law: Factor, value: Variable, u: Variable, is_real: bool) -> Variable:
    """The log determinant of the derivative of `u` by the value variable."""
    to_natural = law.transform.log_jac_det(value).sum() if law.transform else constant(0.0)
    return to_natural if is_real else to_natural - u.sum()


def find_proposals(view: ModelView, collapsed: Sequence[Variable]) -> list[Proposal]:
    found: list[Proposal] = []
    if view.space.sites.lower.size < _MIN_SITES:
        return found
    for law in view.law_of.values():
        is_real = isinstance(law.value.type, pt.TensorType) and law.value.dtype.startswith("float")
        is_small = 0 < view.facts.size(law.outcome) <= _MAX_ELEMENTS
        if is_real and is_small and law.value not in collapsed and _is_known(law.transform):
            with contextlib.suppress(Exception):  # a graph that is not understood costs only speed
                found += [Proposal(view, law, block)] if (block := _flat_block(view, law)) else []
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
