"""Clocks: which of them tick in a step, and when the trial ends."""

from __future__ import annotations

import functools
import math
import operator
from typing import NamedTuple

from ..ir.expr import Node, minimum, scalar, where
from ..ir.program import Block, add_to, assign
from ..reading.description import Clock

# Brian2 takes two times for the same if they differ by less than this many steps.
_SAME_TIME = 1e-4


class Timing(NamedTuple):
    before_step: Block
    after_step: Block
    running: Node
    time: Node


def set_timing(clocks: list[Clock]) -> Timing:
    """Give each clock its condition for ticking, if there are several."""
    left = [clock.timestep < clock.end for clock in clocks]
    time = functools.reduce(
        minimum, [where(more, c.t, math.inf) for more, c in zip(left, clocks, strict=True)]
    )
    shortest, stores = functools.reduce(minimum, [clock.dt for clock in clocks]), []
    if len(clocks) > 1:
        for clock, more in zip(clocks, left, strict=True):
            clock.active = scalar("ticks", "bool")[0]
            stores.append(assign(clock.active, more & (clock.t - time < _SAME_TIME * shortest)))
    advance = tuple(add_to(clock.timestep, clock.active) for clock in clocks)
    running = functools.reduce(operator.or_, left)
    return Timing(
        Block("find the clocks that tick", tuple(stores)), Block("advance time", advance), running, time
    )
