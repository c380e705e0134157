"""Factors that change as training goes, as functions of the share of steps that is done."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .._parameters.settings import number

Schedule = Callable[[float], float]

_NAMED: dict[str, Schedule] = {
    "decay": lambda done: min(1.0, 2 * (1 - done)),
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "constant": lambda done: 1.0,
}


def step_schedule(given: Any) -> Schedule:
    if callable(given):
        return _checked(given, "schedule")
    if not isinstance(given, str) or given not in _NAMED:
        raise ValueError(f"schedule must be a function or one of {list(_NAMED)}, not {given!r}.")
    return _NAMED[given]


def narrowing(given: Any) -> Schedule:
    """A number is the last factor, which is approached along a straight line."""
    if callable(given):
        return _checked(given, "zone_schedule")
    last = 1.0 if given is None else number(given, "zone_schedule")
    return lambda done: 1 + (last - 1) * done


def _checked(schedule: Schedule, name: str) -> Schedule:
    return lambda done: number(schedule(done), f"The value of {name} at {done:.3g}")
