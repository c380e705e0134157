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
    Operation,
    Pathway,
    Recording,
    Regular,
    Reset,
    Threshold,
    Update,
)
from .delivery_plan import DeliveryPlan
from .dependence import dependent

_ROUNDINGS = ("int", "floor", "ceil", "floordiv")


def unmoved_switches(plan: DeliveryPlan) -> Iterator[str]:
    """A warning for each."""
    operations, (arrays, moved) = plan.description.operations, dependent(plan.description)
    read = reads(*(x for op in operations for x in op.expressions()))
    for writer in plan.description.of_kind(Pathway | Reset | Regular):
        for x, value in writer.changes.items():
            if x.data not in read or not (writer in moved or reads(value) & arrays):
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
