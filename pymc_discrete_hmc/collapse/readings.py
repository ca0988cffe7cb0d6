"""What Normal laws observe of a parent. Many laws are taken as one long one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.picks import Pick
from pymc_discrete_hmc.model.graphs import constant, spread
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.rolling.pools import MANY


class Readings(NamedTuple):
    """`residuals ~ Normal(pick.scale * parent[pick.cell], sigma)`, where `pick.mask` holds."""

    shape: tuple[int, ...]
    pick: Pick
    residuals: Variable
    sigma: Variable


def merged(parts: Sequence[Readings], facts: Facts) -> Sequence[Readings]:
    """Moments that are pooled law by law make a chain, all of which each move must redo."""
    if len(parts) < MANY:
        return parts
    shapes = [part.shape for part in parts]

    def join(values: Sequence[Variable | None], neutral: ArrayLike) -> Variable | None:
        if all(x is None for x in values):
            return None
        return _joined([constant(neutral) if x is None else x for x in values], shapes, facts)

    pick = Pick(
        cell=join([part.pick.cell for part in parts], 0),
        mask=join([part.pick.mask for part in parts], True),
        scale=join([part.pick.scale for part in parts], 1.0),
    )
    residuals = _joined([part.residuals for part in parts], shapes, facts)
    sigmas = [part.sigma for part in parts]
    is_shared = len(set(sigmas)) == 1 and not sigmas[0].ndim
    sigma = sigmas[0] if is_shared else _joined(sigmas, shapes, facts)
    return [Readings(facts.shape(residuals), pick, residuals, sigma)]


def _joined(parts: Sequence[Variable], shapes: Sequence[tuple[int, ...]], facts: Facts) -> Variable:
    """One vector with an element for each observation."""
    wide = [spread(x, shape, facts) for x, shape in zip(parts, shapes, strict=True)]
    if all(x in facts for x in wide):
        return constant(np.concatenate([np.ravel(facts[x]) for x in wide]))
    return pt.concatenate([x.flatten() for x in wide]) if any(shapes) else pt.stack(wide)
