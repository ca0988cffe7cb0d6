"""How often to repeat a cheap sweep within one draw, where the state persists."""

import numpy as np

from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.tuning.calendar import Draw, Tuner

_WANTED_CORRELATION = 0.2  # from draw to draw; going lower would waste work
_MIN_DRAWS, _MAX_DRAWS = 100, 512  # for a choice at the end of warm-up
_MIN_CHANGES = 16  # for a feature's persistence to be more than its burn-in


class RepeatTuner(Tuner):
    """Sets `extra[0]`, the sweeps beyond the first, from the slowest feature's lag-one correlation.

    One that starts from no extra sweep waits for the end of warm-up, since repeats would hide
    what is slow from other tuners. It serves small models, so it watches each site as well.
    """

    wants_features = True

    def __init__(self, extra: Ints, first: int, most: int) -> None:
        self.extra = extra
        self.extra[0] = min(first, most) - 1
        self._most = most
        self._waits = first == 1
        self._last_sites: Ints | None = None
        self._rows: list[tuple[Floats, Floats]] = []  # since the last change of `extra`

    def update(self, draw: Draw) -> None:
        features, steps = draw.features, draw.steps
        if self._waits:
            last = draw.sites if self._last_sites is None else self._last_sites
            features = np.concatenate([features, draw.sites])
            steps = np.concatenate([steps, draw.sites - last])
            self._last_sites = draw.sites.copy()
        self._rows.append((features, steps))
        del self._rows[:-_MAX_DRAWS]
        if not self._waits and draw.date.ends_window:
            self._choose()

    def finish(self) -> None:
        if len(self._rows) >= _MIN_DRAWS:
            self._choose()
        self._rows = []

    def _choose(self) -> None:
        features, steps = np.swapaxes(self._rows[len(self._rows) // 4 :], 0, 1)
        variances = features.var(axis=0)
        is_seen = np.count_nonzero(steps, axis=0) >= min(_MIN_CHANGES, len(steps) / 2)
        is_seen &= (variances > 0) & np.isfinite(steps).all(axis=0)
        loss = np.mean(steps[:, is_seen] ** 2, axis=0) / (2 * variances[is_seen])
        correlation = np.clip(1 - np.min(loss, initial=1.0), 0.05, 0.99)
        wanted = (1 + self.extra[0]) * np.log(_WANTED_CORRELATION) / np.log(correlation)
        if (extra := round(np.clip(wanted, 1, self._most)) - 1) != self.extra[0]:
            self.extra[0] = extra
            self._rows = []
