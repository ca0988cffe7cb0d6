"""Ordering the nodes, writing their source, and compiling it."""

import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from pymc_discrete_hmc.native.buffer import DELTA_SIGNATURE, INIT_SIGNATURE
from pymc_discrete_hmc.native.cache import Notice, c_function
from pymc_discrete_hmc.native.sources import digest
from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.nodes.stored import Node

_IMPORTS = """\
import math
from math import inf, nan

import numpy as np

from pymc_discrete_hmc.native.buffer import *
from pymc_discrete_hmc.native.intrinsics import *
from pymc_discrete_hmc.native.vector_math import *
from pymc_discrete_hmc.ratios.runtime.factorials import *
from pymc_discrete_hmc.ratios.runtime.linear_algebra import *
from pymc_discrete_hmc.ratios.runtime.moments import *
from pymc_discrete_hmc.ratios.runtime.sorting import *

few = range  # for a loop that is not worth unrolling
"""

_WRITE_SITES = """\
first_site = sites[0]
for k in few(count):
    address = STATE + sites[k]
    I[L] = address; I[L + 1] = I[address]; L += 2
    I[address] = values[k]"""


# Where a ratio takes a few nanoseconds, it pays to let LLVM write a copy without loops for the
# moves of one site.
_TWO_ENTRIES = """\
def delta(I, sites, values, count):
    return move(I, sites, values, 1) if count == 1 else move(I, sites, values, count)"""
_ONE_ENTRY = """\
def delta(I, sites, values, count):
    return move(I, sites, values, count)"""

# All that Numba analyses. The import puts the translator into the cache's key.
_STUBS = """\
from pymc_discrete_hmc.native.buffer import DELTA_SIGNATURE, INIT_SIGNATURE
from pymc_discrete_hmc.ratios.translate import translated

init_body = translated(source, "init", INIT_SIGNATURE)
delta_body = translated(source, "delta", DELTA_SIGNATURE)

def init(I):
    return init_body((I,))

def delta(I, sites, values, count):
    return delta_body((I, sites, values, count))
"""
_LONG = 600  # lines. A longer function is not copied into its C wrapper, and so is optimised once.
SLOW = 1200  # lines, which take about three seconds


def schedule(results: Sequence[Node]) -> list[Node]:
    """The nodes that the results need, each after those it reads.

    Cheap results go first, since they may show that the move is impossible.
    """
    needs = [needed_by(result, {}) for result in results]
    needs.sort(key=lambda nodes: any(node.is_costly for node in nodes))
    order = list(dict.fromkeys(node for nodes in needs for node in nodes))
    for number, node in enumerate(order):
        node.number = number
    return order


def needed_by(node: Node, found: dict[Node, None]) -> dict[Node, None]:
    """Add to `found` the nodes that this one reads, directly or not, and then the node itself."""
    for x in node.inputs:
        loads = [part.value.owner for part in ex.parts_of(x.generic) if part.op == "load"]
        for source in (*loads, *(path.source for path in x.paths)):
            if isinstance(source, Node) and source not in found:
                needed_by(source, found)
    found[node] = None
    return found


def write_source(order: Sequence[Node], results: Sequence[Node], layout: Layout) -> tuple[str, int]:
    """The module's text, and the address of the undo log, which lies after all else."""
    init, delta = (_body(order, results, Code(layout, initial)) for initial in (True, False))
    log_start = layout.end
    common = "F = as_floats(I); total = 0.0; ok = True"
    start = [f"L = {log_start}; epoch = I[EPOCH] = I[EPOCH] + 1", *_WRITE_SITES.splitlines()]
    start += [f"n{node.number} = 0" for node in order if node not in results]
    functions = {
        "init(I)": [common, *init],
        "move(I, sites, values, count)": [common, *start, *delta],
    }
    texts = ["\n    ".join([f"def {head}:", *lines]) for head, lines in functions.items()]
    is_light = len(delta) < 200 and not any(node.is_costly for node in order)
    entry = _TWO_ENTRIES if is_light else _ONE_ENTRY
    return "\n\n".join([_IMPORTS, *texts, entry]) + "\n", log_start


def _body(order: Sequence[Node], results: Sequence[Node], code: Code) -> list[str]:
    outcome, may_have_failed = "select(ok, total, -inf)", False
    for node in order:
        if node in results and not code.initial and not any(x.paths for x in node.inputs):
            continue
        if node.is_costly and may_have_failed:
            with code.block("if (not ok) | (total == -inf):"):
                code.leave("-inf")
            may_have_failed = False
        code(f"# {type(node).__name__}")
        node.update(code)
        may_have_failed |= node in results
    code.leave(outcome)
    return code.lines


def compile_source(source: str) -> tuple[int, int]:
    """The addresses of `init` and `delta`, which stay valid for the life of the process."""
    name = f"_discrete_hmc_{digest(source)}"  # also keeps the machine symbols of two models apart
    module = sys.modules.get(name)
    if not hasattr(module, "compiled"):
        module = sys.modules[name] = ModuleType(name)
        vars(module)["source"] = source
        exec(compile(_STUBS, f"<{name}>", "exec"), vars(module))
        vars(module)["compiled"] = _compiled(module, source)
    init, delta = vars(module)["compiled"]
    return init.address, delta.address


def _compiled(stubs: ModuleType, source: str) -> list[Any]:
    lines = source.count("\n")
    text = source + _STUBS
    message = f"DiscreteHMC: compiling this model's {lines:,} lines. Later runs use the cache."
    notice = Notice(message) if lines > SLOW else None
    return [
        c_function(stubs.init, INIT_SIGNATURE, text, notice),
        c_function(stubs.delta, DELTA_SIGNATURE, text, notice, forceinline=lines < _LONG),
    ]
