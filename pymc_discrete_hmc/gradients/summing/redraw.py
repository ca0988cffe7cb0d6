"""Drawing the sites again, in the reverse of the order in which they were summed out."""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_discrete_hmc.dynamics.tally import JUMPS, NEAR, POSSIBLE, RATIOS
from pymc_discrete_hmc.gradients.summing.labels import Labels
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.intrinsics import Pointer, at, pointer_to, select, shifted

_TINY = 1e-150  # a product of probabilities is turned into a log before it can underflow


class Order(NamedTuple):
    """Turn `k` is that of `sites[k]`, whose parents start at `firsts[k]`."""

    sites: Ints
    firsts: Ints
    parents: Ints
    variables: Ints  # for each turn, the one that has the site, and then -1
    starts: Ints  # for each site, of its rows in `addresses`
    addresses: Ints  # of each label's probability, given the labels of the parents


class Outcome(NamedTuple):
    """What a redraw writes."""

    sites: Ints
    chosen: Ints  # each site's label
    logp: Floats  # one number: the log probability of them all
    tally: Ints
    probabilities: Floats  # empty, or for each binary site that of being 1


@routine
def redraw(order: Order, labels: Labels, values: Floats, out: Outcome, rng: Generator) -> None:
    shares, sites, chosen = pointer_to(values), pointer_to(out.sites), pointer_to(out.chosen)
    logp, product = 0.0, 1.0
    ratios = jumps = 0
    for turn in range(order.sites.size):
        site = at(order.sites, turn)
        row, count = _row(order, labels, out.chosen, turn), at(labels.counts, site)
        level, below, label = rng.random(), 0.0, 0
        for k in range(count):
            # The last possible label takes what rounding leaves over.
            share = shares[row[k]]
            label = select((share > 0) & (below <= level), k, label)
            below += select(share > 0, share, 0.0)
        product *= shares[row[label]]
        if product < _TINY:
            logp, product = logp + math.log(product), 1.0
        value = select(label < at(labels.width, site), at(labels.lower, site) + label, sites[site])
        ratios, jumps = ratios + count - 1, jumps + (value != sites[site])
        chosen[site], sites[site] = label, value
        if out.probabilities.size and count == 2:
            out.probabilities[site] = shares[row[1]]
        variable = at(order.variables, turn)
        if variable != at(order.variables, turn + 1):
            events = out.tally[variable, NEAR]
            events[RATIOS] += ratios
            events[POSSIBLE] += ratios  # no wall holds a site back, even if its shares underflow
            events[JUMPS] += jumps
            ratios = jumps = 0
    out.logp[0] = logp + math.log(product)


@routine
def measure(
    order: Order, labels: Labels, values: Floats, out: Outcome, marginal: Floats, doubt: Ints
) -> None:
    """The log probability of the present sites. It is NaN if a site's do not add up to 1.

    `doubt` gets a site and a value of it whose share is NaN, or else -1 for the site.
    """
    out.logp[0], doubt[0] = 0.0, -1
    slack = 1e-3 + 1e-14 * abs(marginal[0])  # far out, the shares have few digits
    for turn in range(order.sites.size):
        site = order.sites[turn]
        row, label = _row(order, labels, out.chosen, turn), out.sites[site] - labels.lower[site]
        out.chosen[site] = label if 0 <= label < labels.width[site] else labels.counts[site] - 1
        share, total = values[row[out.chosen[site]]], 0.0
        if not share > _TINY:
            out.logp[0] = -math.inf
            return
        for k in range(labels.counts[site]):
            total += values[row[k]] if values[row[k]] > 0 else 0.0
            if math.isnan(values[row[k]]) and k < labels.width[site]:
                doubt[0], doubt[1] = site, labels.lower[site] + k
        out.logp[0] += math.log(share) if abs(math.log(total)) < slack else math.nan


@inlined
def _row(order: Order, labels: Labels, chosen: Ints, turn: int) -> Pointer:
    row = 0
    for k in range(at(order.firsts, turn), at(order.firsts, turn + 1)):
        parent = at(order.parents, k)
        row = row * at(labels.counts, parent) + at(chosen, parent)
    site = at(order.sites, turn)
    return shifted(
        pointer_to(order.addresses), at(order.starts, site) + row * at(labels.counts, site)
    )
