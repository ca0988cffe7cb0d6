"""The statistics of a step's own NUTS, as PyMC is to see them."""

from typing import Any

import numpy as np

from pymc_discrete_hmc.steps.recording import declare
from pymc_discrete_hmc.updates.nuts import NUTS_STATISTICS

NUTS_COLUMNS = {
    "divergences": ("Divergences", ""),
    "step_size": ("Step size", ":0.3f"),
    "n_steps": ("Grad evals", ""),
}

_PREFIX = "dhmc_"
_DIVERGED = (
    "Its NUTS has diverged after warm-up, so the draws may miss a part of the posterior. {}Give "
    "the step a higher `target_accept`, or reparameterize."
)


class NutsReport:
    """A step's statistics are fixed when it is built, though a later sampler may gain or lose NUTS.

    They have PyMC's names only if no other NUTS can run, whose statistics would change shape.
    """

    def __init__(self, step: Any, has_nuts: bool, is_alone: bool, is_needed: bool) -> None:
        """NUTS is not needed if it only adds to the moves of another step. Its divergences then
        hide nothing."""
        self._warns = is_needed and not (has_nuts and is_alone)
        self.has_plain_names = has_nuts and is_alone
        prefix = "" if is_alone else _PREFIX
        names = {name: prefix + name.removeprefix(_PREFIX) for name in NUTS_STATISTICS}
        self._names = names if has_nuts else {}
        self._lp = f"{prefix}lp"
        if has_nuts:
            kinds = {names[name]: kind for name, kind in NUTS_STATISTICS.items()}
            kinds[self._lp] = np.float64
            declare(step, {name: (kind, []) for name, kind in kinds.items()})

    def translate(self, stats: dict[str, Any], warnings: list[str]) -> None:
        """Change a draw's statistics in place. PyMC warns only of divergences that it can see."""
        if stats.get("dhmc_diverging") and stats["dhmc_divergences"] == 1:
            self._warn(warnings)
        if self._names:
            for name, reported in self._names.items():
                stats[reported] = stats.pop(name, False)
            stats[self._lp] = stats["dhmc_logp"]
        elif "dhmc_diverging" in stats:
            for name in NUTS_STATISTICS:
                del stats[name]

    def _warn(self, warnings: list[str]) -> None:
        if self._warns:
            where = "The statistic `dhmc_diverging` marks each such draw. " if self._names else ""
            warnings.append(_DIVERGED.format(where))
