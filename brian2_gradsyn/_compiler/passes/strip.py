"""Drop the terms that only change a derivative."""

from __future__ import annotations

from ..ir.expr import ZERO, Node, substitute_all, walk


def without_differentials(roots: list[Node]) -> list[Node]:
    return substitute_all(roots, {x: ZERO for x in walk(roots) if x.op == "differential"})
