"""The spikes of a SpikeGeneratorGroup, as a chain through each trial's steps that have spikes."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._compiler.reading.messages import label
from .._inputs.batch import Batch


def generated_spikes(group: Any, batch: Batch, start: int, steps: int) -> dict[str, Any]:
    """The tables that `Log` reads, by name. Rounding and periods are Brian2's."""
    own = [(group.variables["neuron_index"].get_value(), group.variables["spike_time"].get_value())]
    trains, name = batch.spikes.get(group.id, own), batch.names.get(group.id, label(group))
    neuron, times = (np.concatenate(parts) for parts in zip(*trains, strict=True))
    dt, period = group.clock.dt_, _period_in_steps(group, name, times)
    # A batch can hold millions of spikes, so this works in place where it can.
    times += 1e-3 * dt
    np.minimum(times, dt * 2.0**60, out=times)
    times /= dt
    keys = times.astype(np.int64)
    within = keys < period if period else (keys >= start) & (keys < start + steps)
    keys -= start
    if period:
        # Steps count from the trial's start, so a periodic train is turned to begin there.
        keys %= period
    steps, bits = period or max(steps, 1), int(group.stop).bit_length()
    keys += np.repeat(np.arange(len(trains)) * steps, [len(indices) for indices, _ in trains])
    if not within.all():
        keys, neuron, times = keys[within], neuron[within], times[within]
    places = keys << bits | neuron
    if (places[1:] <= places[:-1]).any():
        places.sort()
        if (twice := places[1:][places[1:] == places[:-1]]).size:
            place, which = divmod(int(twice[0]), 1 << bits)
            raise ValueError(
                f"{name}: neuron {which} spikes twice in step {place % steps + start} of trial "
                f"{place // steps}, which Brian2 does not allow. Use a smaller dt, or drop one."
            )
    if group.id in batch.spikes:
        keys, neuron = _by_time(keys, times, neuron, bits)
    else:  # set_spikes has sorted them, or was told to keep their order
        order = np.argsort(keys, kind="stable")
        keys, neuron = keys[order], neuron[order]
    starts = np.flatnonzero(np.r_[len(keys) > 0, keys[1:] != keys[:-1]])
    trial, step = np.divmod(keys[starts], steps)
    following, first = _chained(trial, len(trains), cyclic=bool(period))
    return {
        "neuron": neuron,
        "starts": np.r_[0, starts, len(neuron)],
        "step": np.r_[-1, step],
        "following": np.r_[0, following],
        "next": first[:, None] if group.id in batch.spikes else first,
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
    first = np.where(counts > 0, np.cumsum(counts) - counts + 1, 0)
    is_last = np.diff(trial, append=trials) > 0
    return np.where(is_last, first[trial] * cyclic, np.arange(len(trial)) + 2), first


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
