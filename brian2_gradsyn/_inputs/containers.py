"""The containers of other libraries as arrays or lists. They are known by their attributes alone."""

from typing import Any

import numpy as np


def by_position(values: Any) -> Any:
    """Something whose item ``k`` is the k-th. That of a pandas object is a column, or goes by label."""
    if hasattr(values, "to_numpy") and not isinstance(values, np.ndarray):
        values = values.to_numpy()
    if isinstance(values, np.ndarray):
        return list(values) if values.dtype == object and values.ndim else values
    is_neo_list = type(values).__name__ in ("ObjectList", "SpikeTrainList")
    return list(values) if is_neo_list else values


def from_tensor(values: Any) -> Any:
    """A PyTorch tensor, on any device, as an array. Anything else is returned as it is."""
    if not hasattr(values, "detach"):
        return values
    values = values.detach().cpu().to_dense()
    # NumPy lacks some of the short floating-point types.
    return (values.float() if values.is_floating_point() and values.element_size() < 4 else values).numpy()


def refuse_masked(values: Any, name: str) -> None:
    if isinstance(values, np.ma.MaskedArray) and np.ma.flatten_mask(np.ma.getmask(values)).any():
        raise ValueError(
            f"{name} has masked values. Only the target of a TraceLoss may have gaps: fill them, or leave "
            "them out."
        )
