"""What depends in any way, smooth or not, on what is trained."""

from __future__ import annotations

from ..ir.expr import Array, Node, reads
from ..reading.description import Code, Description, Event, Operation, Pathway, Reset, Threshold


def dependent(description: Description) -> tuple[set[Array], set[Operation]]:
    """The arrays that do, and the operations whose moments do."""
    arrays = set(description.trainable)
    inputs = [(op, x.data, reads(value)) for op in description.operations for x, value in _writes(op)]
    events: set[Event] = set()
    while True:
        events |= {op.event for op in description.of_kind(Threshold) if reads(op.condition) & arrays}
        moved = {op for op in description.of_kind(Threshold | Reset | Pathway) if op.event in events}
        moved |= {op for op in description.of_kind(Pathway) if op.delay is not None}
        more = {array for op, array, read in inputs if op in moved or read & arrays}
        if more <= arrays:
            return arrays, moved
        arrays |= more


def _writes(op: Operation) -> list[tuple[Node, Node]]:
    if isinstance(op, Code):
        return list(op.changes.items())
    return [(x, value) for x in op.targets() for value in op.expressions()]
