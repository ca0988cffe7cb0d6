"""When chains have given the answer: an R-hat and an ESS that a user would accept."""

from collections.abc import Iterator

import arviz as az
import numpy as np

from benchmarks.peers.chain import Chains
from benchmarks.peers.results import Column

R_HAT, ESS = 1.01, 400
_FEWEST_DRAWS, _GROWTH = 50, 1.1


def columns_of(chains: Chains) -> Iterator[tuple[str, np.ndarray]]:
    """Each number of each quantity, by chain and draw."""
    for name, draws in chains.quantities.items():
        flat = draws.reshape(*draws.shape[:2], -1)
        for k in range(flat.shape[2]):
            yield f"{name}[{k}]" if draws.ndim > 2 else name, flat[..., k]


def is_judged(name: str, mean: float, variance: float) -> bool:
    """A rare indicator's ESS is noise, and a constant has none."""
    return variance > 0 and (not name.startswith("include[") or 0.1 <= mean <= 0.9)


def described(series: np.ndarray) -> Column:
    """Chains that never move have told as much as one draw."""
    ess = float(az.ess(series.astype(float), method="mean")) if np.ptp(series) else 1.0
    return Column(float(series.mean()), float(series.var()), ess)


def _has_converged(series: np.ndarray) -> bool:
    if not np.ptp(series, axis=1).all():
        return False
    return bool(az.ess(series) >= ESS and az.rhat(series) <= R_HAT)


def seconds_to_answer(chains: Chains) -> float | None:
    """The warm-up, and the fewest draws that would have done. Their first half may be dropped,
    which helps a sampler whose usual warm-up is too short."""
    judged = [
        x.astype(float) for name, x in columns_of(chains) if is_judged(name, x.mean(), x.var())
    ]
    if not judged or (length := judged[0].shape[1]) < _FEWEST_DRAWS:
        return None
    steps = 1 + int(np.log(length / _FEWEST_DRAWS) / np.log(_GROWTH))
    for end in np.geomspace(length, _FEWEST_DRAWS, steps)[::-1].round().astype(int):
        for start in (0, end // 2):
            failing = (k for k, x in enumerate(judged) if not _has_converged(x[:, start:end]))
            if (first := next(failing, None)) is None:
                return chains.warm_up_seconds + chains.draw_seconds * end / length
            judged.insert(0, judged.pop(first))  # it is likely to fail again
    return None
