"""Truncation: after each horizon, the derivative takes the state as given."""

from __future__ import annotations

from collections.abc import Container

from ..ir.expr import IDX, Array, apply, cast, differential, maximum, minimum
from ..ir.program import Block, Statement, add_to, length, setting
from ..reading.description import Clock


def truncation(step: list[Statement], clock: Clock, spared: Container[Array]) -> list[Block]:
    period = cast(minimum(maximum(setting("horizon") / clock.dt + 0.5, 1), 2**31 - 1), "int")
    due = clock.active & (clock.elapsed > 0) & apply("eq", apply("mod", clock.elapsed, period), 0)
    state = dict.fromkeys(store.array for block in step if isinstance(block, Block) for store in block.stores)
    return [
        Block(
            f"forget how {x.name} came about",
            (add_to(x[IDX], differential(x[IDX], -1)),),
            length(x.size),
            guard=due,
        )
        for x in state
        if x.kind == "float" and not x.output and x not in spared
    ]
