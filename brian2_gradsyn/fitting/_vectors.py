"""Changes to a bundled program that pay when it has many lanes. They leave its meaning as it is."""

from __future__ import annotations

from dataclasses import replace

from .._compiler.ir.expr import IDX, scalar
from .._compiler.ir.program import Block, Collect, Program, Statement, add_to, assign, extent


def for_many_lanes(program: Program) -> Program:
    # A constant that differs between lanes would be converted from 64 bits in every step.
    for array in set().union(*(s.reads() for s in program.step)) - program.changing():
        if array.kind == "float" and array.trials > 1:
            array.wide = False
    return replace(program, step=[part for statement in program.step for part in _only_if_any(statement)])


def _only_if_any(statement: Statement) -> list[Statement]:
    """Spikes are listed lane by lane. One look at all lanes spares most steps that."""
    if not isinstance(statement, Collect) or statement.steps is not None or statement.busy is None:
        return [statement]
    count = scalar("flagged", "float")
    count.wide = False
    # The step after a spike has to empty the list.
    needed = (count[0] > 0) | (statement.busy.number[0] > 0)
    return [
        Block("clear the count of flags", (assign(count[0], 0),)),
        Block("count the flags", (add_to(count[0], statement.flags[IDX]),), extent(statement.flags)),
        replace(statement, guard=statement.guard & needed),
    ]
