"""The threshold, and the charge that a neuron sends in a step.

With a and b the distances to threshold before and after the step, m is the mean of the gate's integral G
along the way. The charge is q = m - sent, and then sent = m - spiked, so each spike delivers exactly 1.
"""

from __future__ import annotations

from typing import NamedTuple

from ..analysis.crossings import Crossing, crossing_fraction, later, onset
from ..ir.expr import (
    FALSE,
    IDX,
    ONE,
    TRUE,
    ZERO,
    Array,
    Node,
    Source,
    apply,
    clip,
    is_const,
    is_linear,
    loads,
    maximum,
    minimum,
    node,
    scalar,
    substitute,
    walk,
    where,
)
from ..ir.program import Block, Statement, Store, assign, length
from ..reading.description import Threshold
from .blending import Memory
from .events import GRADED, SILENT, SPIKED, Log
from .gate import Gate
from .refractoriness import Release, clamped_after_spike, release_at_threshold
from .within_step import WithinStep

#: Why a neuron must be visited even if it is below the zone: its edge may move, or charge is outstanding.
_CLOSED, _WATCHED, _OWING = 0.0, 1.0, 2.0


class Zone:
    """The state of a gated event. The zone reaches from ``edge`` up to the threshold.

    The edge is the larger of -Δ and the lowest distance since the last spike. That shuts the gate on a
    falling flank, and keeps the charge at 1 when a reset lands inside the zone.
    """

    def __init__(self, log: Log, crossing: Crossing) -> None:
        self.distance = crossing.distance
        self.width = scalar(f"{log.name}_width", "float", Source("width", (log.event,)))[0]
        names = ("edge", "sent", "open")
        self.edge, self.sent, self.open = (
            Array(f"{log.name}_{n}", "float", log.event.group.size)[IDX] for n in names
        )


class _Line(NamedTuple):
    """The distance within a step: ``a + slope*s``, plus ``jump`` from the fraction ``moment`` on."""

    a: Node
    slope: Node
    jump: Node
    moment: Node


def plain_threshold(op: Threshold, log: Log) -> list[Statement]:
    records, state = log.records(op), op.refractoriness
    stores = (
        [] if state is None else [assign(state.not_refractory, False), assign(state.lastspike, op.clock.t)]
    )
    spike = Block(
        f"{log.name}: begin refractoriness", tuple(stores), outer=(records.loop,), guard=op.clock.active
    )
    flags = _flags(op, log, op.condition & (TRUE if state is None else state.not_refractory))
    return [flags, log.collect(), spike.substituted({IDX: records.neuron})]


def _flags(op: Threshold, log: Log, test: Node) -> Block:
    stores = (assign(log.flags[IDX], test),)
    return Block(f"{log.name}: test the threshold", stores, length(op.group.size), guard=op.clock.active)


def open_zone(op: Threshold, zone: Zone) -> Block:
    """A trial starts as if each neuron had just spiked, so that its edge is found in the first step."""
    return Block(f"{op.group.tag}: open the zone", (assign(zone.open, _WATCHED),), length(op.group.size))


def gated_threshold(
    op: Threshold, log: Log, zone: Zone, within: WithinStep, gate: Gate, memory: Memory
) -> list[Statement]:
    near = (zone.distance >= -zone.width) | (zone.open > _CLOSED)
    other_ways = any(x.op in ("or", "not") for x in walk([op.condition]))
    a = within.read_before(zone.distance, op.clock)
    visited = near | op.condition if other_ways else near
    if op.refractoriness and op.refractoriness.rule.kind == "bool":
        # A spike that the equations shape lasts for many steps, in which a visit would change nothing.
        may_spike = release_at_threshold(within.plan.updates[op.group], within).may_spike
        visited &= may_spike | (zone.distance <= 0) | (a <= 0) | (zone.open > _WATCHED)
    flags = _flags(op, log, visited)
    records = log.records(op)
    spiked, fraction, jumped, mean, edge = _cross(op, zone, within, gate)
    # Most records are of a neuron that stays inside a zone of full width.
    rare = (
        spiked,
        *(x for x in walk([mean]) if x.op == "lt" and x.args[1] is edge),
        -zone.width < minimum(zone.edge, a),
    )
    owing = spiked | apply("ne", mean, 0)
    edge = where(spiked, 0.0, maximum(-zone.width, minimum(edge, zone.distance)))
    stores = [
        assign(records.kind, where(spiked, SPIKED, where(owing | (zone.open > _WATCHED), GRADED, SILENT))),
        assign(records.charge, mean - zone.sent),
        assign(records.fraction, where(spiked, fraction, 0.0)),
        assign(records.jumped, jumped),
        assign(zone.sent, mean - spiked),
        assign(zone.edge, edge),
        assign(zone.open, where(owing, _OWING, where(edge > -zone.width, _WATCHED, _CLOSED))),
        *_begin_refractoriness(op, spiked, fraction, memory),
    ]
    if op.refractoriness and (countdown := within.countdowns.get(op.group)) is not None:
        end = fraction + clamped_after_spike(op.refractoriness, op.clock)
        stores.append(assign(countdown, where(spiked, end, countdown)))
    title = f"{log.name}: charge and spike time"
    charge = Block(title, tuple(stores), outer=(records.loop,), guard=op.clock.active, rare=rare)
    return [flags, log.collect(), charge.substituted({IDX: records.neuron})]


