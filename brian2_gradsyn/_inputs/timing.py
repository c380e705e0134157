"""Where data lie in time, and warnings of those that miss the trial. Every time is the network's ``t``."""

import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from brian2 import Quantity, second

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]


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
    """From the user's line. A message does not name its trial, so that training shows it only once."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
