"""Find the moments that move with what is trained, but that the step keeps only in whole steps.

The step moves the moment of a write to a float, and that of any write by a reset. It does not move these::

    on_pre="open = True"              an integer or a boolean that a pathway writes
    run_regularly("age += 1")         or that regular code works out from what moves
    threshold="armed"                 one that sets off another event
    reset="onset = t_in_timesteps"    a time that is rounded before it is stored
"""

from __future__ import annotations

from collections.abc import Iterator

from ..ir.expr import COMPARISONS, RANDOM, Array, Node, reads, walk
from ..reading.description import (
    Code,
    Event,
    Operation,
    Pathway,
    Recording,
    Regular,
    Reset,
    Threshold,
    Update,
)
from .delivery_plan import DeliveryPlan

_ROUNDINGS = ("int", "floor", "ceil", "floordiv")


def unmoved_switches(plan: DeliveryPlan) -> Iterator[str]:
    """A warning for each."""
    operations, (dependent, moved) = plan.description.operations, _dependent(plan)
    read = reads(*(x for op in operations for x in op.expressions()))
    for writer in plan.description.of_kind(Pathway | Reset | Regular):
        for x, value in writer.changes.items():
            if x.data not in read or not (writer in moved or reads(value) & dependent):
                continue
            name = x.data.source.subject[0].name
            if writer in moved and _holds_rounded_time(value, writer):
                yield (
                    f"{writer.where} stores a time in whole steps in '{name}', and the gradient leaves out "
                    "the movement of that time. Store t itself, and use it smoothly or in an event."
                )
            elif x.kind != "float" and (writer in moved or isinstance(writer, Regular)):
                yield from (
                    f"{reader.where} switches abruptly with the integer or boolean '{name}', at a time that "
                    "depends on what is trained, and the gradient leaves out the movement of that time. "
                    "Make it a float."
                    for reader in operations
                    if reader is not writer and x.data in _read_unmoved(reader, writer)
                )


def _dependent(plan: DeliveryPlan) -> tuple[set[Array], set[Operation]]:
    """The arrays that depend in any way on what is trained, and the operations whose moments do."""
    arrays, operations = set(plan.description.trainable), plan.description.operations
    inputs = [(op, x.data, reads(value)) for op in operations for x, value in _writes(op)]
    events: set[Event] = set()
    while True:
        events |= {op.event for op in plan.description.of_kind(Threshold) if reads(op.condition) & arrays}
        moved = {op for op in plan.description.of_kind(Threshold | Reset | Pathway) if op.event in events}
        moved |= {op for op in plan.description.of_kind(Pathway) if op.delay is not None}
        more = {array for op, array, read in inputs if op in moved or read & arrays}
        if more <= arrays:
            return arrays, moved
        arrays |= more


def _writes(op: Operation) -> list[tuple[Node, Node]]:
    if isinstance(op, Code):
        return list(op.changes.items())
    return [(x, value) for x in op.targets() for value in op.expressions()]


def _read_unmoved(reader: Operation, writer: Operation) -> set[Array]:
    """What ``reader`` reads at every step without feeling the moment of a write by ``writer``."""
    if isinstance(reader, Pathway | Reset) or (isinstance(reader, Recording) and reader.event):
        return set()
    if not isinstance(writer, Reset):
        return reads(*reader.expressions())
    if isinstance(reader, Threshold) and reader.event is not writer.event:
        return reads(reader.condition)
    rule = reader.refractoriness.rule if isinstance(reader, Update) and reader.refractoriness else None
    return reads(rule) if rule is not None and rule.kind == "bool" and writer.event.name != "spike" else set()


def _holds_rounded_time(value: Node, op: Pathway | Reset) -> bool:
    """Whether the value follows the time in steps. A table or a test of the time is no such value."""
    clock = op.synaptic_clock if isinstance(op, Pathway) else op.clock
    smooth, rounded = {clock.t}, {clock.timestep}
    for x in walk([value], smooth | rounded):
        if x.op in ("load", *COMPARISONS, *RANDOM) or x is clock.t:
            continue
        if any(arg in rounded or (arg in smooth and x.op in _ROUNDINGS) for arg in x.args):
            rounded.add(x)
        elif any(arg in smooth for arg in x.args):
            smooth.add(x)
    return value in rounded
