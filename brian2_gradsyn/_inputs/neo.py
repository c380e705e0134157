"""Neo's signals and spike trains. They are known by their attributes alone."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from brian2 import Quantity, TimedArray, second

from .containers import by_position
from .timing import warn
from .units import in_si_units


def is_signal(values: Any) -> bool:
    return hasattr(values, "t_start") and getattr(values, "ndim", None) == 2


def is_spike_train(values: Any) -> bool:
    return hasattr(values, "t_start") and getattr(values, "ndim", None) == 1


def is_recording(values: Any) -> bool:
    """A signal, or a list of signals whose channels stand side by side."""
    return is_signal(values) or (
        isinstance(values, list | tuple) and bool(values) and all(map(is_signal, values))
    )


def _seconds(times: Any, name: str) -> np.ndarray:
    return in_si_units(times, second.dim, name)


def _sample_times(signal: Any, name: str) -> np.ndarray:
    """In seconds from the signal's ``t_start``."""
    if hasattr(signal, "sampling_period"):
        return np.arange(len(signal)) * _seconds(signal.sampling_period, name)
    return _seconds(signal.times, name) - _seconds(signal.t_start, name)


def samples(recording: Any, dim: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The times of all samples, and their values as [time, channel], with NaN where a signal has none."""
    signals = [recording] if is_signal(recording) else recording
    own_times = [_sample_times(signal, name) for signal in signals]
    values = [in_si_units(signal, dim, name, allow_nan=True) for signal in signals]
    if all(np.array_equal(times, own_times[0]) for times in own_times):
        return own_times[0], np.hstack(values)
    times = np.unique(np.concatenate(own_times))
    columns = [np.full((len(times), x.shape[1]), np.nan) for x in values]
    for column, own, x in zip(columns, own_times, values, strict=True):
        column[np.searchsorted(times, own)] = x
    return times, np.hstack(columns)


def on_table(table: TimedArray, recording: Any, name: str) -> np.ndarray:
    """One trial's values for a TimedArray. A signal that is shorter than another holds its last value."""
    parts = [
        _resampled(in_si_units(signal, table.dim, name), _sample_times(signal, name), table.dt)
        for signal in ([recording] if is_signal(recording) else recording)
    ]
    rows = np.arange(max(map(len, parts)))
    values = np.hstack([part.take(rows, axis=0, mode="clip") for part in parts])
    return values[:, 0] if table.values.ndim == values.shape[1] == 1 else values


def _resampled(values: np.ndarray, times: np.ndarray, dt: float) -> np.ndarray:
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


def spikes(trial: Any, size: int, name: str) -> tuple[np.ndarray, Quantity] | None:
    """The indices and times of a Segment, or of one SpikeTrain for each neuron. None for anything else."""
    trains = [trial] if is_spike_train(trial) else by_position(getattr(trial, "spiketrains", trial))
    if not hasattr(trains, "__len__") or not len(trains) or not all(map(is_spike_train, trains)):
        return None
    if len(trains) != size:
        raise ValueError(f"{name} has {len(trains)} spike trains, but the group has {size} neurons.")
    times = [_seconds(train, name) - _seconds(train.t_start, name) for train in trains]
    # Converting units can leave a spike at t_start a rounding error before it.
    return np.repeat(np.arange(size), [len(t) for t in times]), np.maximum(np.concatenate(times), 0) * second


class Starts:
    """Each object counts from its own ``t_start``, so those of one trial are in step only if these agree."""

    def __init__(self) -> None:
        #: For a trial, its first object's name, t_start and sampling period.
        self._first: dict[int, tuple[str, float, float]] = {}

    def compare(self, trials: Iterable[Any], name: str) -> None:
        for k, trial in enumerate(trials):
            for item in _objects(trial):
                start = float(_seconds(item.t_start, name))
                period = (
                    float(_seconds(item.sampling_period, name))
                    if is_signal(item) and hasattr(item, "sampling_period")
                    else 0.0
                )
                other, other_start, other_period = self._first.setdefault(k, (name, start, period))
                # Cutting a signal rounds its start to a sample.
                if abs(start - other_start) > max(period / 2, other_period / 2) + 1e-7:
                    where = "its other Neo objects" if other == name else other[0].lower() + other[1:]
                    warn(
                        f"{name} has another t_start than {where} in the same trial. Each t_start stands for "
                        "t = 0, so they are shifted against each other. Cut them alike with time_slice, or "
                        "give them one t_start with time_shift."
                    )
                    return


def _objects(trial: Any) -> list[Any]:
    if isinstance(trial, tuple) and not (
        trial and hasattr(trial[0], "t_start")
    ):  # a pair, and the usual case
        return []
    if is_signal(trial) or is_spike_train(trial):
        return [trial]
    items = by_position(getattr(trial, "spiketrains", trial))
    return list(items) if isinstance(items, list | tuple) and items and hasattr(items[0], "t_start") else []
