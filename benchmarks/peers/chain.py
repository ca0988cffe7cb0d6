"""What a sampler hands back."""

import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Chains(NamedTuple):
    quantities: dict[str, np.ndarray]  # by chain and by draw after the warm-up
    warm_up_seconds: float  # of all chains together
    draw_seconds: float
    peak_bytes: int

    @property
    def seconds(self) -> float:
        return self.warm_up_seconds + self.draw_seconds


# From a seed and the numbers of chains, of warm-up iterations and of draws.
Runner = Callable[[int, int, int, int], Chains]


def stacked(chains: Iterable[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    chains = list(chains)
    return {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}


def in_turn(run_one: Callable[[int, int, int], Chains]) -> Runner:
    """From a function of a seed and the two lengths, whose quantities have no axis of chains."""

    def run(seed: int, chains: int, tune: int, draws: int) -> Chains:
        each = [run_one(1000 * seed + chain, tune, draws) for chain in range(chains)]
        quantities, warm_ups, seconds, peaks = zip(*each, strict=True)
        return Chains(stacked(quantities), sum(warm_ups), sum(seconds), max(peaks))

    return run


def peak_bytes(process: int | str = "self") -> int:
    """Unlike `ru_maxrss`, this does not charge a child with the memory of its parent."""
    return peak_in_status(Path(f"/proc/{process}/status").read_text())


def peak_in_status(status: str) -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])
