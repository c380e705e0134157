"""Tonic's event arrays. They are known by their fields alone."""

import math
from typing import Any

import numpy as np
from brian2 import Quantity, second, usecond

_GIVE_THE_SIZE = "Give the sensor's size to brian2_gradsyn.data.from_events."


def is_event_array(values: Any) -> bool:
    return isinstance(values, np.ndarray) and {"t", "x"} <= set(values.dtype.names or ())


def spikes(events: np.ndarray, sensor_size: Any, dt: float | None, name: str) -> tuple[np.ndarray, Quantity]:
    """Neurons are numbered as the pixels of Tonic's frames: by polarity, then row, then column."""
    fields, indices = events.dtype.names or (), np.zeros(len(events), np.int64)
    for field, size in zip("pyx", reversed(sensor_size), strict=True):
        used = field in fields and (field != "p" or size > 1)
        position = events[field].astype(np.int64) if used else np.zeros_like(indices)
        position = np.maximum(position, 0) if field == "p" else position  # some sensors write -1 for off
        if len(events) and not 0 <= position.min() <= position.max() < size:
            raise ValueError(
                f"{name} has {field} from {position.min()} to {position.max()}, which does not fit a "
                f"sensor of size {tuple(sensor_size)}. {_GIVE_THE_SIZE}"
            )
        indices = indices * size + position
    times = events["t"].astype(float) * usecond
    return (indices, times) if dt is None else _one_per_step(indices, times, dt)


def sensor_of(events: np.ndarray, neurons: int, name: str) -> tuple[int, int, int]:
    """The row or square of pixels that a group stands for. No size is both a square and twice a square."""
    fields = events.dtype.names or ()
    squares = [(side, side, p) for p in (1, 2) if p * (side := math.isqrt(neurons // p)) ** 2 == neurons]
    flat = "y" not in fields
    if not flat and not squares:
        raise ValueError(f"{name} has rows of pixels, but {neurons} neurons make no square. {_GIVE_THE_SIZE}")
    sensor = (neurons, 1, 1) if flat else squares[0]
    if sensor[2] == 1 and "p" in fields and len(np.unique(events["p"])) > 1:
        raise ValueError(f"{name} has two polarities, but the group has room for one. {_GIVE_THE_SIZE}")
    return sensor


def _one_per_step(indices: np.ndarray, times: Quantity, dt: float) -> tuple[np.ndarray, Quantity]:
    """Put off a spike to its neuron's next free step, since Brian2 allows one in each."""
    order = np.lexsort((times, indices))
    indices, times, rank = indices[order], times[order], np.arange(len(order))
    steps = (np.asarray(times) / dt + 1e-3).astype(np.int64)
    keys = indices * (steps.max(initial=0) + len(steps) + 1) + steps
    return indices, times + (np.maximum.accumulate(keys - rank) + rank - keys) * dt * second
