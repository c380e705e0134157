"""Split a long vector loop into short ones.

A function such as ``exp`` is a long chain of operations that wait for each other. The processor can work on
several rounds of a loop at once only if the loop is short, so each such function gets a loop of its own. The
loops take turns on a strip of elements, and hand their results on in arrays that stay in the first cache.
"""

from __future__ import annotations

from collections.abc import Container

from ..ir.expr import FUNCTIONS, RANDOM, Node, is_const, walk
from ..ir.program import Block

STRIP = 128
# Two vectors have no further rounds to overlap with.
_LARGEST_UNSPLIT = 16
_SLOW = {*FUNCTIONS, *RANDOM, "pow"} - {"sqrt", "floor", "ceil"}


def stages(block: Block, needed: list[Node], inside: set[Node], known: Container[Node]) -> list[list[Node]]:
    """For each loop before the last, the values that it leaves for later ones."""
    count = block.count
    if count is None or block.outer or (is_const(count) and count.data <= _LARGEST_UNSPLIT):
        return []
    order = [x for x in walk(needed, known) if x in inside and x not in known]
    # A function and its slope have the same arguments, and share most of their work.
    families: dict[tuple[Node, ...], list[Node]] = {}
    for x in order:
        if x.op in _SLOW:
            families.setdefault(x.args, []).append(x)
    found, waiting = [], dict.fromkeys(order)
    for family in families.values():
        done = [x for x in walk(family, known) if x in waiting]
        for x in done:
            del waiting[x]
        wanted = {*needed, *(arg for x in waiting for arg in x.args)}
        found.append([x for x in done if x in family or (x in wanted and _is_worth_keeping(x))])
    return found


def _is_worth_keeping(x: Node) -> bool:
    return x.kind == "float" and x.op != "load"
