"""The law of one label of a `ChineseRestaurant`, given the others."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_discrete_hmc.distributions.orderings import read_along
from pymc_discrete_hmc.distributions.restaurant import allows_another
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.spaces.support import parameters


def seating_term(law: Variable, labels: Variable, drawn: Variable) -> Variable:
    """The log weight of each item's label, if the other items sit as in `drawn`.

    It stands in for the joint density, which reads every label, while one label changes.
    """
    concentration, discount, _, tables = parameters(law)
    a, d, cap = concentration[..., None], discount[..., None], Facts({}).shape(tables)[-1]
    sits_at = pt.eq(drawn[..., None], np.arange(cap))
    sizes = sits_at.sum(axis=-2)
    companions = read_along(sizes, drawn) - 1
    clusters = (sizes > 0).sum(axis=-1, keepdims=True) - pt.eq(companions, 0)

    # The empty labels share the weight of a new cluster.
    opens = pt.log((a + clusters * d) / (cap - clusters))
    opens = pt.switch(allows_another(a, d, clusters), opens, -np.inf)
    opens = pt.switch(pt.eq(clusters, 0), 0.0, opens)
    stays = pt.switch(companions > 0, pt.log(companions - d), opens)
    moves = pt.switch((sizes > 0)[..., None, :], pt.log(sizes - d)[..., None, :], opens[..., None])
    return read_along(pt.switch(sits_at, stays[..., None], moves), labels[..., None])[..., 0]
