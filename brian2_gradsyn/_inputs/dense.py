"""Spikes as an array of 0 and 1, with a row for each step and a column for each neuron."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .containers import from_tensor, refuse_masked


def is_dense(trial: Any) -> bool:
    """Nested lists are not, since one with two rows could as well be a pair (indices, times)."""
    return getattr(trial, "ndim", None) == 2 and not hasattr(trial, "to_numpy")


def places(trial: Any, size: int, name: str) -> np.ndarray:
    """``step*size + neuron`` for each spike of one trial, in rising order."""
    refuse_masked(trial, name)
    array = np.asarray(from_tensor(trial))
    if array.shape[1] != size:
        swap = " Swap its last two axes." if len(array) == size else ""
        raise ValueError(f"{name} has shape {array.shape}, but must be [time, {size} neurons].{swap}")
    flat = array.ravel()
    if array.dtype == bool:
        return flat.nonzero()[0]
    found = (flat != 0).nonzero()[0]  # NumPy searches booleans several times faster than numbers
    if (wrong := flat[found] != 1).any():
        raise ValueError(
            f"{name} holds {flat[found[wrong][0]]}, but an array of spikes may hold only 0 and 1. Counts and "
            "other values go into a TimedArray."
        )
    return found


def from_places(trials: Sequence[np.ndarray], steps: Sequence[int], size: int) -> Any:
    """The inverse of `places` for a batch: one array, or a list if the trials differ in length."""
    array = np.zeros((len(trials), max(steps), size), bool)
    for row, found in zip(array, trials, strict=True):
        row.reshape(-1)[found] = True
    return array if len(set(steps)) == 1 else [row[:n] for row, n in zip(array, steps, strict=True)]
