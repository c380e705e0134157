"""Where each array of a program lives, under which name and with which type."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from ..ir.expr import Array

#: ``state`` changes with time and goes into checkpoints, ``fixed`` is set when a trial starts, ``adjoint``
#: belongs to the backward pass, and ``borrowed`` stays in the caller's memory.
Role: TypeAlias = Literal["state", "fixed", "adjoint", "borrowed"]

#: The elements in 64 bytes of single precision. Loops may run over into this much padding.
LANES = 16


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def c_type(array: Array) -> str:
    """Booleans are stored as reals, since a vector loop wants elements of one size."""
    if array.kind == "int":
        return "int64_t" if array.wide else "int"
    return "double" if array.wide and array.kind == "float" else "real"


@dataclass(frozen=True)
class Slot:
    array: Array
    name: str
    role: Role

    @property
    def type(self) -> str:
        return c_type(self.array)

    @property
    def is_vector(self) -> bool:
        return (self.capacity or 0) > 1

    @property
    def capacity(self) -> int | None:
        """The length of the member that holds the array, or None for a pointer."""
        size = self.array.size
        if self.role == "borrowed" or not isinstance(size, int):
            return None
        size *= self.array.trials
        # With an odd number of cache lines each, a group's arrays fall into different sets of the cache.
        return 1 if size == 1 else (padded(size) + LANES) | LANES


def assign_slots(
    arrays: Iterable[Array], changing: set[Array], set_up: set[Array], adjoints: set[Array]
) -> dict[Array, Slot]:
    slots: dict[Array, Slot] = {}
    taken: set[str] = set()
    for array in dict.fromkeys(arrays):
        name = stem = "_array_" + re.sub(r"[^0-9A-Za-z_]", "_", array.name)
        while name in taken:
            name = f"{stem}_{len(taken)}"
            stem += "_"
        taken.add(name)
        constant = array.source is not None and array not in changing and array not in set_up
        role: Role = "adjoint" if array in adjoints else "state" if array in changing else "fixed"
        if array.output or (constant and not isinstance(array.size, int)):
            role = "borrowed"
        slots[array] = Slot(array, name, role)
    return slots
