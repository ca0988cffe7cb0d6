"""Warning of a tempered chain whose states seldom travel between prior and posterior."""

from typing import Any

from pymc_discrete_hmc.limits import FEW_ROUND_TRIPS

# Before 6.3, PyMC does not say how long a chain is. These draws then need these round trips.
_CHECKS = {100: 1, 500: FEW_ROUND_TRIPS}


class TripWatch:
    """Sees one chain's draws after warm-up, and warns at most once."""

    def __init__(self) -> None:
        self._draws = self._trips = 0
        self._has_warned = False

    def note(self, stats: dict[str, Any], is_last: bool | None, warnings: list[str]) -> None:
        """`is_last` is None if the chain's length is not known."""
        self._draws += 1
        self._trips += stats["dhmc_round_trips"]
        needed = _CHECKS.get(self._draws, 0) if is_last is None else FEW_ROUND_TRIPS * is_last
        if self._trips < needed and not self._has_warned:
            self._has_warned = True
            warnings.append(
                f"Tempering made only {self._trips} round trips in {self._draws} draws, with "
                f"{stats['dhmc_replicas']} replicas. So the weights of the modes, and the "
                "evidence, may be far off. Take more draws and a longer warm-up, and let it choose "
                "the number of replicas with `tempering=True`."
            )
