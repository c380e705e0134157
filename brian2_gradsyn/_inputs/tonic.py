"""Tonic's event arrays. They are known by their fields alone."""

import math
from typing import Any

import numpy as np
from brian2 import Quantity, usecond

from .containers import refuse_masked
from .timing import Span, in_seconds, step_of, warn

_GIVE_THE_SIZE = "Give the sensor's size to brian2_gradsyn.data.from_events."
_CHOOSE = 'Use a smaller dt, data.from_events(..., same_step="merge"), or data.count_events.'
#: A burst is spread over this many more steps without a warning.
_FEW_STEPS = 3


def is_event_array(values: Any) -> bool:
    return isinstance(values, np.ndarray) and {"t", "x"} <= set(values.dtype.names or ())


def spikes(events: np.ndarray, sensor_size: Any, name: str) -> tuple[np.ndarray, Quantity]:
    """Neurons are numbered as the pixels of Tonic's frames: by polarity, then row, then column."""
    refuse_masked(events, name)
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
    if not ((events["t"] >= 0) & (events["t"] < np.inf)).all():
        raise ValueError(f"{name} has a time that is negative or not finite.")
    return indices, events["t"].astype(float) * usecond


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


def _by_neuron(indices: np.ndarray, times: Quantity, dt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices, times in seconds and steps, sorted by neuron and then by time."""
    order = np.lexsort((np.asarray(times), indices))
    return indices[order], np.asarray(times)[order], step_of(times, dt)[order]


def merged(indices: np.ndarray, times: Quantity, dt: float) -> tuple[np.ndarray, Quantity]:
    """Only the first of a neuron's events in each step."""
    indices, seconds, steps = _by_neuron(indices, times, dt)
    first = (np.diff(indices, prepend=-1) != 0) | (np.diff(steps, prepend=-1) != 0)
    return indices[first], in_seconds(seconds[first])


def postponed(indices: np.ndarray, times: Quantity, trial: Span, name: str) -> tuple[np.ndarray, Quantity]:
    """Put off an event to its neuron's next free step, since Brian2 allows one spike in each."""
    dt = trial.dt
    indices, seconds, steps = _by_neuron(indices, times, dt)
    # The gaps between neurons keep one's backlog from reaching the next.
    keys = indices * (np.ptp(steps) + len(steps) + 1 if len(steps) else 0) + steps - np.arange(len(steps))
    waits = np.maximum.accumulate(keys) - keys
    later = seconds + waits * dt
    later = np.where(step_of(later, dt) == steps + waits, later, (steps + waits) * dt)
    end = trial.end / dt - 1e-4
    if ((steps < end) & (steps + waits >= end)).any():
        warn(f"{name} has events that share a step, and are put off beyond the end of the trial. {_CHOOSE}")
    elif waits.max(initial=0) > _FEW_STEPS:
        warn(f"{name} has events that share a step, and are put off by over {_FEW_STEPS} steps. {_CHOOSE}")
    return indices, in_seconds(later)


def counted(indices: np.ndarray, times: Quantity, size: int, dt: float, name: str) -> np.ndarray:
    """[time, neuron]. The last row is empty, since a TimedArray holds it."""
    steps = step_of(times, dt)
    rows = int(steps.max(initial=-1)) + 2
    if rows * size >= 2**31:
        raise ValueError(
            f"{name} would fill {rows} steps of {size} neurons. Take the start of the recording off any "
            "timestamps, or use a larger dt."
        )
    return np.bincount(steps * size + indices, minlength=rows * size).reshape(rows, size)
