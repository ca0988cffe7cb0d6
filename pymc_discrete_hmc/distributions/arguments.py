"""From what users pass to a law, to tensors."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable


def as_tensor(given: Any) -> Variable:
    """A list may hold variables. A number goes through NumPy, or PyTensor would narrow its type."""
    if isinstance(given, Variable | list):
        return pt.as_tensor(given)
    values = np.asarray(given)
    if values.dtype == object and isinstance(given, pd.DataFrame | pd.Series):
        # Columns of mixed types, such as numbers beside the booleans of `pd.get_dummies`.
        values = given.astype("Float64").to_numpy(float, na_value=np.nan)
    return pt.as_tensor(values)
