"""The statements of a script, with the arrays that they read from its data file."""

import builtins
import re
from typing import Any

import brian2
import numpy as np
from brian2.units.fundamentalunits import DIMENSIONLESS, Dimension

from .literals import is_plain_name, scalar, with_unit

_RESERVED = {
    *dir(brian2),
    *dir(builtins),
    "data",
    "network",
    "EventClock",
    "candle",
    "DATA",
    "archive",
    "hashlib",
}


class Listing:
    """Python statements in the making."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.arrays: dict[str, Any] = {}
        self._taken = set(_RESERVED)

    def add(self, statement: str) -> None:
        self.lines.append(statement)

    def assign(self, wish: str, source: str) -> str:
        """Bind a value to a new Python name as close to ``wish`` as is safe, and return that name."""
        name = re.sub(r"[^A-Za-z0-9_]", "", wish).lstrip("_0123456789") or "unnamed"
        while name in self._taken or not is_plain_name(name):
            name += "_"
        self._taken.add(name)
        self.add(f"{name} = {source}")
        return name

    def array(self, key: str, values: np.ndarray, dim: Dimension = DIMENSIONLESS) -> str:
        """Put an array in the data file, and return the source that reads it."""
        while key in self.arrays:
            key += "_"
        self.arrays[key] = np.array(values)
        return with_unit(f"data[{key!r}]", dim)

    def values(self, key: str, values: np.ndarray, dim: Dimension) -> str:
        """Return the source of a variable's values: one number if they are all the same."""
        if (values != values.flat[0]).any():
            return self.array(key, values, dim)
        return scalar(values.flat[0] if dim.is_dimensionless else brian2.Quantity(values.flat[0], dim=dim))
