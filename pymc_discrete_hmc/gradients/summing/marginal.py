"""A model with some sites summed out: its density, and their law given all else."""

from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.gradients.circuit.terms import Terms, split
from pymc_discrete_hmc.gradients.model import ModelCircuit
from pymc_discrete_hmc.gradients.running.plan import Plan
from pymc_discrete_hmc.gradients.running.trees import STILL, motions
from pymc_discrete_hmc.gradients.summing.choice import check_tables
from pymc_discrete_hmc.gradients.summing.elimination import Elimination, elimination_order
from pymc_discrete_hmc.gradients.summing.factors import Factors
from pymc_discrete_hmc.gradients.summing.labels import Labels
from pymc_discrete_hmc.gradients.summing.redraw import Order
from pymc_discrete_hmc.gradients.summing.tables import tables_of
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.tuning import costs

_REDRAWS = 0.25  # for each gradient


class Marginal(NamedTuple):
    """`gradient` has only the terms that move: the others may not even be finite.

    `conditionals` has the whole log density as its total. `order` reads its outputs, but for the
    last, which is the sum of the terms that stand still.
    """

    gradient: Plan
    conditionals: Plan
    order: Order
    labels: Labels
    has_faults: bool  # whether some labels make the log density NaN or plus infinity

    @property
    def redraw_cost(self) -> float:
        sampling = costs.redraw(self.order.sites.size, int(self.labels.counts.sum()))
        return self.conditionals.preparation_cost + self.conditionals.cost / 2 + sampling


def marginal_of(
    model: ModelCircuit, factors: Factors, labels: Labels, moving: Ints, owners: Ints
) -> Marginal:
    """`owners` has each site's variable. It raises `TooLarge`."""
    check_tables(factors, labels.counts)
    cliques = elimination_order(factors.scopes, labels.counts)
    circuit = model.circuit.copy()
    values, guards = labels.nodes(circuit)
    tables, has_faults = tables_of(circuit, factors, labels, values)
    elimination = Elimination(circuit, tables, cliques, labels, guards)
    terms = split(circuit, Terms.of(factors.rest, elimination.totals))
    is_still = motions(circuit, moving)[terms.nodes] == STILL
    gradient = Plan(circuit, terms.where(~is_still), moving)
    shares, starts = elimination.conditionals()
    still = terms.where(is_still).total(circuit)
    terms, outputs = Terms.of(terms.where(~is_still), still), np.append(shares, still)
    # With nothing to redraw, only the audits need it.
    conditionals = Plan(circuit, terms, moving, outputs, use=_REDRAWS if cliques else 0.0)
    cliques.reverse()
    sites = np.array([clique.site for clique in cliques], np.int64)
    firsts = np.cumsum([0, *(len(clique.parents) for clique in cliques)])
    parents = np.array([parent for clique in cliques for parent in clique.parents], np.int64)
    order = Order(
        sites, firsts, parents, np.append(owners[sites], -1), starts, conditionals.outputs
    )
    return Marginal(gradient, conditionals, order, labels, has_faults)
