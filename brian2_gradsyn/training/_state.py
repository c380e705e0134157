"""All that a run carries from one step to the next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._growth import Damping
from ._optimizers import Point
from ._rollback import Rollback


@dataclass(frozen=True, eq=False)
class State:
    """A step replaces it in one assignment, so Ctrl-C finds it whole. Vectors are those of `Space`."""

    #: The run's seed.
    entropy: int
    #: The values that the run started from.
    start: np.ndarray
    #: For each parameter, the scale that it started with; 0 until one is found.
    least_scales: np.ndarray
    point: Point
    rollback: Rollback
    #: The values at the best validation, and how many validations there were.
    best: np.ndarray
    validations: int = 0
    step: int = 0
    #: The name of the direction, once it is chosen.
    direction: str | None = None
    damping: Damping = Damping()
    first_loss: float = 0.0
