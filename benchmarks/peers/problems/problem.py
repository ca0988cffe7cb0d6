"""What every sampler is given."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

Arrays = Mapping[str, np.ndarray]


class Problem(NamedTuple):
    model: Any
    data: dict[str, Any]  # for the peers that cannot read a PyMC model
    truth: dict[str, Any]  # the values that made the data, or some near them
    # From draws of the variables, a row each, to quantities that no relabelling changes.
    quantities: Callable[[Arrays], dict[str, np.ndarray]]


def only(*names: str) -> Callable[[Arrays], dict[str, np.ndarray]]:
    """The quantities of a problem that is judged by these variables as they are."""
    return lambda draws: {name: draws[name] for name in names}
