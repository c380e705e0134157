"""Drop and jitter the input spikes of a batch."""

from typing import Any

import numpy as np
from brian2 import SpikeGeneratorGroup

from . import dense
from .spikes import read_trains
from .timing import in_seconds, step_of


def augmented(
    group: SpikeGeneratorGroup, trials: Any, drop: float, jitter: float, rng: np.random.Generator, name: str
) -> Any:
    """Dense trials stay dense, since they start with the trial. Any others become pairs (indices, times)."""
    size, dt = group.stop, group.clock.dt_

    def kept(count: int) -> Any:
        return (rng.random(count) >= drop).nonzero()[0] if drop else slice(None)

    def moved(steps: np.ndarray, last: float) -> np.ndarray:
        shifts = np.rint(rng.standard_normal(len(steps)) * (jitter / dt))
        return np.minimum(np.maximum(steps + shifts, 0), last).astype(np.int64)

    if all(map(dense.is_dense, trials)):
        found = []
        for k, trial in enumerate(trials):
            places = dense.places(trial, size, f"{name}, in trial {k},")
            steps, neurons = np.divmod(places[kept(len(places))], size)
            found.append((moved(steps, len(trial) - 1) if jitter else steps) * size + neurons)
        return dense.from_places(found, [len(trial) for trial in trials], size)
    if any(map(dense.is_dense, trials)):
        raise ValueError(f"{name} mixes arrays of 0 and 1 with other formats. To augment it, use one kind.")

    period = float(group.variables["period"].get_value()[0])
    last, pairs = round(period / dt) - 1 if period else np.inf, []
    for neurons, times in read_trains(group, trials, name):
        chosen = kept(len(times))
        neurons, times = neurons[chosen], times[chosen]
        if jitter:
            places = np.sort(moved(step_of(times, dt), last) * size + neurons)
            # Brian2 allows a neuron one spike in a step.
            steps, neurons = np.divmod(np.append(places[:1], places[1:][places[1:] != places[:-1]]), size)
            times = steps * dt
        pairs.append((neurons, in_seconds(times)))
    return pairs
