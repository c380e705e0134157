"""Check a batch of inputs, and turn it into plain arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from brian2 import EventMonitor, Quantity, SpikeGeneratorGroup, TimedArray, get_dimensions, second
from brian2.core.variables import ArrayVariable, VariableView

from .._brian import internals
from .._compiler.reading.description import label, view_name
from . import neo, tonic
from .units import in_si_units


@dataclass
class Batch:
    """Values are in SI base units, with the trial on the first axis."""

    trials: int = 1
    #: [trial], in seconds.
    durations: np.ndarray = field(default_factory=lambda: np.zeros(1))
    #: For a Brian2 variable, [trial, element of its whole group].
    variables: dict[Any, np.ndarray] = field(default_factory=dict)
    #: For a TimedArray, [trial, time] or [trial, time, column].
    tables: dict[Any, np.ndarray] = field(default_factory=dict)
    #: For the id of a SpikeGeneratorGroup, each trial's indices and times.
    spikes: dict[Any, list[tuple[np.ndarray, np.ndarray]]] = field(default_factory=dict)
    #: How messages name each key of the three above.
    names: dict[Any, str] = field(default_factory=dict)


def as_trials(values: Any) -> Any:
    """A recording that is not in a list is one trial."""
    alone = neo.is_signal(values) or neo.is_spike_train(values) or tonic.is_event_array(values)
    return [values] if alone else values


def make_batch(
    duration: Any, inputs: Mapping[Any, Any] | None, others: Mapping[str, int], name_of: Any
) -> Batch:
    """``others`` has the trial counts of what a loss takes, and ``name_of`` names a TimedArray."""
    batch, counts = Batch(), dict(others)
    for key, values in (inputs or {}).items():
        if isinstance(key, TimedArray):
            name = batch.names[key] = f"The input for the TimedArray '{name_of(key)}'"
            counts[name] = len(batch.tables.setdefault(key, _table(key, values, name)))
        elif isinstance(key, VariableView):
            name = batch.names[key.variable] = f"The input for {view_name(key)}"
            counts[name] = _set_variable(batch, key, values, name)
        elif isinstance(key, SpikeGeneratorGroup):
            name = batch.names[key.id] = f"The input for {label(key)}"
            counts[name] = len(batch.spikes.setdefault(key.id, _spike_trains(key, as_trials(values), name)))
        else:
            raise TypeError(
                f"inputs has a key of type {type(key).__name__}. A key is a TimedArray, a variable such as "
                "neurons.v, a SpikeGeneratorGroup, or a loss that takes labels."
            )
    durations = in_si_units(duration, second.dim, "The duration").astype(float)
    if durations.ndim > 1 or (durations < 0).any():
        raise ValueError("The duration must be a time that is not negative, or one such time for each trial.")
    counts |= {"The duration": len(durations)} if durations.ndim else {}
    if len(set(counts.values())) > 1:
        raise ValueError(
            "The inputs differ in their number of trials. "
            + " ".join(f"{n} has {c}." for n, c in counts.items())
        )
    batch.trials = next(iter(counts.values()), 1)
    if batch.trials == 0:
        raise ValueError(f"The batch is empty. {next(iter(counts))} has no trials.")
    batch.durations = np.broadcast_to(durations, batch.trials)
    return batch


def _table(table: TimedArray, values: Any, name: str) -> np.ndarray:
    if isinstance(values, TimedArray):
        raise TypeError(
            f"{name} is a TimedArray. Give its values with units, and with a first axis for the trial."
        )
    values, columns = as_trials(values), table.values.shape[1:]
    if isinstance(values, list | tuple):
        array = _padded([_series(table, x, f"{name}, in trial {k},") for k, x in enumerate(values)], name)
    else:
        array = in_si_units(values, table.dim, name)
    if array.ndim != 2 + len(columns) or array.shape[2:] != columns or not array.shape[1]:
        wanted = "[trial, time" + "".join(f", {n} channels" for n in columns) + "]"
        raise ValueError(
            f"{name} has shape {array.shape}, but must be {wanted}, with at least one time point."
        )
    return array


def _series(table: TimedArray, values: Any, name: str) -> np.ndarray:
    return (
        neo.on_table(table, values, name) if neo.is_signal(values) else in_si_units(values, table.dim, name)
    )


def _padded(trials: list[np.ndarray], name: str) -> np.ndarray:
    """A trial that is shorter than the longest holds its last value, as a TimedArray does."""
    if len({x.shape for x in trials}) < 2:
        return np.array(trials)
    if len({x.shape[1:] for x in trials}) > 1 or not all(x.ndim and len(x) for x in trials):
        raise ValueError(
            f"{name} has a trial with no time points, or trials with unequal numbers of channels."
        )
    rows = np.arange(max(map(len, trials)))
    return np.array([x.take(rows, axis=0, mode="clip") for x in trials])


def _set_variable(batch: Batch, view: VariableView, values: Any, name: str) -> int:
    variable = view.variable
    if not isinstance(variable, ArrayVariable) or variable.read_only or internals.is_delay(variable):
        raise ValueError(
            f"{name} cannot be used: subexpressions, delays and read-only variables are the same in "
            "all trials."
        )
    array, now = in_si_units(values, variable.dim, name), variable.get_value()
    indices = internals.view_indices(view)
    size = len(now if indices is None else indices)
    if array.ndim == 1 and size == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != size:
        raise ValueError(f"{name} has shape {array.shape}, but must be [trial, {size}].")
    if now.dtype.kind != "f" and not np.array_equal(array, array.astype(now.dtype)):
        raise ValueError(f"{name} holds values that a variable of type {now.dtype} cannot.")
    if indices is None and variable not in batch.variables:
        batch.variables[variable] = array
        return len(array)
    whole = np.array(batch.variables.get(variable, np.tile(now, (len(array), 1))), now.dtype)
    if len(whole) != len(array):
        raise ValueError(
            f"{name} has {len(array)} trials, but another part of that variable has {len(whole)}."
        )
    whole[:, slice(None) if indices is None else indices] = array
    batch.variables[variable] = whole
    return len(array)


def _spike_trains(group: SpikeGeneratorGroup, trials: Any, name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    is_one_pair = isinstance(trials, tuple | list) and len(trials) == 2 and isinstance(trials[1], Quantity)
    if not hasattr(trials, "__len__") or is_one_pair:
        raise ValueError(f"{name} must be a list with one pair (indices, times) for each trial.")
    return _plain_pairs(trials, group.stop) or [
        read_spikes(trial, group.stop, f"{name}, in trial {k},", group.clock.dt_)
        for k, trial in enumerate(trials)
    ]


def _plain_pairs(trials: Any, size: int) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """The usual form, checked for all trials at once, which matters for short ones. None if in any doubt."""
    found = []
    for trial in trials:
        if not (isinstance(trial, tuple) and len(trial) == 2 and type(trial[0]) is np.ndarray):
            return None
        indices, times = trial
        if not (getattr(times, "dim", None) is second.dim and indices.dtype.kind == "i"):
            return None
        if indices.ndim != 1 or indices.shape != times.shape:
            return None
        found.append((indices, np.asarray(times, float)))
    if not found:
        return None
    indices, times = (np.concatenate(parts) for parts in zip(*found, strict=True))
    return found if ((indices >= 0) & (indices < size) & (times >= 0) & (times < np.inf)).all() else None


def read_spikes(trial: Any, size: int, name: str, dt: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The indices and times of one trial's spikes in a group of ``size`` neurons, from any known format."""
    if tonic.is_event_array(trial):
        trial = tonic.spikes(trial, tonic.sensor_of(trial, size, name), dt, name)
    elif isinstance(trial, EventMonitor):
        trial = trial.i[:], trial.t[:]
    else:
        trial = neo.spikes(trial, size, name) or trial
    if not isinstance(trial, tuple | list) or len(trial) != 2:
        raise ValueError(
            f"{name} must be one pair (indices, times) for each trial, a Neo SpikeTrain for each neuron, "
            f"or a Tonic event array, not {type(trial).__name__}."
        )
    indices, times = trial
    indices, times = in_si_units(indices, get_dimensions(1), name), in_si_units(times, second.dim, name)
    if indices.ndim != 1 or indices.shape != times.shape:
        raise ValueError(
            f"{name} has indices of shape {indices.shape} and times of shape {times.shape}. "
            "They must be lists of one length."
        )
    if len(indices):
        if indices.min() < 0 or indices.max() >= size or (indices.dtype.kind == "f" and (indices % 1).any()):
            raise ValueError(
                f"{name} has an index that is out of range: they are whole numbers from 0 to {size - 1}."
            )
        if times.min() < 0:
            raise ValueError(f"{name} has a negative spike time.")
    return indices.astype(np.int64), times.astype(float, copy=False)
