"""From a data set to the batches that training takes."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from brian2 import Quantity, second
from brian2.core.variables import VariableView

from ._compiler.reading.description import view_name
from ._inputs import tonic
from ._inputs.batch import as_trials
from ._inputs.units import in_si_units, positive_time

__all__ = ["Batches", "from_events"]


class Batches:
    """Trials, cut into batches and shuffled anew for each epoch.

    ``len(batches)`` is the number of batches in an epoch, of which the last may be smaller. ``batches[step]``
    takes any step number and depends on nothing else, so a resumed run sees the same batches. Iterating
    gives the first epoch.

    Parameters
    ----------
    trials : dict
        Keyed like a batch. Each value has one item for each trial: an array, a list, or anything else with a
        length and an index. Only the items of a batch are read, so they may come from disk.
    size : int
        The number of trials in a batch.
    durations : Quantity, optional
        One for each trial. Each batch is then a pair ``(durations, inputs)``.
    shuffle : bool
    seed : int
    """

    def __init__(
        self,
        trials: Mapping[Any, Any],
        size: int,
        *,
        durations: Any = None,
        shuffle: bool = True,
        seed: int = 0,
    ) -> None:
        if not isinstance(trials, Mapping):
            raise TypeError(f"trials must be a dictionary, keyed like a batch, not {type(trials).__name__}.")
        self._size, self._seed, self._shuffle = _whole(size, 1, "size"), _whole(seed, 0, "seed"), shuffle
        self._trials = [(key, as_trials(values)) for key, values in trials.items()]
        self._durations = None if durations is None else in_si_units(durations, second.dim, "durations")
        self._count = _count(self._trials + ([] if durations is None else [("durations", self._durations)]))
        self._last_order = -1, np.arange(self._count)

    def __len__(self) -> int:
        return -(-self._count // self._size)

    def __getitem__(self, step: int) -> Any:
        chosen = self.indices(step)
        inputs = {key: _take(values, chosen) for key, values in self._trials}
        return inputs if self._durations is None else (self._durations[chosen] * second, inputs)

    def __iter__(self) -> Iterator[Any]:
        return (self[step] for step in range(len(self)))

    def indices(self, step: int) -> np.ndarray:
        """Which trials make up the batch of a step."""
        epoch, place = divmod(_whole(step, 0, "A step"), len(self))
        known, order = self._last_order
        if self._shuffle and epoch != known:
            order = np.random.default_rng([self._seed, epoch]).permutation(self._count)
            self._last_order = epoch, order
        return order[place * self._size : (place + 1) * self._size].copy()

    def __repr__(self) -> str:
        return f"<Batches: {self._count} trials in {len(self)} batches of up to {self._size}>"


def _whole(value: Any, least: int, name: str) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _count(entries: list[tuple[Any, Any]]) -> int:
    counts = []
    for key, values in entries:
        name = view_name(key) if isinstance(key, VariableView) else getattr(key, "name", key)
        indexed = hasattr(values, "__len__") and hasattr(values, "__getitem__")
        if not indexed or getattr(values, "ndim", 1) == 0:
            raise TypeError(f"The entry for {name} must have one item for each trial, as a list has.")
        counts.append((name, len(values)))
    if len({count for _, count in counts}) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts)
        raise ValueError(f"The entries differ in their number of trials: {listed}.")
    if not counts or not counts[0][1]:
        raise ValueError("There are no trials to cut into batches.")
    return counts[0][1]


def _take(values: Any, chosen: np.ndarray) -> Any:
    if isinstance(values, np.ndarray) and values.dtype != object:
        return values[chosen]
    return [values[k] for k in chosen.tolist()]


def from_events(events: np.ndarray, sensor_size: Sequence[int], dt: Quantity) -> tuple[np.ndarray, Quantity]:
    """Turn a Tonic event array into the ``(indices, times)`` of a SpikeGeneratorGroup.

    A batch takes event arrays as they are if the sensor is a row or a square. Other sensors need this.

    Parameters
    ----------
    events : structured array
        With the fields ``t``, in microseconds, and ``x``, and perhaps ``y`` and ``p``.
    sensor_size : (width, height, polarities)
        As a Tonic data set gives it. An event's neuron is ``(p*height + y)*width + x``. With one polarity,
        ``p`` is not read.
    dt : Quantity
        The group's time step. A neuron's second event in a step is put off to its next free step.
    """
    if not tonic.is_event_array(events):
        raise TypeError("events must be a structured array with the fields t and x, as Tonic gives.")
    if np.shape(sensor_size) != (3,):
        raise ValueError(f"sensor_size is (width, height, polarities), not {sensor_size!r}.")
    sizes = [_whole(size, 1, "Each of sensor_size") for size in sensor_size]
    return tonic.spikes(events, sizes, positive_time(dt, "dt"), "The event array")
