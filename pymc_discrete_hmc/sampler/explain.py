"""Telling the user what a step will do with their model."""

from pymc_discrete_hmc.dynamics.sites import COMPOSITION, PERMUTATION
from pymc_discrete_hmc.model.density import CompiledDensity
from pymc_discrete_hmc.model.directions import label_count
from pymc_discrete_hmc.ratios.target import Fallback
from pymc_discrete_hmc.sampler.sampler import Sampler
from pymc_discrete_hmc.spaces.space import Member
from pymc_discrete_hmc.updates.screened_flips import ScreenedFlips
from pymc_discrete_hmc.updates.seating import Seating
from pymc_discrete_hmc.updates.tracker import SiteUpdate
from pymc_discrete_hmc.updates.trajectory import Trajectory

_INDEPENDENT = "Directions: none are needed, since the sites are independent given the rest."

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


def warnings_of(sampler: Sampler) -> list[str]:
    """If the fast ratios have failed, or recomputed operations take most of a noticeable sweep."""
    if failure := sampler.density.failure:
        return [
            f"The fast ratios are not used, because {failure}. Every move now evaluates the full "
            "log density, which is exact but slow. Please report this model."
        ]
    slow = {
        fallback.name: _advice(fallback)
        for fallback in sampler.density.blueprint.fallbacks
        if fallback.sites * (fallback.elements + _CALL_OVERHEAD) > _NOTICEABLE_SWEEP
    }
    if not slow:
        return []
    return [
        f"Sampling will be exact but slow: moves recompute {', '.join(slow)} in full. "
        f"{' '.join(dict.fromkeys(slow.values()))} `step.explain()` has the details."
    ]


def explanation(sampler: Sampler, collapse_notes: list[str], sum_notes: list[str]) -> list[str]:
    """Of a sampler of `DiscreteHMC`."""
    density, directions = sampler.density, _INDEPENDENT
    updates = list(sampler.schedule.walk())
    is_scanned = any(isinstance(update, SiteUpdate) for update in updates)
    if not is_scanned:
        directions = "Directions: none are needed, since every site is drawn exactly."
    elif any(isinstance(update, Seating) for update in updates):
        directions = "Directions: none, since each label is drawn from its conditional law."
    elif any(isinstance(update, ScreenedFlips) for update in updates):
        directions = "Directions: none, since each indicator moves with its coefficients."
    for update in updates:
        if isinstance(update, Trajectory) and update.density is density:
            verb = "candidates for warm-up" if update.selects else "given"
            directions = f"Directions ({verb}): {'; '.join(update.candidates.names)}."
    return [
        "Variables:",
        *(
            _describe_variable(member, density.is_independent, is_scanned)
            for member in sampler.space.members
        ),
        directions,
        "Collapsing:",
        *(f"  {line}" for line in collapse_notes or ["There is nothing to collapse."]),
        *(["Summing out:", *(f"  {line}" for line in sum_notes)] if sum_notes else []),
        "A draw:",
        *(f"  {line}" for line in sampler.schedule.describe()),
        *describe_ratios(density),
    ]


def _describe_variable(member: Member, is_independent: bool, is_scanned: bool) -> str:
    labels = label_count(member)
    if not is_scanned:
        what = "binary" if labels == 2 else f"{labels} labels" if labels else "integers"
    elif is_independent:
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


def describe_ratios(density: CompiledDensity) -> list[str]:
    size = f"Buffer: {8 * density.blueprint.size / 2**20:.2f} MiB for each chain."
    if failure := density.failure:
        return [f"Ratios: from the full log density, because {failure}.", size]
    lines = [
        f"  {part.name}{', for each changed row' if part.is_batched else ''}. {_advice(part)}"
        for part in density.blueprint.fallbacks
    ]
    heading = "Recomputed in full by each move that reaches them:"
    summary = heading if lines else "No operation is recomputed in full."
    return [f"Ratios: compiled, and incremental. {summary}", *dict.fromkeys(lines), size]
