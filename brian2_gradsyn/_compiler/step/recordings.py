"""The blocks that measure what probes ask for."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import brian2 as b2
import numpy as np

from ..analysis.crossings import crossings
from ..ir.expr import (
    IDX,
    Array,
    Kind,
    Node,
    Source,
    apply,
    cast,
    differential,
    loads,
    minimum,
    node,
    scalar,
    substitute,
    where,
)
from ..ir.program import Block, Store, add_to, assign, length
from ..reading import probes
from ..reading.description import Clock, Recording, Threshold
from .blending import JumpBlending
from .events import Log


@dataclass(eq=False)
class Output:
    """An array for the caller: [width], or [time, width] with a clock. A list has a width that can grow."""

    array: Array
    width: int | Array
    clock: Clock | None
    dim: Any


@dataclass(eq=False)
class Recorder:
    op: Recording
    blending: JumpBlending
    log: Log | None
    surrogate: bool
    setup: list[Block] = field(default_factory=list)
    step: list[Block] = field(default_factory=list)
    finish: list[Block] = field(default_factory=list)
    outputs: dict[str, Output] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.name = f"{type(self.op.probe).__name__.lower()}{self.op.slot}"
        self.dim = self.op.dimensions.get("value")
        self.values = {name: self._filled_in(value) for name, value in self.op.values.items()}
        {
            probes.Integral: self._integral,
            probes.Maximum: self._maximum,
            probes.Trace: self._trace,
            probes.Charge: self._charge,
            probes.ChargeTrace: self._charge_trace,
            probes.FirstSpike: self._first_spike,
            probes.Spikes: self._spikes,
        }[type(self.op.probe)]()

    def _filled_in(self, value: Node) -> Node:
        """Replace the constants that only the step can know."""
        clock, known = self.op.clock, {}
        times = {probes.TRIAL_START: clock.start * clock.dt, probes.TRIAL_END: clock.end * clock.dt}
        for x in loads(value):
            if x.data.name in times:
                known[x] = times[x.data.name]
            elif x.data.name.startswith(probes.DISTANCE):
                known[x] = self._distance(x.data.name.removeprefix(probes.DISTANCE))
        return substitute(value, known)

    def _distance(self, event: str) -> Node:
        plan = self.blending.plan
        for op in plan.description.of_kind(Threshold):
            found = crossings(op.condition, plan.moving | plan.mutable)
            if op.group is self.op.group and op.event.name == event and found:
                return substitute(found[0].distance, {IDX: IDX + self.op.start})
        return node(0.0)

    def _value(self) -> Node:
        value = self.values["value"]
        return (
            self.blending.blend(self.op, [cast(value, "float")])[0]
            if getattr(self.op.probe, "blended", True)
            else value
        )

    def _output(
        self, key: str, width: int | Array, dim: Any, clock: Clock | None = None, kind: Kind = "float"
    ) -> Array:
        array = Array(f"{self.name}_{key}", kind, None, wide=clock is None, output=True)
        self.outputs[key] = Output(array, width, clock, dim)
        return array

    def _state(
        self, width: int | Array, dim: Any, start: float = 0, factor: Any = 1, key: str = "value"
    ) -> Array:
        """An array that gathers during the trial, and is handed over at its end."""
        state, count = Array(f"{self.name}_{key}_so_far", "float", width, wide=True), length(width)
        if start:
            self.setup.append(Block(f"{self.name}: start", (assign(state[IDX], start),), count))
        stores = (assign(self._output(key, width, dim)[IDX], state[IDX] * factor),)
        self.finish.append(Block(f"{self.name}: hand over", stores, count))
        return state

    def _each_step(self, count: int | Array, *stores: Store) -> None:
        of_synapses = isinstance(self.op.group.size, Array)
        self.step.append(
            Block(self.name, stores, length(count), guard=self.op.clock.active, all_synapses=of_synapses)
        )

    def _each_record(self, stores: Any, spikes_only: bool) -> None:
        """``stores`` is a function of the records, and is written for the element `IDX`."""
        if self.log is None:
            return
        op, records = self.op, self.log.records(self.op)
        element = records.neuron - op.start
        condition = records.spiked if spikes_only else records.charged
        if op.count != op.group.size:
            condition &= (element >= 0) & (element < length(op.count))
        block = Block(self.name, tuple(stores(records)), None, (records.loop,), condition, op.clock.active)
        self.step.append(block.substituted({IDX: element}))

    def _integral(self) -> None:
        each = self.op.probe.each  # type: ignore[attr-defined]
        state = self._state(self.op.count if each else 1, self.dim * b2.second.dim, factor=self.op.clock.dt)
        self._each_step(self.op.count, add_to(state[IDX if each else 0], self._value()))

    def _maximum(self) -> None:
        best, value = self._state(self.op.count, self.dim, -math.inf)[IDX], self._value()
        larger = self.values["when"] & ~(value <= best)
        stores = [assign(best, where(larger, value, best))]
        if self.surrogate:
            # The readout of a silent network is flat. Its first step alone would give no spike a value.
            ties, equal = (
                best.data.like(f"{self.name}_ties")[IDX],
                self.values["when"] & apply("eq", value, best),
            )
            shared = differential(value - best, where(equal, 1 / (ties + 1), 0.0))
            stores = [assign(best, stores[0].value + shared), assign(ties, where(larger, 1.0, ties + equal))]
        self._each_step(self.op.count, *stores)

    def _trace(self) -> None:
        monitor, value, count = self.op.probe.monitor, self._value(), self.op.count  # type: ignore[attr-defined]
        if monitor is not None:
            count = len(monitor.record)
            if not np.array_equal(monitor.record, np.arange(count)):
                recorded = Array(f"{self.name}_recorded", "int", None, Source("recorded", (monitor,)))
                value = substitute(value, {IDX: recorded[IDX]})
        trace = self._output("value", count, self.dim, self.op.clock, value.kind)
        trace.wide = self.dim == b2.second.dim or value.kind == "int"
        self._each_step(count, assign(trace[self.op.clock.elapsed * length(count) + IDX], value))

    def _charge(self) -> None:
        state, value = self._state(self.op.count, self.dim), self._value()
        self._each_record(lambda records: [add_to(state[IDX], records.charge * value)], spikes_only=False)

    def _charge_trace(self) -> None:
        trace = self._output("value", self.op.count, b2.get_dimensions(1), self.op.clock)
        place = trace[self.op.clock.elapsed * length(self.op.count) + IDX]
        self._each_record(lambda records: [assign(place, records.charge)], spikes_only=False)

    def _first_spike(self) -> None:
        first, wanted = self._state(self.op.count, self.dim, math.inf)[IDX], self.values["value"]
        self._each_record(
            lambda records: [
                assign(first, where(wanted, minimum(first, self.op.clock.time_at(records.fraction)), first))
            ],
            spikes_only=True,
        )

    def _spikes(self) -> None:
        monitor, one = self.op.probe.monitor, b2.get_dimensions(1)  # type: ignore[attr-defined]
        if isinstance(monitor, b2.PopulationRateMonitor):
            return self._rate()
        counts = self._state(self.op.count, one, key="count")
        self._each_record(lambda records: [add_to(counts[IDX], 1)], spikes_only=True)
        if not (self.op.values or getattr(monitor, "record", True)):
            return None
        capacity = scalar(f"{self.name}_capacity", "int", Source("capacity", (self.name, self.op.count)))
        listed = self._state(1, one, key="_listed")[0]
        place = minimum(cast(listed, "int"), capacity[0] - 1)
        lists = {
            name: self._output(name, capacity, self.op.dimensions[name], kind=x.kind)
            for name, x in self.op.values.items()
        }
        lists |= {
            "i": self._output("i", capacity, one, kind="int"),
            "t": self._output("t", capacity, b2.second.dim),
        }

        def stores(records: Any) -> list[Store]:
            values = dict(self.op.values)
            if self.op.event in self.blending.plan.zones:
                values = {
                    name: self.blending.within.read_at(x, records.fraction) for name, x in values.items()
                }
            values |= {"i": IDX, "t": self.op.clock.time_at(records.fraction)}
            return [add_to(listed, 1), *(assign(lists[name][place], x) for name, x in values.items())]

        return self._each_record(stores, spikes_only=True)

    def _rate(self) -> None:
        count, clock = scalar(f"{self.name}_count", "int")[0], self.op.clock
        self._each_record(lambda records: [add_to(count, 1)], spikes_only=True)
        rate = self._output("rate", 1, b2.hertz.dim, clock)[clock.elapsed]
        stores = (assign(rate, count / (clock.dt * length(self.op.count))), assign(count, node(0)))
        self.step.append(Block(f"{self.name}: rate", stores, guard=clock.active))
