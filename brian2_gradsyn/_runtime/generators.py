"""The spikes of a SpikeGeneratorGroup, as a chain through each trial's steps that have spikes."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._compiler.reading.messages import label
from .._inputs.batch import Batch
from .._inputs.spikes import Trains


def generated_spikes(group: Any, batch: Batch, start: int, steps: int) -> dict[str, Any]:
    """The tables that `Log` reads, by name. Rounding and periods are Brian2's."""
    if given := group.id in batch.spikes:
        trains, name = batch.spikes[group.id], batch.names[group.id]
    else:
        own = group.variables["neuron_index"].get_value(), group.variables["spike_time"].get_value()
        trains, name = Trains([own]), label(group)
    settings = group.clock.dt_, _period_in_steps(group, name, trains.times), start, steps
    made_for, tables = trains.tables
    if made_for != settings:
        trains.tables = settings, (tables := _tables(trains, name, int(group.stop), given, *settings))
    return tables


def _tables(
    trains: Trains, name: str, size: int, given: bool, dt: float, period: int, start: int, steps: int
) -> dict[str, Any]:
    """Spikes are either ``given`` in a batch, or the group's own."""
    # A batch can hold millions of spikes, so this works in place where it can.
    neuron, times = trains.indices, trains.times + 1e-3 * dt
    if times.max(initial=0) > dt * 2.0**60:
        np.minimum(times, dt * 2.0**60, out=times)
    times /= dt
    keys = times.astype(np.int64)
    within = keys < period if period else (keys >= start) & (keys < start + steps)
    if period:
        # Steps count from the trial's start, so a periodic train is turned to begin there.
        keys = (keys - start) % period + start
    steps, bits = period or max(steps, 1), size.bit_length()
    keys += (np.arange(len(trains)) * steps - start).repeat(trains.counts)
    if not within.all():
        keys, neuron, times = keys[within], neuron[within], times[within]
    later = keys[1:] > keys[:-1]
    # Spikes that come in order by step, by index and by time need neither a check nor sorting.
    in_step = (keys[1:] == keys[:-1]) & (neuron[1:] > neuron[:-1]) & (times[1:] >= times[:-1])
    if not (later | in_step).all():
        places = np.sort(keys << bits | neuron)
        if (twice := places[1:][places[1:] == places[:-1]]).size:
            place, which = divmod(int(twice[0]), 1 << bits)
            raise ValueError(
                f"{name}: neuron {which} spikes twice in step {place % steps + start} of trial "
                f"{place // steps}, which Brian2 does not allow. Use a smaller dt, or drop one."
            )
        if given:
            keys, neuron = _by_time(keys, times, neuron, bits)
        else:  # set_spikes has sorted them, or was told to keep their order
            order = np.argsort(keys, kind="stable")
            keys, neuron = keys[order], neuron[order]
        later = keys[1:] > keys[:-1]
    starts = np.concatenate([[len(keys) > 0], later]).nonzero()[0]
    trial, step = np.divmod(keys[starts], steps)
    following, first = _chained(trial, len(trains), cyclic=bool(period))
    return {
        "neuron": neuron.astype(np.int32, copy=False),
        "starts": np.concatenate([[0], starts, [len(neuron)]]),
        "step": np.concatenate([[-1], step]),
        "following": following,
        "next": first[:, None] if given else first,
        "period": steps,
    }


def _by_time(
    keys: np.ndarray, steps: np.ndarray, neuron: np.ndarray, bits: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sort as Brian2 does: within a step by time, and then by index. A jump such as x = w feels that.

    The fraction of a step goes into a key's spare bits, since one integer sorts many times faster.
    """
    spare = max(62 - bits - int(keys.max(initial=0)).bit_length(), 0)
    steps -= np.floor(steps)
    steps *= 2.0**spare
    keys <<= spare
    keys |= steps.astype(np.int64)
    keys <<= bits
    keys |= neuron
    if (keys[1:] < keys[:-1]).any():
        keys.sort()
    return keys >> (spare + bits), np.bitwise_and(keys, (1 << bits) - 1, dtype=np.int32, casting="unsafe")


def _chained(trial: np.ndarray, trials: int, cyclic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The link after each one, and each trial's first. They count from 1, since link 0 has no spikes."""
    counts = np.bincount(trial, minlength=trials)
    last, filled = counts.cumsum(), counts > 0
    first, following = (last - counts + 1) * filled, np.arange(1, len(trial) + 2)
    following[0], following[last[filled]] = 0, first[filled] * cyclic
    return following, first


def _period_in_steps(group: Any, name: str, times: np.ndarray) -> int:
    period, dt = float(group.variables["period"].get_value()[0]), group.clock.dt_
    if period == 0 or period / dt > np.iinfo(np.int32).max:
        return 0
    steps = round(period / dt)
    if steps < 1 or abs(steps * dt - period) > 4 * period * np.finfo(float).eps:
        raise ValueError(f"{label(group)}: the period must be a multiple of dt.")
    if len(times) and times.max() >= period:
        raise ValueError(f"{name} has a spike at or after the end of the group's period.")
    return steps
