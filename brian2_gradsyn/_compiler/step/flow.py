"""The state updater's step, x' = Φ(x)."""

from __future__ import annotations

from ..ir.expr import IDX, Node, node, substitute_all, where
from ..ir.program import Block, Store, assign, length
from ..reading.description import Changes, Update
from .blending import JumpBlending
from .refractoriness import brian2_release, release
from .switching import corrections


def brian2_update(op: Update) -> Block:
    changes = op.changes
    if state := op.refractoriness:
        free = {state.not_refractory: brian2_release(state, op.clock)}
        changes = free | dict(zip(changes, substitute_all(changes.values(), free), strict=True))
    return _block(op, [assign(x, new) for x, new in changes.items()])


def flow(op: Update, blending: JumpBlending, free: bool) -> Changes:
    """Φ for a neuron that is free, or clamped, for the whole step, with the charge that flows in."""
    within = blending.within
    variables = list(
        dict.fromkeys([*op.changes, *(a[IDX] for a in within.start if within.plan.turn[a] is op)])
    )
    own = {array[IDX] for array in op.group.arrays.values()}
    given = {op.refractoriness.not_refractory: node(free)} if op.refractoriness else {}
    values = substitute_all([op.changes.get(x, x) for x in variables], given)
    more = corrections(
        op, dict(zip(variables, values, strict=True)), blending.switches.get(op, []), within.plan
    )
    values = [value + more[x] if x in more else value for x, value in zip(variables, values, strict=True)]
    values = blending.blend(op, values, own, like=list(op.rates.values()))
    return {
        x: new + within.inflow[x.data][IDX]
        if x.data in within.inflow and (free or x not in op.clamped)
        else new
        for x, new in zip(variables, values, strict=True)
    }


def gated_update(op: Update, blending: JumpBlending) -> Block:
    """Call this last: thresholds and resets ask it for snapshots."""
    within, new = blending.within, flow(op, blending, free=True)
    stores = []
    if op.refractoriness:
        clamped, free, _ = release(op, within)
        for x, held in flow(op, blending, free=False).items():
            if held is not new[x]:
                new[x] = where(clamped < 1, new[x] + clamped * (held - new[x]), held)
        stores.append(assign(op.refractoriness.not_refractory, free))
    for x, end in new.items():
        stores += _turn(x, end, blending)
    return _block(op, stores + [assign(array[IDX], value) for value, array in within.snapshots[op].items()])


def _turn(x: Node, end: Node, blending: JumpBlending) -> list[Store]:
    """Begin a variable's new step."""
    within, array = blending.within, x.data
    stores = [assign(spent[array][IDX], 0) for spent in (within.inflow, within.drift) if array in spent]
    if array in within.start:
        stores.append(
            assign(within.start[array][IDX], x - within.drift[array][IDX] if array in within.drift else x)
        )
    if array in within.end:
        stores.append(assign(within.end[array][IDX], end))
    if jumps := within.taken(array):
        end += jumps.rest[IDX]
        for now, last in ((jumps.size, jumps.last_size), (jumps.rest, jumps.last_rest)):
            stores += [assign(last[IDX], now[IDX]), assign(now[IDX], 0)]
    return [*stores, assign(x, end)]


def _block(op: Update, stores: list[Store]) -> Block:
    size = op.group.size
    title = f"{op.group.tag}: state update"
    return Block(
        title, tuple(stores), length(size), guard=op.clock.active, all_synapses=not isinstance(size, int)
    )
