"""Code that runs for all elements of a group: ``run_regularly``, its kin, and summed variables."""

from __future__ import annotations

from dataclasses import replace

from ..ir.expr import IDX, Array, Node, increment, index, is_const, node
from ..ir.program import Block, Loop, Store, add_to, assign, length, write
from ..reading.description import Regular, Summed
from .blending import JumpBlending
from .visits import Rows


def _with_drift(op: Regular | Summed, stores: list[Store], blending: JumpBlending) -> tuple[Store, ...]:
    drifting = {x.data for x in blending.within.drifting(op)}
    twins = [
        add_to(blending.within.drift[s.array][s.at], s.value if s.add else s.value - s.target)
        for s in stores
        if s.array in drifting
    ]
    return (*stores, *twins)


def regular(op: Regular, blending: JumpBlending) -> list[Block]:
    def blended(x: Node, new: Node) -> Store:
        if x.kind == "float" and (step := increment(new, x)) is not None:
            return add_to(x, blending.blend(op, [step])[0])
        return write(x, blending.blend(op, [new], own=op.changes)[0])

    stores = [blended(x, new) for x, new in op.changes.items()]
    stores += [
        assign(*part) for x, new in op.changes.items() for part in blending.jump_of_sum(op, x, new).items()
    ]
    shared = [s for s in stores if is_const(s.at) and s.array.wide]
    each = _with_drift(op, [s for s in stores if not any(s is other for other in shared)], blending)
    title, of_synapses = f"{op.group.tag}: regular code", isinstance(op.group.size, Array)
    # The elements' code has the new shared values written into it, so it must read the old ones.
    return [
        Block(title, each, op.count, guard=op.clock.active, all_synapses=of_synapses),
        Block(f"{title} for shared variables", tuple(shared), guard=op.clock.active),
    ]


def summed(op: Summed, blending: JumpBlending) -> list[Block]:
    array, guard = op.target.data, op.clock.active
    zeros = _with_drift(op, [assign(array[op.start + IDX], 0)], blending)
    terms = _with_drift(op, [add_to(op.target, blending.blend(op, [op.value])[0])], blending)
    for part, term in blending.jump_of_sum(op, op.target, op.value).items():
        zeros, terms = (*zeros, assign(part.data[op.start + IDX], 0)), (*terms, add_to(part, term))
    block = Block(
        f"{op.group.tag}: sum into {array.name}", terms, length(op.group.size), guard=guard, all_synapses=True
    )
    if op.ends is not None and op.ends.wiring.layout.rows in ("full", "runs"):
        neuron = index("_neuron")
        block = replace(block, outer=(Loop(neuron, node(0), node(op.ends.wiring.neurons)),))
        block = Rows(op.ends, op.group.tag).spread(block, neuron)
    return [Block(f"{array.name}: clear the sum", zeros, op.count, guard=guard), block]
