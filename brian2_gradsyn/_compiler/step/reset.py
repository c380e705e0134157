"""The reset, at the moment of the spike (docs/method.md, "Reset").

::

             x⁻ ╱┆                     The state at θ is reset, and the step is finished from there:
    start ───╱   ┆        ╱ x'         x' = x⁺ + (1 - θ)(Φ(x⁺) - x⁺)
                 x⁺ ━━━━╱              ━━ is the part for which refractoriness holds x
    0            θ         1           The derivative of x' is the adjoint's jump at a spike.
"""

from __future__ import annotations

from ..ir.calculus import placeholder
from ..ir.expr import (
    FALSE,
    IDX,
    ZERO,
    Node,
    apply,
    dependents,
    is_const,
    loads,
    maximum,
    minimum,
    reads,
    substitute,
    substitute_all,
    walk,
    where,
)
from ..ir.program import Block, Store, add_to, assign, write
from ..reading.description import Changes, Reset, Threshold, Update
from .blending import JumpBlending, Memory
from .events import Log, Records
from .flow import flow
from .pathways import at_moment
from .refractoriness import clamped_after_spike
from .threshold import Zone
from .within_step import WithinStep


def _visiting(op: Reset, records: Records, title: str, condition: Node, stores: list[Store]) -> Block:
    block = Block(
        f"{op.group.tag}: {title}", tuple(stores), None, (records.loop,), condition, op.clock.active
    )
    return block.substituted({IDX: records.neuron})


def plain_reset(op: Reset, log: Log) -> Block:
    records = log.records(op)
    return _visiting(op, records, "reset", records.spiked, [write(x, new) for x, new in op.changes.items()])


def gated_reset(op: Reset, log: Log, zone: Zone, blending: JumpBlending) -> list[Block]:
    plan, records, memory = blending.plan, log.records(op), blending.memories[op.event]
    changes, affected = plan.ungraded(op), plan.affected[op]
    before = _before(op, records, blending)
    after = {x: before[x] for x in affected}
    after |= {x: substitute(at_moment(new, op.clock, records.fraction), before) for x, new in changes.items()}
    stores = _finish(op, records.fraction, after, blending) if affected else []
    stores += [assign(x, after[x]) for x in changes if x not in affected]
    stores += _remember(before, after, records.fraction, memory, blending.within)
    if reads(zone.distance) & {x.data for x in changes}:
        landing = substitute(zone.distance, before | after)
        stores.append(assign(zone.edge, maximum(-zone.width, minimum(landing, 0))))
    instant, traces = plan.instant(op), []
    for x, step in plan.graded[op].items():
        whole = apply("eq", zone.width, 0) if x in instant else FALSE
        traces.append(add_to(x, where(whole, 0.0, records.charge) * step))
        if x in instant:
            traces += blending.within.jump(
                x, where(whole & records.spiked, step, 0.0), records.fraction, op.clock
            )
    return [
        memory.clearing(op, op.clock.active),
        _visiting(op, records, "reset", records.spiked, stores),
        _visiting(op, records, "charge for the reset's traces", records.charged, traces),
    ]


def _remember(
    before: Changes, after: Changes, fraction: Node, memory: Memory, within: WithinStep
) -> list[Store]:
    """Leave θ and x⁻ for the next step's readers, in place of the instant writes that x⁺ has taken up."""
    stores = [store for x in after for store in within.absorb(x)]
    for x in after:
        if x.data in memory.before and x.args[0] is IDX:
            # The reset comes after this step's instant writes. Readers must not see those before the spike.
            stores.append(assign(memory.before[x.data][IDX], within.unjumped(x, before[x])))
    return [*stores, assign(memory.fraction[IDX], fraction)]


def _before(op: Reset, records: Records, blending: JumpBlending) -> Changes:
    """x⁻, for all that the reset reads or affects."""
    within, affected = blending.within, blending.plan.affected[op]
    read = [*op.changes, *op.changes.values(), *affected, *blending.plan.zones[op.event].test.args]
    found = [x for x in walk(read) if x.op == "load" and x.data in blending.plan.mutable]
    before = {x: within.at(x, records.fraction) for x in found}
    if any(within.taken(x.data) for x in affected):
        # Up to a jump that causes the spike, the slope is that of the state without the jump.
        slopes = _slopes(op, {x: within.before(x) for x in affected}, blending, free=True, early=True)
        for x in slopes:
            before[x] = where(records.jumped, within.at(x, records.fraction, slopes[x]), before[x])
    return before


