"""Hand the caller the values with which a trial ends."""

from __future__ import annotations

from ..ir.expr import IDX, Array
from ..ir.program import Block, Program, assign, length


def hand_over(program: Program, array: Array) -> Array:
    """Add an output to the program, and return it."""
    last = Array(f"{array.name}_last", array.kind, None, wide=array.wide, output=True)
    program.finish.append(
        Block(f"{array.name}: hand over", (assign(last[IDX], array[IDX]),), length(array.size))
    )
    return last
