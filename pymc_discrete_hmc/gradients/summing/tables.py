"""A factor's table: its log value for each way of labelling its sites."""

import math
from typing import NamedTuple

import numpy as np

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.circuit.circuit import Circuit, TooLarge
from pymc_discrete_hmc.gradients.circuit.nodes import (
    FIRST_INPUT,
    IMPOSSIBLE,
    ONE,
    ZERO,
    Nodes,
    arg,
    constant,
    is_constant,
    op_of,
    widened,
    width,
)
from pymc_discrete_hmc.gradients.circuit.simplify import make
from pymc_discrete_hmc.gradients.circuit.terms import linear_part, linear_parts
from pymc_discrete_hmc.gradients.summing.factors import NO_SITE, Factors
from pymc_discrete_hmc.gradients.summing.labels import Labels
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import kernel, routine
from pymc_discrete_hmc.native.intrinsics import pointer_to

_MOST_WORK = 2**28  # arguments that are looked at while labels are put in
_OPENED = 16  # nodes for each term, at most, while an entry is taken apart
_TIERS = 8, 256


class Table(NamedTuple):
    """`entries` has an axis for each site."""

    sites: tuple[int, ...]
    entries: Ints


class _Work(NamedTuple):
    """For each factor its terms and number of entries. `images` has all their labelled terms."""

    terms: Ints
    weights: Floats
    firsts: Ints
    sizes: Ints
    images: Ints


class _Forms(NamedTuple):
    """Entry `k` is a weighted sum of the parts from `firsts[k]`, and a number."""

    firsts: Ints
    parts: Ints
    weights: Floats
    numbers: Floats


def tables_of(
    circuit: Circuit, factors: Factors, labels: Labels, values: Ints
) -> tuple[list[Table], bool]:
    """Also whether an entry is NaN or plus infinity. Such a one is made impossible."""
    counts = labels.counts.tolist()
    shapes = [[counts[site] for site in scope] for scope in factors.scopes]
    sizes = np.array(list(map(math.prod, shapes)), np.int64)
    images = np.zeros(sizes @ np.diff(factors.firsts), np.int64)
    work = _Work(*factors.terms, factors.firsts, sizes, images)
    old = circuit.size
    scratch = np.zeros((5, factors.scope_of.size), np.int32)
    choices = labels.firsts, labels.counts, values
    if not circuit.run(
        _label, work, factors.scope_of, *choices, scratch, circuit.room_for_arguments()
    ):
        raise TooLarge("its tables would take too long to make")
    forms = _forms(circuit, work, old)
    entries = np.zeros(forms.numbers.size, np.int64)
    room = np.zeros(2 * np.diff(forms.firsts).max(initial=0) + 4, np.int64)
    circuit.run(_add_up, forms, _tiers(forms), room, entries)
    starts = (np.cumsum(sizes) - sizes).tolist()
    tables = [
        Table(scope, entries[start : start + math.prod(shape)].reshape(shape))
        for scope, shape, start in zip(factors.scopes, shapes, starts, strict=True)
    ]
    return tables, not np.all(forms.numbers < np.inf)