def _finish(op: Reset, fraction: Node, after: Changes, blending: JumpBlending) -> list[Store]:
    """x' from x⁺: held for the ``clamped`` part of what is left of the step, and then free."""
    within, threshold = blending.within, op.event.source
    assert isinstance(threshold, Threshold)
    held_slopes, free_slopes = _slopes_after(op, threshold, after, blending)
    left, stores = 1 - fraction, []
    clamped = minimum(substitute(clamped_after_spike(threshold.refractoriness, op.clock), after), left)
    for x in blending.plan.affected[op]:
        held, free = held_slopes.get(x, ZERO), free_slopes.get(x, ZERO)
        if held is free:
            new = after[x] + left * free
        else:
            new = after[x] + clamped * held + where(clamped < left, (left - clamped) * free, 0.0)
        stores.append(assign(x, new))
        if x.data in within.start:
            # What reads the variable later in this step finds the path after the reset.
            stores.append(assign(within.start[x.data][IDX], after[x] - fraction * held))
        if x.data in within.end:
            stores.append(assign(within.end[x.data][IDX], new))
    return stores


def _slopes_after(
    op: Reset, threshold: Threshold, after: Changes, blending: JumpBlending
) -> tuple[Changes, Changes]:
    """The slopes at x⁺ while the spike holds the neuron, and once it is free."""
    if begun := threshold.refractoriness:
        state = after | {begun.lastspike: begun.lastspike}
        free = _slopes(op, state, blending, free=True)
        return _slopes(op, state, blending, free=False), free
    slopes = _slopes(op, after, blending, free=True)
    if ongoing := blending.plan.updates[op.group].refractoriness:
        # Another event than the spike leaves refractoriness as it is.
        held = _slopes(op, after, blending, free=False)
        slopes = {x: where(ongoing.not_refractory, free, held[x]) for x, free in slopes.items()}
    return slopes, slopes


def _slopes(op: Reset, state: Changes, blending: JumpBlending, free: bool, early: bool = False) -> Changes:
    """Φ(x) - x for the affected variables at another state. All else is as the state updater found it."""
    within, update = blending.within, blending.plan.updates[op.group]
    step = flow(update, blending, free)
    variables = [x for x in blending.plan.affected[op] if x in step]
    slopes = [step[x] - x + (within.drift[x.data][IDX] if x.data in within.drift else 0) for x in variables]
    if op.event in blending.plan.crossed_by_jump:
        slopes = substitute_all(slopes, _one_side(update, loads(*slopes), state, within, early))
    found = dict(zip(variables, _at_state(slopes, state, update, within), strict=True))
    if (cable := blending.plan.cables.get(op.group)) and (v := cable.voltage) in found:
        # One compartment has no step of its own. It keeps its slope, and the next solve reads both sides.
        found[v] = within.end[v.data][IDX] - within.start[v.data][IDX]
    return found


def _at_state(slopes: list[Node], state: Changes, update: Update, within: WithinStep) -> list[Node]:
    """Put ``state`` into the slopes, and read each part that it does not enter from a snapshot."""
    # A literal goes in at once, because it often cancels an input, which then needs no snapshot.
    holes = {x: value if is_const(value) else _hole(k, x) for k, (x, value) in enumerate(state.items())}
    slopes = substitute_all(slopes, holes)
    filling = {holes[x]: value for x, value in state.items() if not is_const(value)}
    entered = dependents(slopes, filling)
    parts = [arg for x in walk(slopes) if x in entered for arg in x.args] + slopes
    snapshots = {part: within.snapshot(update, part) for part in parts if part not in entered}
    return substitute_all(slopes, filling | snapshots)


def _one_side(update: Update, found: list[Node], state: Changes, within: WithinStep, early: bool) -> Changes:
    """Undo the mean over a jump. A spike that the jump causes cuts the step at the very same moment."""
    changes: Changes = {}
    for x in found:
        if (jumps := within.taken(x.data)) and jumps.update is update:
            size, rest = jumps.size[x.args[0]], jumps.rest[x.args[0]]
            changes |= {size: ZERO, rest: ZERO}
            if x not in state:
                changes[x] = x + rest - size if early else x + rest
    return changes


def _hole(position: int, like: Node) -> Node:
    return placeholder(position) if like.kind == "float" else Node.make("argument", (), like.kind, position)
