"""The path of each variable within a step, and the arrays that are kept beside it to know that path.

::

    start ── the state updater's step ──▶ end ── writes since then ──▶ x

An instant write of size d at the fraction θ adds (1 - θ)d at once, and leaves the `rest`, θd, for the next
step. So x is always the mean over a step, and moves smoothly with θ. Graded writes to a tracked variable
wait as `inflow`, and are then part of the next step's slope. Whatever nothing reads is pruned later.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

from ..analysis.delivery_plan import DeliveryPlan
from ..ir.calculus import may_overflow
from ..ir.expr import IDX, Array, Node, is_random, loads, reads, substitute, total
from ..ir.program import Store, add_to, assign
from ..reading.description import Clock, Operation, Pathway, Regular, Reset, Summed, Update

#: Of the last step's jumps: all of them, or what they left for this step.
Part = Literal["size", "rest"]


@dataclass(eq=False)
class Jumps:
    """The instant writes to one variable by the pathways and resets of one clock."""

    #: The first of those in the schedule.
    writer: Operation
    #: The state updater that adds the rest. Without one on that clock, this is done just before ``writer``.
    update: Update | None
    size: Array
    rest: Array
    #: The same two, once the state updater has taken them.
    last_size: Array
    last_rest: Array


class WithinStep:
    def __init__(self, plan: DeliveryPlan) -> None:
        self.plan = plan
        self.jumps: dict[Array, dict[Clock, Jumps]] = defaultdict(dict)
        writing: list[Pathway | Reset] = [*plan.timed, *plan.resets]
        for op in sorted(writing, key=plan.position.__getitem__):
            for x in [*(plan.ungraded(op) if isinstance(op, Pathway) else ()), *plan.instant(op)]:
                if x.kind == "float" and x.data in plan.continuous and op.clock not in self.jumps[x.data]:
                    update = plan.turn.get(x.data)
                    update = update if update and update.clock is op.clock else None
                    parts = (
                        x.data.like(f"{x.data.name}_{n}") for n in ("jump", "rest", "last_jump", "last_rest")
                    )
                    self.jumps[x.data][op.clock] = Jumps(op, update, *parts)
        graded = {x.data for op in plan.timed if op.event in plan.zones for x in plan.graded[op]}
        self.inflow = {
            array: array.like(f"{array.name}_inflow") for array in plan.turn if array in graded & plan.tracked
        }
        drifting = {x.data for op in plan.description.of_kind(Regular | Summed) for x in self.drifting(op)}
        self.drift = {array: array.like(f"{array.name}_drift") for array in plan.turn if array in drifting}
        moves = (
            plan.flowing | set(self.inflow) | drifting | {array for array in self.jumps if self.taken(array)}
        )
        self.start = {array: array.like(f"{array.name}_start") for array in plan.turn if array in moves}
        writers = [op for op in plan.description.operations if not isinstance(op, Update | Reset)]
        written = {x.data for op in writers for x in op.targets()}
        written |= {x.data for op in plan.resets for x in plan.graded[op]}
        self.end = {array: array.like(f"{array.name}_end") for array in self.start if array in written}
        #: The steps from now to the end of a refractory period. Unlike a time, this fits single precision.
        self.countdowns = {
            group: Array(f"{group.tag}_countdown", "float", group.size)[IDX]
            for group in plan.fixed_refractoriness()
        }
        self.snapshots: dict[Update, dict[Node, Array]] = defaultdict(dict)

    def drifting(self, op: Regular | Summed) -> list[Node]:
        """The tracked variables that this code moves at every step. That is a slope, and not a jump."""
        values = op.changes if isinstance(op, Regular) else {op.target: op.value}
        tracked = [x for x, value in values.items() if x.data in self.plan.tracked and not is_random(value)]
        return [x for x in tracked if self.plan.turn[x.data].clock is op.clock]

    def taken(self, array: Array) -> Jumps | None:
        """The jumps that the variable's own state updater completes."""
        return next((jumps for jumps in self.jumps.get(array, {}).values() if jumps.update), None)

    def snapshot(self, update: Update, value: Node) -> Node:
        """The value that an expression had when the state updater began, for use later in the step."""
        if not reads(value) & self.plan.mutable and not self._reads_companion(value):
            return value
        known = self.snapshots[update]
        if value not in known:
            known[value] = Array(f"{update.group.tag}_held", value.kind, update.group.size)
            known[value].unsafe = may_overflow(value)
        return known[value][IDX]

    def _reads_companion(self, value: Node) -> bool:
        return any(array.source is None for array in reads(value))

    def at(self, x: Node, fraction: Node, slope: Node | None = None) -> Node:
        """A variable at a fraction of the step, with all of the step's instant writes."""
        index = x.args[0]
        rest = total(jumps.rest[index] for jumps in self.jumps.get(x.data, {}).values())
        if x.data not in self.start:
            return x + rest if x.kind == "float" else x
        start, end = self.start[x.data][index], self.end.get(x.data, x.data)[index]
        return start + fraction * (end - start if slope is None else slope) + (x - end) + rest

    def read_at(self, value: Node, fraction: Node) -> Node:
        return substitute(
            value, {x: self.at(x, fraction) for x in loads(value) if x.data in self.plan.mutable}
        )

    def before(self, x: Node, plus: Part | None = None) -> Node:
        """A variable as the last threshold test left it, ``plus`` one part of the jumps since then."""
        if x.data not in self.start:
            return x
        index, jumps = x.args[0], self.taken(x.data)
        start = self.start[x.data][index]
        if jumps is None:
            return start
        start -= jumps.last_size[index] - jumps.last_rest[index]
        return (
            start if plus is None else start + (jumps.last_size if plus == "size" else jumps.last_rest)[index]
        )

    def read_before(self, value: Node, clock: Clock, plus: Part | None = None) -> Node:
        """An expression at the last threshold test."""
        changes = {x: self.before(x, plus) for x in loads(value) if x.data in self.start}
        return substitute(value, changes | {clock.timestep: clock.timestep - 1})

    def jump(self, x: Node, size: Node, fraction: Node, clock: Clock) -> list[Store]:
        jumps, index = self.jumps[x.data][clock], x.args[0]
        rest = fraction * size
        return [add_to(x, size - rest), add_to(jumps.rest[index], rest), add_to(jumps.size[index], size)]

    def unjumped(self, x: Node, value: Node) -> Node:
        """A value of a variable, less this step's instant writes."""
        for jumps in self.jumps.get(x.data, {}).values():
            value -= jumps.size[x.args[0]]
        return value

    def absorb(self, x: Node) -> list[Store]:
        """Forget the jumps of a variable whose new value already holds them."""
        arrays = [(j.size, j.rest, j.last_size, j.last_rest) for j in self.jumps.get(x.data, {}).values()]
        return [assign(array[x.args[0]], 0) for parts in arrays for array in parts]
