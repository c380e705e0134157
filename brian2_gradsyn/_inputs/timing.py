"""Where data lie in time, and warnings of those that miss the trial. Every time is the network's ``t``."""

from typing import Any, NamedTuple

import numpy as np
from brian2 import Quantity, second

from .. import _warnings

#: The constants of a probe that hold the ends of its window, and a weight that is a TimedArray.
WINDOW_START, WINDOW_STOP, WEIGHT = "_window_start", "_window_stop", "_time_weight"


class Span(NamedTuple):
    """A trial on one clock, in seconds."""

    start: float
    end: float
    dt: float


def step_of(times: Any, dt: float) -> np.ndarray:
    """The step in which a SpikeGeneratorGroup sends each spike, with Brian2's own rounding."""
    return (np.minimum(np.asarray(times, float) + 1e-3 * dt, dt * 2.0**60) / dt).astype(np.int64)


def in_seconds(times: Any) -> Quantity:
    """Several times faster than multiplying by the unit, and with no copy."""
    return Quantity(times, dim=second.dim)


def warn(message: str) -> None:
    """A message does not name its trial, so that training shows it only once."""
    _warnings.warn(message, UserWarning)


def _has_run(now: float) -> str:
    return (
        f"The network has already run, so a trial starts at t = {now * second}, but times count from t = 0. "
        "Shift them by net.t, or restore the network to t = 0 and set the settled state there."
    )


def warn_of_early_spikes(name: str, now: float) -> None:
    warn(f"{name} has spikes before the trial, which are left out. {_has_run(now)}")


def warn_of_early_end(name: str, now: float) -> None:
    warn(f"{name} starts before the trial, and ends before the trial does. {_has_run(now)}")


def check_spikes(times: np.ndarray, trial: Span, name: str, now: float) -> None:
    if not len(times) or trial.end <= trial.start:
        return
    early = 1e-3 * trial.dt
    if now and times.min() + early < trial.start:
        warn_of_early_spikes(name, now)
    elif times[0] + early >= trial.end and times.min() + early >= trial.end:  # the first test is for speed
        warn(
            f"{name} has a trial whose spikes all come after its end. Times count from t = 0 of the network: "
            "check their unit, and take the start of the recording off any timestamps."
        )


def check_samples(times: np.ndarray, trial: Span, name: str) -> None:
    """For a recording that brings its own times."""
    if not len(times) or trial.end <= trial.start:
        return
    end = 2 * times[-1] - times[-2] if len(times) > 1 else times[-1]
    if times[0] + trial.dt / 2 < trial.start and end + trial.dt / 2 < trial.end:
        warn_of_early_end(name, trial.start)
    elif times[0] >= trial.end:
        warn(f"{name} has a trial whose samples all come after its end.")


def check_window(start: Quantity, stop: Quantity, trial: Span) -> None:
    """An open end lies far outside any trial."""
    first, last, margin = float(start), float(stop), 1e-3 * trial.dt
    if first + margin >= trial.end:
        warn(f"The window of a loss starts at {start}, after the end of all trials.")
    elif last - margin <= trial.start == 0:
        warn(f"The window of a loss stops at {stop}, before any trial starts.")
    elif 0 <= first < trial.start - margin and (first > 0 or last + margin < trial.end):
        warn(f"The window of a loss starts at {start}, before the trial. {_has_run(trial.start)}")
    elif last - margin <= trial.start:
        warn(f"The window of a loss stops at {stop}, before the trial. {_has_run(trial.start)}")
