"""What stands for the function's arrays while it is read, and elementwise arithmetic on that."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ...ir.expr import Node

IN_STRINGS = "Write it with run_regularly, a sum over a population as a summed variable, or a TimedArray"


class Untraceable(Exception):
    def __init__(self, problem: str, remedy: str = IN_STRINGS) -> None:
        self.problem, self.remedy = problem, remedy
        #: The file, the number and the text of the line.
        self.line: tuple[str, int, str] | None = None


@dataclass(eq=False)
class Traced:
    """A number, or the element `IDX` of an array with one axis, that only the run can tell."""

    node: Node
    size: int | None = None
    #: Whether it shares a Brian2 variable's memory, and so shows later writes: as ``G.v``, or as ``G.v[:]``.
    shares: Literal["variable", "array"] | None = None
    #: The elements that are left after an index such as ``[G.v > 0]``.
    mask: Node | None = None
    #: Keeps generated code the same from one reading to the next.
    order: int = field(default_factory=itertools.count().__next__)


@dataclass(eq=False)
class Transformed:
    """``matrix @ of``, where the matrix may be complex. A chain of Fourier transforms ends as one product."""

    matrix: np.ndarray
    of: Traced


@dataclass(eq=False)
class Scaled:
    """A constant matrix times a number, as in ``gain * W @ r``."""

    matrix: np.ndarray
    factor: Traced


def is_traced(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return isinstance(value, Traced | Transformed | Scaled)


def elementwise(function: Callable[..., Node], *operands: Traced) -> Traced:
    arrays = [x for x in operands if x.size is not None]
    if len({(x.size, x.mask) for x in arrays}) > 1:
        raise Untraceable("it combines arrays that differ in size, or in the condition that selects them")
    size, mask = (arrays[0].size, arrays[0].mask) if arrays else (None, None)
    return Traced(function(*(x.node for x in operands)), size, mask=mask)
