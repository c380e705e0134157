"""Merge loops over the same elements, so that values pass between them in registers."""

from __future__ import annotations

from dataclasses import replace

from ..ir.expr import IDX, TRUE, Node, loads, substitute_all
from ..ir.program import Block, Program, Statement, Store


def fuse(program: Program) -> Program:
    done: list[Statement] = []
    for statement in program.step:
        for k in reversed(range(len(done))):
            if (merged := _merged(done[k], statement)) is not None:
                done[k] = merged
                break
            if _depends(statement, done[k]):
                done.append(statement)
                break
        else:
            done.append(statement)
    return replace(program, step=done)


def _depends(a: Statement, b: Statement) -> bool:
    return bool(a.writes() & (b.reads() | b.writes()) or b.writes() & a.reads())


def _accesses(block: Block) -> list[Node]:
    return loads(*block.roots()) + [store.target for store in block.stores]


def _merged(first: Statement, second: Statement) -> Block | None:
    if not (isinstance(first, Block) and isinstance(second, Block)) or first.outer or second.outer:
        return None
    if first.count is None or first.count is not second.count or first.guard is not second.guard:
        return None
    assert first.condition is TRUE and second.condition is TRUE
    shared = first.writes() & (second.reads() | second.writes()) | second.writes() & first.reads()
    if any(x.data in shared and x.args[0] is not IDX for x in _accesses(first) + _accesses(second)):
        return None
    values: dict[Node, Node] = {}
    for store in first.stores:
        if store.array in shared:
            values[store.target] = _after(store, values)
    stores = [store for store in first.stores if store.array not in shared]
    # `substituted` would drop a store that restores the old value, though it undoes one of the first block's.
    parts = iter(substitute_all([x for store in second.stores for x in (store.at, store.value)], values))
    for store in [store._replace(at=next(parts), value=next(parts)) for store in second.stores]:
        if store.array in shared:
            values[store.target] = _after(store, values)
        else:
            stores.append(store)
    stores += [Store(x.data, IDX, value) for x, value in values.items()]
    title = f"{first.title}; {second.title}"
    return replace(
        first, title=title, stores=tuple(stores), all_synapses=first.all_synapses or second.all_synapses
    )


def _after(store: Store, values: dict[Node, Node]) -> Node:
    return values.get(store.target, store.target) + store.value if store.add else store.value
