"""What a sampler hands back, and the rules of length that all share."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

USUAL_LENGTH = 5000
PILOT_LENGTH = 250  # of the run that tells how many draws of NUTS the budget pays for
_MIN_LENGTH = 10


class Chain(NamedTuple):
    quantities: dict[str, np.ndarray]  # a row for each draw after the warm-up
    iterations: int  # this and `seconds` include the warm-up
    seconds: float
    setup_seconds: float
    peak_bytes: int


def warm_up(iterations: int) -> int:
    return iterations // 5


def affordable(budget: float, seconds_each: float, most: int) -> int:
    return int(np.clip(budget / seconds_each, _MIN_LENGTH, most))


def peak_bytes(process: int | str = "self") -> int:
    """Unlike `ru_maxrss`, this does not charge a child with the memory of its parent."""
    return peak_in_status(Path(f"/proc/{process}/status").read_text())


def peak_in_status(status: str) -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])