def _cross(op: Threshold, zone: Zone, within: WithinStep, gate: Gate) -> tuple[Node, Node, Node, Node, Node]:
    """Whether and when the neuron spikes, whether a jump did it, m, and the zone's edge in this step."""
    plan, primary = within.plan, within.plan.zones[op.event]
    free = (
        release_at_threshold(plan.updates[op.group], within)
        if op.refractoriness
        else Release(ZERO, TRUE, TRUE)
    )

    def when(crossing: Crossing) -> Node:
        return _passage(_line(crossing.distance, op, within), crossing.distance)[0]

    spiked = op.condition & free.may_spike
    fraction = later(onset(op.condition, plan.moving, when), free.clamped)
    mask = substitute(op.condition, {primary.test: node(primary.wanted)})
    start, stop = later(onset(mask, plan.moving, when), free.clamped), where(spiked, fraction, ONE)
    start = start if is_const(start) else minimum(start, stop)
    line = _line(zone.distance, op, within)
    edge = maximum(-zone.width, minimum(zone.edge, line.a))
    if is_const(line.jump):
        area = gate.area(line.a, line.slope, start, stop, edge)
    else:
        middle = clip(line.moment, start, stop)
        area = gate.area(line.a, line.slope, start, middle, edge)
        area += gate.area(line.a + line.jump, line.slope, middle, stop, edge)
    mean = where(mask & free.may_spike, area, 0.0) + (1 - stop)
    return spiked, fraction, _passage(line, zone.distance)[1], mean, edge


def _line(b: Node, op: Threshold, within: WithinStep) -> _Line:
    a = within.read_before(b, op.clock)
    jump, rest = within.read_before(b, op.clock, "size") - a, within.read_before(b, op.clock, "rest") - a
    jumping = {x: jumps for x in loads(b) if x.data in within.start and (jumps := within.taken(x.data))}
    parts = [(jump, rest)]
    if not is_linear(b, jumping):
        # Such a distance would distort the share that is left, so each variable is asked for its own.
        parts = [(jumps.last_size[x.args[0]], jumps.last_rest[x.args[0]]) for x, jumps in jumping.items()]
    moment = ZERO
    for size, left in [] if is_const(jump) else parts:
        moment = where(apply("eq", size, 0), moment, clip(left / size, 0, 1))
    return _Line(a, b - a - jump, jump, moment)


def _passage(line: _Line, b: Node) -> tuple[Node, Node]:
    """The fraction at which the line passes 0, and whether the jump takes it there."""
    if is_const(line.jump):
        return crossing_fraction(line.a, b), FALSE
    arrival = line.a + line.moment * line.slope
    early, jumped = (line.a > 0) | (arrival > 0), arrival + line.jump > 0
    by_flow = crossing_fraction(where(early, line.a, line.a + line.jump), where(early, b - line.jump, b))
    # A spike that a jump causes inherits the moment of the spike that sent it.
    return where(~early & jumped, line.moment, by_flow), ~early & jumped


def _begin_refractoriness(op: Threshold, spiked: Node, fraction: Node, memory: Memory) -> list[Store]:
    if (state := op.refractoriness) is None:
        return []
    moment = op.clock.time_at(fraction)
    return [
        assign(state.not_refractory, state.not_refractory & ~spiked),
        assign(state.lastspike, where(spiked, moment, state.lastspike)),
        assign(memory.before[state.lastspike.data][IDX], state.lastspike),
        assign(memory.before[state.not_refractory.data][IDX], True),
    ]
