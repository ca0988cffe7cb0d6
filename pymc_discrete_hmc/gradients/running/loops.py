"""Machine code for many trees of one shape.

A loop is a C function of `(memory, data, table, rows of the table, offset)`. The slope of the
value at `memory[a]` is at `memory[a + offset]`. A row of the table is a stretch of trees that share
their common leaves: its length, the place of its roots, and the place of each leaf.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

from llvmlite import binding, ir

from pymc_discrete_hmc.gradients.circuit import operations as o
from pymc_discrete_hmc.gradients.running.formulas import FORMULAS, Back, by_inverse, scaled
from pymc_discrete_hmc.gradients.running.lanes import DOUBLE, DOUBLES, LANES, WORD, Lanes, repeated

# Where a leaf is: one number for a whole stretch, or a run of the memory or of the data.
COMMON, RUN, DATA = range(-3, 0)
# A loop stores its roots, or passes their slopes back. Roots that are only terms of the log density
# need neither stored: their slopes are their weights, in the data, and the loop returns their sum.
FORWARD, BACKWARD, TERMS, TERMS_WITHOUT_SLOPES = range(4)


class Step(NamedTuple):
    """A leaf or an operation. A tree is a tuple of these, each after those that it reads."""

    op: int
    reads: tuple[int, ...]
    is_smooth: bool


Tree = tuple[Step, ...]


def address_of(tree: Tree, task: int) -> int:
    """It stays valid for the life of the process."""
    return _engine(tree, task).get_function_address("loop")


@functools.cache
def _engine(tree: Tree, task: int) -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = ""
    with contextlib.suppress(RuntimeError):  # some systems do not say
        features = binding.get_host_cpu_features().flatten()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(binding.get_host_cpu_name(), features, opt=2, jit=True)
    module = binding.parse_assembly(str(_Writer(tree, task).module))
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


class _Writer:
    """Writes the function for one tree and task."""

    def __init__(self, tree: Tree, task: int) -> None:
        self._tree = tree
        self._task = task
        self._leaves = [k for k, step in enumerate(tree) if step.op < 0]
        self.module = ir.Module()
        self.module.triple = binding.get_process_triple()
        floats, words = DOUBLE.as_pointer(), WORD.as_pointer()
        kind = ir.FunctionType(DOUBLE, [floats, floats, words, WORD, WORD])
        function = ir.Function(self.module, kind, "loop")
        self._memory, self._data, table, rows, self._offset = function.args
        builder = self._builder = ir.IRBuilder(function.append_basic_block())
        self._zero = Lanes(builder, ir.Constant(DOUBLES, None))
        width = 2 + len(self._leaves)
        total = [self._zero]
        with self._counting(builder.mul(rows, WORD(width)), width, total) as first:
            row = builder.gep(table, [first])
            length, roots, *places = (
                builder.load(builder.gep(row, [WORD(k)])) for k in range(width)
            )
            total[0] += self._stretch(length, roots, dict(zip(self._leaves, places, strict=True)))
        builder.ret(total[0].total())

    @contextlib.contextmanager
    def _counting(self, stop: Any, stride: int, sums: list[Lanes]) -> Iterator[Any]:
        """A loop that runs at least once. Its body replaces the entries of `sums`."""
        builder = self._builder
        before, body = builder.block, builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        count, *carried = builder.phi(WORD), *(builder.phi(DOUBLES) for _ in sums)
        for phi, first in zip([count, *carried], [WORD(0), *(x.code for x in sums)], strict=True):
            phi.add_incoming(first, before)
        sums[:] = [Lanes(builder, phi) for phi in carried]
        yield count
        later = builder.add(count, WORD(stride))
        for phi, last in zip([count, *carried], [later, *(x.code for x in sums)], strict=True):
            phi.add_incoming(last, builder.block)
        after = builder.append_basic_block()
        builder.cbranch(builder.icmp_signed("<", later, stop), body, after)
        builder.position_at_end(after)

    def _pointer(self, array: Any, *offsets: Any) -> Any:
        return self._builder.gep(array, [functools.reduce(self._builder.add, offsets)])

    def _load(self, array: Any, *offsets: Any) -> Lanes:
        pointer = self._builder.bitcast(self._pointer(array, *offsets), DOUBLES.as_pointer())
        return Lanes(self._builder, self._builder.load(pointer, align=8))

    def _store(self, x: Lanes, *offsets: Any) -> None:
        pointer = self._builder.bitcast(self._pointer(self._memory, *offsets), DOUBLES.as_pointer())
        self._builder.store(x.code, pointer, align=8)

    def _stretch(self, length: Any, roots: Any, places: dict[int, Any]) -> Lanes:
        """Returns the weighted sum of its roots, if that is the task."""
        builder, tree, memory, offset = self._builder, self._tree, self._memory, self._offset
        common = [k for k in places if tree[k].op == COMMON]
        known = {
            k: repeated(builder, builder.load(self._pointer(memory, places[k]))) for k in common
        }
        smooth = [k for k in common if tree[k].is_smooth]
        # Only for continuous divisors: the product rounds otherwise, which could break a tie.
        inverses = {k: self._zero.like(1) / known[k] for k in smooth}
        has_slopes = self._task in (BACKWARD, TERMS)
        sums = [self._zero] * (1 + len(smooth))
        with self._counting(length, LANES, sums) as i:
            for k in sorted(places.keys() - common):
                known[k] = self._load(self._data if tree[k].op == DATA else memory, places[k], i)
            value, backs = self._forward(known, inverses)
            if self._task == FORWARD:
                self._store(value, roots, i)
            else:
                is_terms = self._task >= TERMS
                seed = self._load(*((self._data,) if is_terms else (memory, offset)), roots, i)
                slopes = self._backward(seed, backs) if has_slopes else {}
                for k in places:
                    if tree[k].op == RUN and k in slopes:
                        where = offset, places[k], i
                        self._store(self._load(memory, *where) + slopes[k], *where)
                gains = [scaled(seed, value) if is_terms else None, *map(slopes.get, smooth)]
                sums[:] = [x + gain if gain else x for x, gain in zip(sums, gains, strict=True)]
        for k, slope in zip(smooth if has_slopes else [], sums[1:], strict=False):
            pointer = self._pointer(memory, offset, places[k])
            builder.store(builder.fadd(builder.load(pointer), slope.total()), pointer)
        return sums[0]

    def _forward(
        self, leaves: dict[int, Lanes], inverses: dict[int, Lanes]
    ) -> tuple[Lanes, dict[int, Back]]:
        values = dict(leaves)
        backs = {}
        for k, step in enumerate(self._tree):
            operands = [values[j] for j in step.reads]
            if step.op == o.DIVIDE and (inverse := inverses.get(step.reads[1])):
                values[k], backs[k] = by_inverse(operands[0] * inverse, lambda x=inverse: x)  # type: ignore[misc]
            elif step.op >= 0:
                values[k], backs[k] = FORMULAS[step.op](*operands)
        return values[len(self._tree) - 1], backs

    def _backward(self, seed: Lanes, backs: dict[int, Back]) -> dict[int, Lanes]:
        tree = self._tree
        slopes = {len(tree) - 1: seed}
        for k in reversed(backs):
            for place, j in enumerate(tree[k].reads if k in slopes else ()):
                if tree[j].is_smooth and (tree[k].op != o.SELECT or place):
                    part = backs[k](slopes[k], place)
                    slopes[j] = slopes[j] + part if j in slopes else part
        return slopes
