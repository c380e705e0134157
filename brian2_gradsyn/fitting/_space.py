"""All trainable values as one vector, in which a step of 1 is a large change of any of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from brian2 import volt

from .._parameters.files import set_all
from .._parameters.parameter import Parameter, with_units
from .._parameters.preserving import preserved
from .._parameters.scales import try_scale
from .._parameters.settings import bounds_of, by_parameter

#: Without bounds, a value keeps its sign and stays within this factor of its start.
_FACTOR = 100
#: A voltage also stays within this many volts of it.
_VOLTS = 50e-3


class Space:
    """``x`` is linear in asinh(value/knee): a logarithm, which is linear near 0 if the bounds hold 0.

    ``error`` gives the model's error with the present values. It shows what is large for one that is 0.
    """

    def __init__(self, parameters: Sequence[Parameter], bounds: Any, error: Callable[[], float]) -> None:
        if not parameters:
            raise ValueError("The model has nothing trainable, so there is nothing to fit.")
        self.parameters, given = parameters, by_parameter(bounds, parameters, "bounds")
        self._shapes = [p.get().shape for p in parameters]
        rows = np.hstack([_limits(p, given.get(p, (None, None)), error) for p in parameters])
        start, self._least, self._most, closed = rows
        near, far = np.sort(np.abs(rows[1:3]), axis=0)
        self._knee = np.where(self._least * self._most > 0, near, np.where(far > 0, far, 1)) / 10
        self._origin, low, high = np.arcsinh(rows[:3] / self._knee)
        self._unit = np.where(high > low, (high - low) / np.where(closed, 4, 10), 1)
        #: The start is at 0.
        self.lower, self.upper = (low - self._origin) / self._unit, (high - self._origin) / self._unit
        self._reach = np.where(closed, np.inf, 2)
        self.size = len(start)
        #: For each entry, how results name it.
        self.names = [
            p.name if np.prod(shape) == 1 else f"{p.name}[{k}]"
            for p, shape in zip(parameters, self._shapes, strict=True)
            for k in range(int(np.prod(shape)))
        ]

    @classmethod
    def fixed(cls, parameters: Sequence[Parameter]) -> Space:
        """The present values alone."""
        return cls(parameters, {p: (with_units(p.get(), p.dim),) * 2 for p in parameters}, lambda: 0.0)

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Anywhere between the user's bounds, and otherwise around the start."""
        return rng.uniform(self.clip(-self._reach), self.clip(self._reach), (count, self.size))

    def values(self, x: np.ndarray) -> np.ndarray:
        """In SI base units. The last axis is the entry."""
        return np.clip(
            self._knee * np.sinh(self._origin + self._unit * self.clip(x)), self._least, self._most
        )

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each value by its entry."""
        moves = self.upper > self.lower
        return moves * self._knee * self._unit * np.cosh(self._origin + self._unit * self.clip(x))

    def split(self, flat: np.ndarray) -> list[np.ndarray]:
        """Each parameter's part of the last axis."""
        return np.split(flat, np.cumsum([int(np.prod(shape)) for shape in self._shapes])[:-1], axis=-1)

    def whole(self, flat: np.ndarray, present: bool) -> dict[Any, np.ndarray]:
        """[row, entry] as [row, element] of each variable. Untrained elements are as at present, or 0."""
        found: dict[Any, np.ndarray] = {}
        for p, part in zip(self.parameters, self.split(flat), strict=True):
            now = np.zeros(1) if isinstance(p.key, str) else np.asarray(p.subject.get_value(), float)
            whole = found.setdefault(
                p.subject, np.tile(now if present else np.zeros(len(now)), (len(flat), 1))
            )
            whole[:, np.ravel(p.select(np.arange(len(now))))] = part
        return found

    def named(self, x: np.ndarray) -> dict[str, Any]:
        return {
            p.name: with_units(part, p.dim) for p, part in zip(self.parameters, self._shaped(x), strict=True)
        }

    def write(self, x: np.ndarray) -> None:
        set_all(self.parameters, self._shaped(x))

    def _shaped(self, x: np.ndarray) -> list[np.ndarray]:
        return [
            part.reshape(shape) for part, shape in zip(self.split(self.values(x)), self._shapes, strict=True)
        ]


def _size_of_zero(parameter: Parameter, error: Callable[[], float], lower: Any, upper: Any) -> float:
    size, errors = try_scale(parameter, error, lower, upper), {error()}
    with preserved([parameter]):
        for value in (size, -size):
            parameter.set(np.clip(value, lower, upper).reshape(parameter.get().shape))
            errors.add(error())
    if len(errors) == 1:
        raise ValueError(
            f"{parameter.name} is 0 and has no effect at the start, so nothing tells how large it may be. "
            "Give it both bounds, or another starting value."
        )
    return size


def _limits(parameter: Parameter, pair: Any, error: Callable[[], float]) -> np.ndarray:
    """Rows of each element's start, its least and largest value, and whether the user gave both."""
    lower, upper = bounds_of(parameter, pair)
    if (lower > upper).any():
        raise ValueError(f"The bounds of {parameter.name} leave it no value: the lower is above the upper.")
    start, closed = np.clip(parameter.get().ravel(), lower, upper), np.isfinite(upper - lower)
    if not np.isfinite(start).all():
        raise ValueError(f"{parameter.name} starts at {start[~np.isfinite(start)][0]}. It must be finite.")
    low, high = np.sort([start / _FACTOR, start * _FACTOR], axis=0)
    if (zero := (start == 0) & ~closed).any():
        if parameter.dim == volt.dim:
            size = _VOLTS
        else:
            size = 10 * (np.abs(start).max() or _size_of_zero(parameter, error, lower, upper))
        low, high = np.where(zero, -size, low), np.where(zero, size, high)
    if parameter.dim == volt.dim:
        low, high = np.maximum(low, start - _VOLTS), np.minimum(high, start + _VOLTS)
    # A lone bound of 0 only says that the value keeps its sign.
    lower = np.where(np.isinf(lower) | ((lower == 0) & ~closed & ~zero), low, lower)
    upper = np.where(np.isinf(upper) | ((upper == 0) & ~closed & ~zero), high, upper)
    return np.array([start, lower, upper, closed])
