"""How far rounding alone can move a graph's results.

With data at 1e8 and a scale of 1e-4, a log density has four good digits however it is computed.
Two ways of computing it then disagree without either being wrong.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.ratios.graph.drift import STEPWISE
from pymc_discrete_hmc.ratios.graph.evaluate import Program, scalar_name, step_for

_RUNS, _MARGIN = 3, 8.0
_LAST_PLACES = 4.0  # the size of the errors that are put in


def rounding_allowance(program: Program, arguments: Sequence[Any]) -> float:
    """A generous bound on the rounding error in the sum of the outputs."""
    try:
        return _MARGIN * _largest_change(program, arguments)
    except (ArithmeticError, AssertionError, IndexError, ValueError):  # it cannot run as written
        return 0.0


def _largest_change(program: Program, arguments: Sequence[Any]) -> float:
    """In the outputs, when the last digits of every input and result are disturbed.

    Comparisons and roundings keep their undisturbed results, since no error in those is excused.
    """
    steps = [(node, step_for(node)) for node in program.nodes]
    inputs = dict(zip(program.inputs, arguments, strict=True))
    rng = np.random.default_rng(0)
    clean = program.constants | inputs
    errors = []
    with np.errstate(all="ignore"):
        for node, step in steps:
            clean.update(zip(node.outputs, step(*map(clean.get, node.inputs)), strict=False))
        for _ in range(_RUNS):
            noisy = clean | {v: _disturbed(x, rng) for v, x in inputs.items()}
            for node, step in steps:
                if _is_float(clean[node.outputs[0]]) and scalar_name(node.op) not in STEPWISE:
                    results = [_disturbed(x, rng) for x in step(*map(noisy.get, node.inputs))]
                    noisy.update(zip(node.outputs, results, strict=False))
            errors.append(sum(_distance(noisy[v], clean[v]) for v in program.outputs))
    return max(errors)


def _is_float(x: Any) -> bool:
    return isinstance(x, np.ndarray | np.generic) and x.dtype.kind == "f"


def _disturbed(x: Any, rng: Generator) -> Any:
    if not _is_float(x):
        return x
    errors = _LAST_PLACES * float(np.finfo(x.dtype).eps) * rng.standard_normal(x.shape)
    return np.asarray(x * (1 + errors), x.dtype)


def _distance(a: Any, b: Any) -> float:
    gaps = abs(np.asarray(a, np.float64) - b)
    return float(np.sum(gaps, where=np.isfinite(gaps)))
