"""Neo's signals and spike trains. They are known by their attributes alone."""

import math
from typing import Any

import numpy as np
from brian2 import Quantity, TimedArray, second

from .units import in_si_units


def is_signal(values: Any) -> bool:
    return hasattr(values, "t_start") and getattr(values, "ndim", None) == 2


def is_spike_train(values: Any) -> bool:
    return hasattr(values, "t_start") and getattr(values, "ndim", None) == 1


def sample_times(signal: Any, name: str) -> np.ndarray:
    """In seconds from the signal's ``t_start``."""
    if hasattr(signal, "sampling_period"):
        return np.arange(len(signal)) * in_si_units(signal.sampling_period, second.dim, name)
    return in_si_units(signal.times, second.dim, name) - in_si_units(signal.t_start, second.dim, name)


def on_table(table: TimedArray, signal: Any, name: str) -> np.ndarray:
    """The mean over each of a TimedArray's ``dt`` of samples that hold until the next one.

    That keeps a current's charge, and is how a TimedArray reads samples that are further apart than dt.
    """
    values, times, dt = in_si_units(signal, table.dim, name), sample_times(signal, name), table.dt
    shape = (-1,) if table.values.ndim == values.shape[1] == 1 else (-1, values.shape[1])
    if len(times) < 2 or np.abs(times - np.arange(len(times)) * dt).max() < 1e-3 * dt:
        return values.reshape(shape)
    end = 2 * times[-1] - times[-2]
    edges = np.append(times, end + dt)
    area = np.cumsum(np.vstack([0 * values[0], values * np.diff(edges)[:, None]]), axis=0)
    grid = np.arange(math.ceil(end / dt - 1e-3) + 1) * dt
    means = np.stack([np.diff(np.interp(grid, edges, column)) / dt for column in area.T], axis=1)
    return np.vstack([means, values[-1]]).reshape(shape)  # the last sample holds from then on


def spikes(trial: Any, size: int, name: str) -> tuple[np.ndarray, Quantity] | None:
    """The indices and times of a Segment, or of one SpikeTrain for each neuron. None for anything else."""
    trains = [trial] if is_spike_train(trial) else getattr(trial, "spiketrains", trial)
    if not hasattr(trains, "__len__") or not len(trains) or not all(map(is_spike_train, trains)):
        return None
    if len(trains) != size:
        raise ValueError(f"{name} has {len(trains)} spike trains, but the group has {size} neurons.")
    times = [
        in_si_units(train, second.dim, name) - in_si_units(train.t_start, second.dim, name)
        for train in trains
    ]
    # Converting units can leave a spike at t_start a rounding error before it.
    return np.repeat(np.arange(size), [len(t) for t in times]), np.maximum(np.concatenate(times), 0) * second
