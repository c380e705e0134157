"""Find the spikes in recorded traces."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from brian2 import Quantity, second, volt
from scipy.signal import find_peaks, peak_widths

from .._inputs.units import in_si_units, positive_time
from ._traces import Samples, bridged, dimensions, read_trial

#: An action potential passes this voltage. It rises and falls by the second, each within the third.
_LOWEST_PEAK, _SMALLEST_SWING, _LONGEST_FLANK = -20e-3, 30e-3, 10e-3
#: A change of this many standard deviations is no noise.
_NOISE = 6


class Found(NamedTuple):
    """The spikes of a recording."""

    #: In seconds, for each element of each trial.
    times: list[np.ndarray]
    #: The value at which the traces count as spiking. It is None for resets, and without spikes.
    level: float | None
    #: How long a spike stays above it.
    width: float


def detect_spikes(recording: Any, *, dt: Quantity | None = None, threshold: Any = None) -> Any:
    """Return the spike times of a trace, or a list of them for several traces.

    By default a spike is a peak above -20 mV that rises and falls by 30 mV, each within 10 ms. In other
    units it does so by half of the recording's range. Its time is that of half its rise. In the trace of a
    model with a reset, a spike is a fall within one sample.

    Parameters
    ----------
    recording : Quantity, TimedArray or neo.AnalogSignal
        An array is [time] or [element, time].
    dt : Quantity, optional
        The time between the samples of an array.
    threshold : Quantity, optional
        Take the upward crossings of this value instead.
    """
    dim = dimensions(recording)
    trial = read_trial(recording, dim, None if dt is None else positive_time(dt, "dt"))
    times = [Quantity(each, dim=second.dim) for each in find_spikes([trial], dim, threshold).times]
    return times[0] if len(times) == 1 else times


def find_spikes(trials: Sequence[Samples], dim: Any, threshold: Any, resets: bool = True) -> Found:
    traces = [(trial, bridged(values)) for trial in trials for values in trial.values]
    known = np.concatenate([trial.values[~np.isnan(trial.values)] for trial in trials])
    if not known.size:
        return Found([np.zeros(0) for _ in traces], None, 0.0)
    changes = np.concatenate([np.diff(trial.values).ravel() for trial in trials])
    noise = _NOISE * 1.4826 * float(np.median(np.abs(changes[~np.isnan(changes)]), overwrite_input=True))
    if threshold is not None:
        level = in_si_units(threshold, dim, "threshold")
        if level.shape != ():
            raise ValueError(f"threshold must be one value, but has shape {level.shape}.")
        found = [_crossings(trial, values, float(level), noise) for trial, values in traces]
    else:
        limits = (_LOWEST_PEAK, _SMALLEST_SWING) if dim == volt.dim else (None, max(np.ptp(known) / 2, noise))
        found = [_peaks(trial, values, *limits) for trial, values in traces]
        low, middle, high = np.percentile(known, [1, 50, 99])
        least = max(noise, (high - low) / 10)
        falls = [trial.times[_falls(values, least, middle)] for trial, values in traces]
        # Beside true action potentials, a sudden fall is an artefact of the electrode.
        if resets and sum(map(len, falls)) > sum(each.shape[1] for each in found) / 2:
            return Found(falls, None, 0.0)
    _, levels, widths = np.hstack(found)
    if not len(levels):
        return Found([each[0] for each in found], None, 0.0)
    return Found([each[0] for each in found], float(np.median(levels)), float(np.median(widths)))


def _peaks(trial: Samples, values: np.ndarray, lowest: float | None, swing: float) -> np.ndarray:
    """Rows of the times, levels and widths of action potentials."""
    window = 2 * max(round(_LONGEST_FLANK / trial.period), 2) + 1
    peaks, shape = find_peaks(values, height=lowest, prominence=swing, wlen=window)
    bases = shape["prominences"], shape["left_bases"], shape["right_bases"]
    _, levels, up, down = peak_widths(values, peaks, prominence_data=bases)
    # A digitised peak may have two summits of one height.
    first = np.diff(up, prepend=-np.inf) > 0.5
    up, down = (np.interp(x, np.arange(len(values)), trial.times) for x in (up, down))
    return np.array([up, levels, down - up])[:, first]


def _crossings(trial: Samples, values: np.ndarray, level: float, noise: float) -> np.ndarray:
    """As `_peaks`. A spike is over only when the trace is below the level by more than its noise."""
    clear = np.flatnonzero((values > level) | (values <= level - noise))
    turns = np.diff((values[clear] > level).astype(int))
    up, down = clear[1:][turns > 0], np.append(clear[1:][turns < 0], len(values) - 1)
    share = (values[up] - level) / (values[up] - values[up - 1])
    times = trial.times[up] - share * (trial.times[up] - trial.times[up - 1])
    return np.array([times, np.full(len(up), level), trial.times[down[np.searchsorted(down, up)]] - times])


def _falls(values: np.ndarray, least: float, middle: float) -> np.ndarray:
    """The last sample before each reset."""
    fall = np.pad(-np.diff(values), 1)
    alone = fall[1:-1] > np.maximum(least, 3 * np.maximum(fall[:-2], fall[2:]))
    return np.flatnonzero(alone & (values[:-1] > middle))