def _forms(circuit: Circuit, work: _Work, old: int) -> _Forms:
    """Equal parts are joined, so that an entry is often a few sufficient statistics."""
    count = int(work.sizes.sum())
    room = _OPENED * np.diff(work.firsts).max(initial=1)
    # The first pass, which has no room for parts, counts them.
    forms = _Forms(
        np.zeros(count + 1, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(count)
    )
    scratch = np.full(circuit.size, -1), np.zeros((2, room), np.int64), np.zeros((2, room))
    _take_apart(circuit.nodes, work, old, forms, *scratch)
    forms = forms._replace(
        parts=np.zeros(forms.firsts[-1], np.int64), weights=np.zeros(forms.firsts[-1])
    )
    _take_apart(circuit.nodes, work, old, forms, *scratch)
    return forms


def _tiers(forms: _Forms) -> Ints:
    """Higher for a part that more entries have with one weight, as they do a label's log weight."""
    uses = np.bincount(forms.parts)
    weight = np.zeros(uses.size)
    weight[forms.parts] = forms.weights
    uses[forms.parts[weight[forms.parts] != forms.weights]] = 0
    return np.searchsorted(_TIERS, uses[forms.parts], "right")


@kernel
def _label(
    nodes: Nodes,
    work: _Work,
    scope: Ints,
    label_firsts: Ints,
    counts: Ints,
    values: Ints,
    scratch: np.ndarray,
    room: Ints,
) -> bool:
    """Fills in the images. Returns False if that takes too long."""
    image, order = scratch[0], scratch[1]
    for n in range(scope.size):
        image[n], scratch[2, n] = n, -1
    done = effort = 0
    for factor in range(work.sizes.size):
        first, last = work.firsts[factor], work.firsts[factor + 1]
        sites = scope[work.terms[first]]
        length = _reached(nodes, work.terms[first:last], scope, factor, scratch)
        for entry in range(work.sizes[factor]):
            rest = entry
            for k in range(width(nodes, sites) - 1, -1, -1):
                site = arg(nodes, sites, k) - FIRST_INPUT
                image[site + FIRST_INPUT] = values[label_firsts[site] + rest % counts[site]]
                rest //= counts[site]
            for j in range(length):
                n = widened(order[j])
                for k in range(width(nodes, n)):
                    room[k] = image[arg(nodes, n, k)]
                image[n] = make(nodes, op_of(nodes, n), pointer_to(room), width(nodes, n))
                effort += width(nodes, n)
            for k in range(first, last):
                work.images[done] = image[work.terms[k]]
                done += 1
            if effort > _MOST_WORK:
                return False
    return True


@routine
def _reached(nodes: Nodes, terms: Ints, scope: Ints, factor: int, scratch: np.ndarray) -> int:
    """Lists the operations that lead from sites to the terms, each after its arguments."""
    order, visitor, path, next_arg = scratch[1], scratch[2], scratch[3], scratch[4]
    length = 0
    for term in terms:
        depth = 0 if visitor[term] != factor else -1
        path[0], next_arg[0], visitor[term] = term, 0, factor
        while depth >= 0:
            n, k = widened(path[depth]), widened(next_arg[depth])
            if k == width(nodes, n):
                order[length] = n
                length += op_of(nodes, n) != o.INPUT
                depth -= 1
                continue
            next_arg[depth] += 1
            a = arg(nodes, n, k)
            if scope[a] != NO_SITE and visitor[a] != factor:
                depth += 1
                path[depth], next_arg[depth], visitor[a] = a, 0, factor
    return length


@kernel
def _take_apart(
    nodes: Nodes, work: _Work, old: int, forms: _Forms, place: Ints, found: Ints, weights: Floats
) -> None:
    """Row 0 of `found` and `weights` is a stack, and row 1 has one entry's parts."""
    done = entry = 0
    for factor in range(work.sizes.size):
        first, count = work.firsts[factor], work.firsts[factor + 1] - work.firsts[factor]
        for _ in range(work.sizes[factor]):
            for k in range(count):
                found[0, k], weights[0, k] = work.images[done + k], work.weights[first + k]
            parts, forms.numbers[entry] = _join_parts(nodes, count, old, place, found, weights)
            end = forms.firsts[entry]
            for k in range(parts):
                place[found[1, k]] = -1
                is_kept = weights[1, k] != 0 and abs(forms.numbers[entry]) < np.inf
                if is_kept and end < forms.parts.size:
                    forms.parts[end], forms.weights[end] = found[1, k], weights[1, k]
                end += is_kept
            done, entry = done + count, entry + 1
            forms.firsts[entry] = end


@routine
def _join_parts(
    nodes: Nodes, count: int, old: int, place: Ints, found: Ints, weights: Floats
) -> tuple[int, float]:
    """Nodes from before the labels were put in stay whole, since other entries share them."""
    allowance = (_OPENED - 1) * count
    parts, number = 0, 0.0
    while count:
        count -= 1
        n, weight = found[0, count], weights[0, count]
        inner = linear_parts(nodes, n) if n >= old else ZERO
        if is_constant(nodes, n):
            amount = weight * nodes.low[n]
            number = -np.inf if amount == -np.inf or number == -np.inf else number + amount
        elif 0 < inner <= allowance:
            allowance -= inner
            for k in range(inner):
                found[0, count], factor = linear_part(nodes, n, k)
                weights[0, count] = weight * factor
                count += 1
        else:
            if place[n] < 0:
                place[n], found[1, parts], weights[1, parts] = parts, n, 0.0
                parts += 1
            weights[1, place[n]] += weight
    return parts, number


@kernel
def _add_up(nodes: Nodes, forms: _Forms, tiers: Ints, room: Ints, entries: Ints) -> None:
    """The highest tier first, so that entries share those sums."""
    args = pointer_to(room)
    for entry in range(entries.size):
        total, number = ZERO, forms.numbers[entry]
        for tier in range(len(_TIERS), -1, -1):
            args[0], args[1] = ONE, total
            count = ONE + 1
            for k in range(forms.firsts[entry], forms.firsts[entry + 1]):
                if tiers[k] == tier:
                    args[count], args[count + 1] = constant(nodes, forms.weights[k]), forms.parts[k]
                    count += 2
            args[count], args[count + 1] = ONE, ZERO if tier else constant(nodes, number)
            total = make(nodes, o.DOT, args, count + 2)
        entries[entry] = total if abs(number) < np.inf else IMPOSSIBLE
