"""Telling the user what a step will do with their model."""

from pymc_discrete_hmc.dynamics.sites import COMPOSITION, PERMUTATION
from pymc_discrete_hmc.ratios.target import Fallback, Target
from pymc_discrete_hmc.spaces.space import Member

INDEPENDENT = "Directions: none are needed, since the sites are independent given the rest."

_CALL_OVERHEAD = 2_000  # a call through Python, in elements read
_NOTICEABLE_SWEEP = 50_000

_MASK = "Keep shapes fixed: multiply by the indicators instead of selecting with them."
_ALGEBRA = "Keep the matrix free of the discrete variables, or sample the coefficients instead."
_ADVICE = {
    "Nonzero": _MASK,
    "AdvancedSubtensor": _MASK,
    "Subtensor": "Replace a moving slice by a mask, such as `pt.switch(pt.arange(n) < k, a, b)`.",
    "Scan": "Write the terms with slices, such as `z[:-1]` and `z[1:]`, or with `pt.cumsum`.",
    "ArgSortOp": "Declare the variable as a `Permutation`, whose argsort costs nothing.",
    "SortOp": "For an all-different constraint, declare the variable as a `Permutation`.",
    "IfElse": "Use `pt.switch`, and clip any index that is valid in one branch only.",
    **dict.fromkeys(
        ("Solve", "SolveTriangular", "Cholesky", "Det", "SLogDet", "MatrixInverse"), _ALGEBRA
    ),
}
_GENERAL_ADVICE = "Write it with elementwise operations, indexing, sums and matrix products."


def _advice(fallback: Fallback) -> str:
    return _ADVICE.get(fallback.name, _GENERAL_ADVICE)


def slowness(target: Target) -> str | None:
    """A warning, if recomputed operations will take most of a noticeable sweep."""
    slow = {
        fallback.name: _advice(fallback)
        for fallback in target.blueprint.fallbacks
        if fallback.sites * (fallback.elements + _CALL_OVERHEAD) > _NOTICEABLE_SWEEP
    }
    if not slow:
        return None
    return (
        f"Sampling will be exact but slow: moves recompute {', '.join(slow)} in full. "
        f"{' '.join(dict.fromkeys(slow.values()))} `step.explain()` has the details."
    )


def describe_variable(member: Member, labels: int | None, is_independent: bool) -> str:
    if is_independent:
        what = f"{'binary' if labels == 2 else f'{labels} labels'}, moved among all values at once"
    elif member.support.kind == PERMUTATION:
        what = f"orderings of {member.shape[-1]} items, moved by neighbouring and far swaps"
    elif member.support.kind == COMPOSITION:
        what = "counts with a fixed sum, moved by transfers and exchanges"
    elif labels is None:
        leaps = ", leaps between components" if member.support.landmarks else ""
        what = f"integers, moved by tuned strides{leaps}, exchanges and transfers"
    elif labels == 2:
        what = "binary, moved by flips and exchanges"
    else:
        what = f"{labels} labels, moved by relabelling, exchanges and transfers"
    return f"  {member.name}: {member.size:,} {'site' if member.size == 1 else 'sites'}, {what}"


def describe_ratios(target: Target, failure: str | None) -> list[str]:
    size = f"Buffer: {8 * target.blueprint.size / 2**20:.2f} MiB for each chain."
    if failure is not None:
        return [f"Ratios: from the full log density, because {failure}.", size]
    lines = [
        f"  {part.name}{', for each changed row' if part.is_batched else ''}. {_advice(part)}"
        for part in target.blueprint.fallbacks
    ]
    heading = "Recomputed in full by each move that reaches them:"
    summary = heading if lines else "No operation is recomputed in full."
    return [f"Ratios: compiled, and incremental. {summary}", *dict.fromkeys(lines), size]
