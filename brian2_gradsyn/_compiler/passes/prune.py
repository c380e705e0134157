"""Remove all work on which no output depends, so that a model pays only for what it uses."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from ..ir.activity import reached
from ..ir.expr import Array, reads
from ..ir.program import Block, Program, Statement


def prune(program: Program) -> Program:
    needs: dict[Array, set[Array]] = defaultdict(set)
    for statement in program.statements():
        if isinstance(statement, Block):
            frame = replace(statement, stores=()).reads()
            for store in statement.stores:
                needs[store.array] |= frame | reads(store.at, store.value)
        else:
            for array in statement.writes():
                needs[array] |= statement.reads() | statement.writes()
    live = reached([*(array for array in needs if array.output), *reads(program.running)], needs)
    program = program.mapped(
        lambda block: replace(block, stores=tuple(s for s in block.stores if s.array in live))
    )
    step: list[Statement] = [statement for statement in program.step if statement.writes() & live]
    return replace(program, step=step)
