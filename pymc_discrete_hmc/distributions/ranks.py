"""Ranks and orderings, and what can be wrong with them.

An ordering has `x[place] = item`, and ranks have `r[item] = place`. Each is the other's inverse.
"""

from typing import Any

import numpy as np


def as_rows(data: Any, what: str) -> np.ndarray:
    """Floats, with NaN for whatever is missing or masked."""
    try:
        if hasattr(data, "to_numpy") and hasattr(data, "isna"):  # pandas has its own missing value
            data = data.astype("Float64").to_numpy(float, na_value=np.nan)
        return np.ma.filled(np.ma.asarray(data, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {what} must be numbers, in rows of equal length. Pad short rows with NaN."
        ) from error


def _first_row(is_bad: np.ndarray) -> str:
    index = np.argwhere(is_bad.any(axis=-1))[0].tolist()
    return f"row {', '.join(map(str, index))}" if index else "it"


def fault_in(rows: np.ndarray, *, entry: str, from_one: str, first: int = 0) -> str | None:
    """Why the rows are not permutations with some entries missing, and the cure."""
    is_tied = np.diff(np.sort(rows, axis=-1), axis=-1) == 0
    if is_tied.any():
        return (
            f"{_first_row(is_tied).capitalize()} repeats {entry}. Ties are not allowed: break "
            "them, or replace the tied entries by NaN. Missing entries must be NaN too."
        )
    is_known = ~np.isnan(rows)
    last = first + rows.shape[-1] - 1
    is_outside = is_known & ((rows < first) | (rows > last) | (rows != np.floor(rows)))
    if not is_outside.any():
        return None
    if first == 0 and np.isin(rows[is_known], np.arange(1, last + 2)).all():
        return f"These start at 1. {from_one}"
    return (
        f"{_first_row(is_outside).capitalize()} has the value {rows[is_outside][0]:g}, which "
        f"leaves a gap. Renumber the entries from {first} to {last}, with NaN for missing ones. "
        "If there are more items than columns, as in top-k lists, pad the rows with NaN."
    )


def _inverse(data: Any, first: int, what: str, entry: str) -> np.ndarray:
    if first not in (0, 1):
        raise ValueError(f"`first` must be 0 or 1; got {first!r}.")
    rows = as_rows(data, what)
    if rows.ndim == 0 or rows.size == 0:
        raise ValueError(f"The {what} need an entry for each item; got shape {rows.shape}.")
    if fault := fault_in(rows, entry=entry, from_one="Pass `first=1`.", first=first):
        raise ValueError(f"The {what} are not valid. {fault}")
    inverse = np.full(rows.shape, np.nan)
    *batch, places = np.nonzero(~np.isnan(rows))
    inverse[(*batch, rows[(*batch, places)].astype(np.int64) - first)] = places
    return inverse if np.isnan(inverse).any() else inverse.astype(np.int64)


def to_orderings(ranks: Any, *, first: int | None = None) -> np.ndarray:
    """Turn each item's rank into the list of items from first place to last, counting from 0.

    Parameters
    ----------
    ranks
        `ranks[..., item]` is the item's place, or NaN if it was not ranked. A place that no item
        takes is NaN in the result.
    first
        The rank of the first place, 0 or 1. By default it is 0, and some item must have it.

    Examples
    --------
    >>> to_orderings([2, 3, 1], first=1)
    array([2, 0, 1])
    """
    orderings = _inverse(ranks, 0 if first is None else first, "ranks", "a rank")
    # Top-k ranks that start at 1 are also valid ranks from 0, with the winners missing.
    if first is None and np.isnan(orderings[..., 0]).all():
        raise ValueError(
            "No item has rank 0. If the ranks start at 1, pass `first=1`. If they start at 0 and "
            "no first place is known, pass `first=0`."
        )
    return orderings


def to_ranks(orderings: Any, *, first: int = 0) -> np.ndarray:
    """Turn lists of items from first place to last into each item's place, counting from 0.

    Parameters
    ----------
    orderings
        `orderings[..., place]` is an item, or NaN if it is not known. An item that has no place is
        NaN in the result.
    first
        The number of the first item, 0 or 1.
    """
    return _inverse(orderings, first, "orderings", "an item")
