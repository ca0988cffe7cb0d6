"""A compiled target that is held to the model's own log density: exact, or loud."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_discrete_hmc.dynamics.sites import Sites
from pymc_discrete_hmc.limits import LimitError
from pymc_discrete_hmc.model.trials import perturbations, proposals
from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.check import Reference, find_mismatch
from pymc_discrete_hmc.ratios.compiler import compile_full, compile_ratios
from pymc_discrete_hmc.ratios.density import Density


class MarginalFailure(Exception):
    """A collapsed density cannot be trusted. The message completes "... because"."""


class VerifiedTarget:
    """`target` is the fast one until that fails a check. `report` then gets a warning.

    A marginal has no such fallback, since the fault may lie in its graph. It raises instead.
    """

    def __init__(self, density: Density, report: Callable[[str], None], is_marginal: bool) -> None:
        self.density, self._report, self._is_marginal = density, report, is_marginal
        self.reference = Reference(density)
        self.is_checked = False
        self.failure: str | None = None  # why the full log density is in use
        try:
            self.target = compile_ratios(density)
            self.target.buffer  # noqa: B018  (compile now, so that forked workers inherit it)
        except LimitError:
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {error}".splitlines()[0]
            self._fall_back(f"the model's graph could not be compiled ({reason})")

    def _fall_back(self, failure: str) -> None:
        if self._is_marginal:
            raise MarginalFailure(failure)
        self.failure, self.is_checked = failure, True
        self._report(
            f"The fast ratios are not used, because {failure}. Every move now evaluates the full "
            "log density, which is exact but slow. Please report this model."
        )
        self.target = compile_full(self.density)

    def is_possible(self, state: Ints, others: Sequence[np.ndarray]) -> bool:
        return math.isfinite(self.reference(state, others).logp)

    def is_surely_possible(self, state: Ints, others: Sequence[np.ndarray]) -> bool:
        """With PyTensor's verdict, if NumPy denies it. The state may lie on a tie."""
        return not self.reference.confirm(
            lambda: None if self.is_possible(state, others) else "it is impossible"
        )

    def check(self, sites: Sites, state: Ints, others: Sequence[np.ndarray]) -> None:
        """Compare ratios along a short walk from a possible state. This moves the target."""
        if self.is_checked:
            return
        self.is_checked = True
        tries = perturbations(others, np.random.default_rng(0))
        values = next((values for values in tries if self.is_possible(state, values)), others)

        def compare() -> str | None:
            moves = proposals(sites, np.random.default_rng(1))
            return find_mismatch(self.target, self.reference, state, values, moves)

        if mismatch := self.reference.confirm(compare):
            self._fall_back(f"they do not match the model ({mismatch})")

    def audit(self, logp: float, state: Ints, others: Sequence[np.ndarray]) -> bool:
        """Compare a log density that the target has given. False if the target was replaced."""
        if self.failure is not None:
            return True
        reference = self.reference
        mismatch = reference.confirm(
            lambda: reference.total_mismatch(logp, reference(state, others))
        )
        if mismatch:
            self._fall_back(failed_audit(mismatch))
        return mismatch is None


def failed_audit(mismatch: str) -> str:
    return f"they failed a check while sampling ({mismatch}); distrust earlier draws"
