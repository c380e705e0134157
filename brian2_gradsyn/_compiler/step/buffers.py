"""Graded charge with many different delays, sent ahead into a ring of future steps.

Reaching each synapse when its delay is over takes a visit for each lag. If what a synapse adds is known when
the spike leaves, one visit to the whole row does.

A neuron sends charge in every step that it spends in its zone. If no delay is shorter than a packet of steps,
those steps' charges wait, and then cross each synapse together, in one vector operation::

    waiting [sender, step] ──synapses──▶ rows [target, future step] ──each packet──▶ ring [step, target]
"""

from __future__ import annotations

from ..analysis.delivery_plan import DeliveryPlan
from ..ir.expr import IDX, PACKET, TRUE, Array, Node, Source, apply, index, node, reads, scalar, span, spread
from ..ir.program import Block, Collect, Loop, Statement, add_to, assign, length
from ..reading.description import Changes, Pathway
from .events import Log
from .visits import Rows

# With fewer targets, the whole ring is in the first cache, and packets save too little to be worth compiling.
_FEWEST_TARGETS = 64


def can_send_ahead(op: Pathway, steps: Changes, plan: DeliveryPlan) -> Changes:
    if op.at_once is None:
        return {}
    changing = plan.mutable | {clock.timestep.data for clock in plan.description.clocks}
    return {x: step for x, step in steps.items() if x.args[0] is op.ends.other and not reads(step) & changing}


class Buffer:
    """The blocks that take one pathway's charge to its targets. Only a gate's charge is worth ``packets``."""

    def __init__(self, op: Pathway, log: Log, steps: Changes, packets: bool = True) -> None:
        assert op.at_once is not None
        self.op, self.steps, self.records = op, steps, log.records(op)
        self.name = f"{op.group.tag}_{op.ends.wiring.pathway.objname}"
        self.synapses, self.lag = Rows(op.at_once, f"{self.name}_all"), Rows(op.ends, self.name)["whole"][IDX]
        large = packets and all(length(x.data.size).data >= _FEWEST_TARGETS for x in steps)
        #: What the runtime needs to decide on packets, which takes the delays and the zone's width.
        self.subject = op.ends.wiring, op.event if large and op.event in log.plan.zones else None
        self.in_packets = self._number("in_packets")[0] > 0 if self.subject[1] else ~TRUE
        self.rings = {x: self._array(x, "ring") for x in steps}
        self.ring_mask = self._number("ring", 1)[0] - 1

    def blocks(self) -> list[Statement]:
        packets, records = self._send_packets() if self.subject[1] else [], self.records
        charges = {x: records.charge * step for x, step in self.steps.items()}
        return [*packets, self.send("charge", charges, records.charged), *self.take()]

    def _number(self, kind: str, *more: int) -> Array:
        return scalar(f"{self.name}_{kind}", "int", Source(kind, (*self.subject, *more)))

    def _array(self, x: Node, kind: str) -> Array:
        return Array(f"{x.data.name}_{kind}", "float", self._number(kind, length(x.data.size).data))

    def _in_ring(self, x: Node, lag: Node | int, target: Node) -> Node:
        step = apply("bitand", self.op.clock.elapsed + lag, self.ring_mask)
        return self.rings[x][step * length(x.data.size) + target]

    def send(self, what: str, amounts: Changes, condition: Node) -> Block:
        """From each record that meets the condition, to the step at which each synapse's delay is over."""
        records, guard = self.records, self.op.clock.active & ~self.in_packets
        sent = tuple(add_to(self._in_ring(x, self.lag, self.op.ends.other), y) for x, y in amounts.items())
        block = Block(f"{self.name}: send {what} ahead", sent, None, (records.loop,), condition, guard)
        return self.synapses.spread(block, records.neuron)

    def take(self) -> list[Block]:
        return [self._take(x) for x in self.steps]

    def _take(self, x: Node) -> Block:
        due = self._in_ring(x, 0, IDX)
        stores, title = (
            (add_to(x.data[IDX], due), assign(due, 0)),
            f"{self.name}: take the charge that is due",
        )
        return Block(title, stores, length(x.data.size), guard=self.op.clock.active)

    def _send_packets(self) -> list[Statement]:
        name, records, now, size = self.name, self.records, self.op.clock.elapsed, self.op.ends.wiring.neurons
        phase, active = apply("bitand", now, PACKET - 1), self.op.clock.active & self.in_packets
        full = active & apply("eq", phase, 0)
        waiting, flags = (
            Array(f"{name}_waiting", "float", size * PACKET),
            Array(f"{name}_waits", "bool", size),
        )
        senders, bounds = Array(f"{name}_senders", "int", size), Array(f"{name}_ends", "int", 2, wide=True)
        each = Loop(index("_sender"), bounds[0], bounds[1])
        sender = senders[each.counter]
        packet, rows = waiting[span(sender * PACKET)], {x: self._array(x, "rows") for x in self.steps}
        # A row is a ring too. A packet that starts near its end runs on into `PACKET` more places.
        stride = self._number("rows", 1)[0]
        mask = stride - PACKET - 1
        place = span(self.op.ends.other * stride + apply("bitand", now - PACKET + self.lag, mask))
        sent = tuple(add_to(rows[x][place], packet * spread(step)) for x, step in self.steps.items())
        forgotten = assign(packet, 0), assign(flags[sender], False)
        kept = (
            add_to(waiting[records.neuron * PACKET + phase], records.charge),
            assign(flags[records.neuron], True),
        )
        return [
            Collect(f"{name}: list the senders", flags, senders, bounds, None, full),
            self.synapses.spread(Block(f"{name}: send packets", sent, outer=(each,), guard=full), sender),
            Block(f"{name}: forget the packets", forgotten, outer=(each,), guard=full),
            *(block for x in self.steps for block in self._unpack(x, rows[x], stride, full)),
            Block(f"{name}: let charge wait", kept, None, (records.loop,), records.charged, active),
        ]

    def _unpack(self, x: Node, rows: Array, stride: Node, guard: Node) -> list[Block]:
        """Move the next packet of steps from each target's row to the ring."""
        count, row = length(x.data.size), IDX * stride
        position = apply("bitand", self.op.clock.elapsed, stride - PACKET - 1)
        beyond = rows[span(row + stride - PACKET)]
        wrapped = assign(beyond, 0), add_to(rows[span(row)], beyond)
        due = [rows[row + position + k] for k in range(PACKET)]
        moved = [add_to(self.rings[x][node(k) * count + IDX], charge) for k, charge in enumerate(due)]
        return [
            Block(f"{self.name}: wrap round", wrapped, count, guard=guard & apply("eq", position, 0)),
            Block(
                f"{self.name}: unpack", (*moved, *(assign(charge, 0) for charge in due)), count, guard=guard
            ),
        ]
