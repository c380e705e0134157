"""The records of an event: which neurons were active in a step, with what charge, and when."""

from __future__ import annotations

from typing import NamedTuple

from ..analysis.delivery_plan import DeliveryPlan
from ..ir.expr import ONE, TRUE, ZERO, Array, Node, Source, Value, apply, index, node, scalar, where
from ..ir.program import Block, Collect, Loop, assign, length
from ..reading.description import Event, Generator, Operation, Pathway

#: What a record is: a neuron that only needs watching, one with charge to deliver, or one that spiked.
SILENT, GRADED, SPIKED = 0, 1, 2


class Records(NamedTuple):
    """A loop over the records of one step, and the fields of the record that it is at."""

    loop: Loop
    neuron: Node
    kind: Node
    charge: Node
    fraction: Node
    #: Whether the spike was caused by a jump.
    jumped: Node

    @property
    def spiked(self) -> Node:
        return apply("eq", self.kind, SPIKED)

    @property
    def charged(self) -> Node:
        return apply("ne", self.kind, SILENT)


class Log:
    def __init__(self, event: Event, plan: DeliveryPlan) -> None:
        self.event, self.plan, group = event, plan, event.group
        self.name = name = f"{group.tag}_{event.name}"
        self.steps: Array | None = None
        size: int | Array | None = group.size
        pathways = [op for op in plan.description.of_kind(Pathway) if op.event is event]
        delayed = tuple(op.ends.wiring for op in pathways if op.ends.wiring.layout.lags != "none")
        span = scalar(f"{name}_span", "int", Source("span", delayed)) if delayed else 2
        if isinstance(event.source, Generator):
            self.neuron, self.bounds = self._given("neuron"), self._given("starts")
            #: A ring with the place in ``bounds`` of each recent step's spikes. Place 0 has none.
            self.recent = Array(f"{name}_recent", "int", span)
            return
        if delayed:
            self.steps = scalar(f"{name}_steps", "int")
            size = scalar(f"{name}_capacity", "int", Source("capacity", (name, group.size)))
        self.neuron = Array(f"{name}_neuron", "int", size)
        self.bounds = Array(f"{name}_bounds", "int", span, wide=True)
        self.flags = Array(f"{name}_flags", "bool", group.size)
        self.kind, self.jumped = (
            self.neuron.like(f"{name}_kind", "int"),
            self.neuron.like(f"{name}_jumped", "bool"),
        )
        self.charge, self.fraction = self.neuron.like(f"{name}_charge"), self.neuron.like(f"{name}_fraction")

    def _given(self, name: str, size: int | None = None) -> Array:
        return Array(f"{self.name}_{name}", "int", size, Source("generated", (self.event.group, name)))

    def generate(self) -> Block:
        """Note a generator's next spikes if their step has come, and then wait for those that follow."""
        clock, waiting = self.event.group.clock, self._given("next", 1)[0]
        due = apply(
            "eq", self._given("step")[waiting], apply("mod", clock.elapsed, self._given("period", 1)[0])
        )
        stores = (
            assign(self.recent[_wrapped(clock.elapsed, self.recent)], where(due, waiting, 0)),
            assign(waiting, where(due, self._given("following")[waiting], waiting)),
        )
        return Block(f"{self.name}: find this step's spikes", stores, guard=clock.active)

    def collect(self) -> Collect:
        guard = self.event.group.clock.active
        return Collect(
            f"{self.name}: list the neurons", self.flags, self.neuron, self.bounds, self.steps, guard
        )

    def records(self, reader: Operation, lag: Value = 0) -> Records:
        """The records of ``lag`` steps ago. A reader that comes before the threshold sees a step less."""
        record = at = index("_record")
        first, last = node(0), node(1)
        assert self.event.source is not None
        if isinstance(self.event.source, Generator):
            early = self.plan.position[reader] < self.plan.position[self.event.source]
            first = self.recent[_wrapped(self.event.group.clock.elapsed - lag - int(early), self.recent)]
            last = first + 1
        elif self.steps is not None:
            step = self.steps[0] - 1 - lag
            first, last = _wrapped(step, self.bounds), _wrapped(step + 1, self.bounds)
            at = _wrapped(record, self.neuron)
        loop = Loop(record, self.bounds[first], self.bounds[last])
        if self.event in self.plan.random:
            return Records(loop, self.neuron[at], self.kind[at], self.charge[at], ZERO, ~TRUE)
        if self.event not in self.plan.zones:
            return Records(loop, self.neuron[at], node(SPIKED), ONE, ZERO, ~TRUE)
        return Records(
            loop, self.neuron[at], self.kind[at], self.charge[at], self.fraction[at], self.jumped[at]
        )


def _wrapped(position: Node, ring: Array) -> Node:
    return apply("bitand", position, length(ring.size) - 1)
