"""Neo's signals and spike trains, and Tonic's event arrays. They are known by their attributes alone."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from brian2 import Quantity, second, usecond
from brian2.units.fundamentalunits import get_or_create_dimension

_BASE_UNITS = ("m", "kg", "s", "A", "K", "mol", "cd")


def has_foreign_units(values: Any) -> bool:
    """Whether it is an array of the package `quantities`, as all of Neo's data are."""
    return isinstance(values, np.ndarray) and hasattr(values, "dimensionality")


def is_signal(values: Any) -> bool:
    return has_foreign_units(values) and hasattr(values, "t_start") and values.ndim == 2


def is_spike_train(values: Any) -> bool:
    return has_foreign_units(values) and hasattr(values, "t_start") and values.ndim == 1


def is_event_array(values: Any) -> bool:
    return isinstance(values, np.ndarray) and {"t", "x"} <= set(values.dtype.names or ())


def as_trials(values: Any) -> Any:
    """A recording that is not in a list is one trial."""
    return [values] if is_signal(values) or is_spike_train(values) or is_event_array(values) else values


def with_brian_units(values: Any, name: str) -> Any:
    """An array of the package `quantities` as a Brian2 Quantity. Anything else is returned as it is."""
    if not has_foreign_units(values):
        return values
    unit = values.units.simplified
    powers = {base.symbol: power for base, power in unit.dimensionality.items()}
    if not set(powers) <= set(_BASE_UNITS):
        raise ValueError(f"{name} is in {values.dimensionality}, which cannot be written in SI base units.")
    magnitude = np.asarray(values.magnitude)
    return Quantity(
        magnitude.astype(np.result_type(magnitude, float)) * float(unit.magnitude),
        dim=get_or_create_dimension(**powers),
    )


def _seconds(times: Any, name: str) -> np.ndarray:
    return np.asarray(with_brian_units(times, name))


def sample_times(signal: Any, name: str) -> np.ndarray:
    """In seconds from the signal's ``t_start``."""
    if hasattr(signal, "sampling_period"):
        return np.arange(len(signal)) * _seconds(signal.sampling_period, name)
    return _seconds(signal.times, name) - _seconds(signal.t_start, name)


def resampled(values: np.ndarray, times: np.ndarray, dt: float) -> np.ndarray:
    """The mean over each ``dt`` of [time, channel] samples that hold until the next one.

    That keeps a current's charge, and is how a TimedArray reads samples that are further apart than dt.
    """
    if len(times) < 2 or np.abs(times - np.arange(len(times)) * dt).max() < 1e-3 * dt:
        return values
    end = 2 * times[-1] - times[-2]
    edges = np.append(times, end + dt)
    area = np.cumsum(np.vstack([0 * values[0], values * np.diff(edges)[:, None]]), axis=0)
    grid = np.arange(math.ceil(end / dt - 1e-3) + 1) * dt
    means = np.stack([np.diff(np.interp(grid, edges, column)) / dt for column in area.T], axis=1)
    return np.vstack([means, values[-1]])  # the last sample holds from then on


def neo_spikes(trial: Any, size: int, name: str) -> tuple[np.ndarray, Quantity] | None:
    """The indices and times of a Segment, or of one SpikeTrain for each neuron. None for anything else."""
    trains = [trial] if is_spike_train(trial) else getattr(trial, "spiketrains", trial)
    if not hasattr(trains, "__len__") or not len(trains) or not all(map(is_spike_train, trains)):
        return None
    if len(trains) != size:
        raise ValueError(f"{name} has {len(trains)} spike trains, but the group has {size} neurons.")
    times = [_seconds(train, name) - _seconds(train.t_start, name) for train in trains]
    # Converting units can leave a spike at t_start a rounding error before it.
    return np.repeat(np.arange(size), [len(t) for t in times]), np.maximum(np.concatenate(times), 0) * second


def event_spikes(events: np.ndarray, sensor_size: Any, name: str) -> tuple[np.ndarray, Quantity]:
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


_GIVE_THE_SIZE = "Give the sensor's size to brian2_gradsyn.data.from_events."


def one_per_step(indices: np.ndarray, times: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Put off a spike to its neuron's next free step, since Brian2 allows one in each."""
    order = np.lexsort((times, indices))
    indices, times, rank = indices[order], times[order], np.arange(len(order))
    steps = (times / dt + 1e-3).astype(np.int64)
    keys = indices * (steps.max(initial=0) + len(steps) + 1) + steps
    return indices, times + (np.maximum.accumulate(keys - rank) + rank - keys) * dt
