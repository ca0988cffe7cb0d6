"""Proofs that a variable which never moved had no reason to, so that no warning is due."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable
from scipy.special import log_softmax

from pymc_discrete_hmc.model.graphs import mentioned
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.density import Density, Domain
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.prepare import without_checks
from pymc_discrete_hmc.ratios.graph.spans import SEVERAL, element_read

_CERTAIN = 0.99
_MAX_CASES = 2048
_MAX_ENTRIES = 2**24
_SHIFTS = (0.0, -1.0, 1.0, -8.0, 8.0)  # of the continuous variables, each times a random size


class _Table(NamedTuple):
    """A term, each of whose elements reads at most one site of each variable."""

    sites: dict[Variable, Ints]  # for each element; negative if it reads none
    cases: list[tuple[int, ...]]  # a value for each of those variables, counted from its lowest
    logps: np.ndarray  # cases by elements


def settled(written: Density, sampled: Density, state: Ints, is_stuck: np.ndarray) -> np.ndarray:
    """Which of the stuck variables are where they belong. The sites move under `sampled`."""
    fixed = _fixed_by_data(written)
    return np.array(
        [
            is_stuck[k] and (domain.variable in fixed or _is_certain(sampled, k, state))
            for k, domain in enumerate(written.domains)
        ]
    )


def _fixed_by_data(density: Density) -> set[Variable]:
    """The variables in which each site has just one possible value, as an occupancy that was seen.

    A value is ruled out if some element of a term is impossible with it, whatever values remain to
    the other sites that the element reads. That may in turn rule out more.
    """
    possible = {
        d.variable: np.ones((_width(d), math.prod(d.shape)), bool)
        for d in density.domains
        if _width(d) <= _MAX_CASES and _width(d) * math.prod(d.shape) <= _MAX_ENTRIES
    }
    tables = [x for term in without_checks(density.terms) if (x := _table(term, density))]
    count = math.inf
    while count > (count := sum(x.sum() for x in possible.values())):
        for table in tables:
            if possible.keys() >= table.sites.keys():
                _rule_out(table, possible)
    return {variable for variable, x in possible.items() if np.all(x.sum(axis=0) <= 1)}


def _is_certain(density: Density, number: int, state: Ints) -> bool:
    """Whether nothing else enters the law of this variable's sites, and it has next to no mass
    elsewhere."""
    domain = density.domains[number]
    values = density.split(state)[number].ravel() - np.int64(domain.bounds[0])
    tables = []
    for term in without_checks([x for x in density.terms if mentioned([x], [domain.variable])]):
        is_alone = mentioned([term], density.inputs) == [domain.variable]
        if not is_alone or (table := _table(term, density)) is None:
            return False
        tables.append(table)
    logps = np.zeros((_width(domain) if tables else 0, values.size))
    for table in tables:
        sites = table.sites[domain.variable]
        np.add.at(logps.T, sites[sites >= 0], table.logps.T[sites >= 0])
    if not tables:
        return False
    with np.errstate(invalid="ignore"):
        shares = log_softmax(logps, axis=0)[values, np.arange(values.size)]
    return bool(shares.sum() > math.log(_CERTAIN))


def _width(domain: Domain) -> int:
    return domain.bounds[1] - domain.bounds[0] + 1


def _rule_out(table: _Table, possible: dict[Variable, np.ndarray]) -> None:
    elements = table.logps.shape[1]
    supported = {v: np.zeros((len(possible[v]), elements), bool) for v in table.sites}
    for case, logps in zip(table.cases, table.logps, strict=True):
        is_open = logps != -math.inf
        for (variable, sites), value in zip(table.sites.items(), case, strict=True):
            is_open &= (sites < 0) | possible[variable][value, sites]
        for variable, value in zip(table.sites, case, strict=True):
            supported[variable][value] |= is_open
    for variable, sites in table.sites.items():
        values, places = np.nonzero(~supported[variable] & (sites >= 0))
        possible[variable][values, sites[places]] = False


def _table(term: Variable, density: Density) -> _Table | None:
    """Its entries are the largest over a range of values of the other variables."""
    facts = density.facts()
    others = mentioned([term], density.others)
    domains = [d for d in density.domains if mentioned([term], [d.variable])]
    count = math.prod(map(_width, domains))
    if not domains or not facts.is_fixed(term) or any(v.dtype[0] != "f" for v in others):
        return None
    if count > _MAX_CASES or count * facts.size(term) > _MAX_ENTRIES:
        return None
    sites = {d.variable: element_read(term, d.variable, facts).ravel() for d in domains}
    if any(np.any(read == SEVERAL) for read in sites.values()):
        return None
    cases = list(itertools.product(*(range(_width(d)) for d in domains)))
    program = Program([*sites, *others], [term], facts)
    try:
        logps = [
            [np.ravel(program(*_filled(domains, case), *values)[0]) for case in cases]
            for values in _far_and_near([density.others[v] for v in others])
        ]
    except Exception:  # such as an index out of range, which says nothing of the other elements
        return None
    return _Table(sites, cases, np.max(logps, axis=0))


def _filled(domains: Sequence[Domain], case: Sequence[int]) -> list[np.ndarray]:
    pairs = zip(domains, case, strict=True)
    return [np.full(d.shape, d.bounds[0] + k, d.variable.dtype) for d, k in pairs]


def _far_and_near(values: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """A site that a continuous variable holds in place is stuck, not fixed."""
    rng = np.random.default_rng(0)
    for shift in _SHIFTS if values else _SHIFTS[:1]:
        moves = [shift * (1 + abs(x)) * rng.exponential(size=x.shape) for x in values]
        yield [np.asarray(x + move, x.dtype) for x, move in zip(values, moves, strict=True)]
