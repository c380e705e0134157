"""Distances to a threshold, and the moment within a step at which a condition becomes true."""

from __future__ import annotations

from collections.abc import Callable, Container
from typing import NamedTuple

from ..ir.calculus import smooth_loads
from ..ir.expr import ZERO, Array, Node, is_const, is_random, maximum, minimum, where


class Crossing(NamedTuple):
    """A comparison within a condition. The condition is helped when ``test`` equals ``wanted``."""

    test: Node
    wanted: bool

    @property
    def distance(self) -> Node:
        """Negative on the way to the threshold, and positive beyond it."""
        low, high = self.test.args
        return high - low if self.wanted else low - high


def crossings(condition: Node, moving: Container[Array], wanted: bool = True) -> list[Crossing]:
    """The comparisons that have a time of crossing to differentiate. The others are masks."""
    if condition.op in ("and", "or", "not"):
        return [
            c for arg in condition.args for c in crossings(arg, moving, wanted != (condition.op == "not"))
        ]
    if condition.op not in ("lt", "le") or is_random(condition):
        return []
    return (
        [Crossing(condition, wanted)] if any(x.data in moving for x in smooth_loads(*condition.args)) else []
    )


def crossing_fraction(a: Node, b: Node) -> Node:
    """Where the line from the distance ``a`` to ``b`` passes 0; at the start if it is already beyond."""
    return where((a > 0) | (b <= a), 0.0, a / (a - b))


def later(a: Node, b: Node) -> Node:
    """The later of two fractions of a step."""
    return b if is_const(a, 0) else a if is_const(b, 0) else maximum(a, b)


def onset(
    condition: Node, moving: Container[Array], fraction: Callable[[Crossing], Node], wanted: bool = True
) -> Node:
    """The fraction of the step from which the condition equals ``wanted``, given that it does now."""
    if condition.op == "not":
        return onset(condition.args[0], moving, fraction, not wanted)
    if condition.op not in ("and", "or"):
        found = crossings(condition, moving, wanted)
        return fraction(found[0]) if found else ZERO
    onsets = [onset(arg, moving, fraction, wanted) for arg in condition.args]
    if (condition.op == "and") == wanted:
        return later(*onsets)
    holds = [arg if wanted else ~arg for arg in condition.args]
    return minimum(*(where(test, moment, 1.0) for test, moment in zip(holds, onsets, strict=True)))
