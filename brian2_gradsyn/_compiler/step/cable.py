"""The implicit step of a cable equation, by elimination on its tree (Hines 1984).

Each node, with all that lies beyond it, acts as a conductance G to ground and a current I. Through the axial
conductance g its parent feels the share g/(g + G) of both. Written so, nothing is subtracted, and a soma's
huge g costs no digits. The adjoint of the two sweeps is two sweeps over the same tree.
"""

from __future__ import annotations

from ..ir.expr import IDX, Array, Node, node, substitute
from ..ir.program import Block, Store, add_to, assign, length
from ..reading.description import Cable
from .blending import JumpBlending


def cable(op: Cable, blending: JumpBlending) -> list[Block]:
    tree, tag, compartments = op.tree, op.group.tag, length(op.group.size)
    links = node(tree.size - 1)
    conductance, current, solution = (Array(f"{tag}_{n}", "float", tree.size) for n in ("G", "I", "solution"))
    share, alone = (Array(f"{tag}_{n}", "float", tree.size - 1) for n in ("share", "alone"))

    def block(title: str, count: Node | None, *stores: Store) -> list[Block]:
        empty = count is not None and count.data == 0
        return [] if empty else [Block(f"{tag}: {title}", stores, count, guard=op.clock.active)]

    own = op.area * (op.capacitance / op.clock.dt + op.conductance)
    values = [own, own * op.voltage + op.area * op.current, op.voltage]
    own, drive, old = blending.blend(op, values, like=[op.current])
    membrane = assign(conductance[IDX], own), assign(current[IDX], drive)
    forks = assign(conductance[compartments + IDX], 0), assign(current[compartments + IDX], 0)

    resistance = 1 / (tree.axial + conductance[tree.node])
    felt = tree.axial * resistance
    inwards = (
        assign(share[IDX], felt),
        assign(alone[IDX], resistance * current[tree.node]),
        add_to(conductance[tree.parent], felt * conductance[tree.node]),
        add_to(current[tree.parent], felt * current[tree.node]),
    )
    at, value = (
        substitute(x, {IDX: links - 1 - IDX})
        for x in (solution[tree.node], alone[IDX] + share[IDX] * solution[tree.parent])
    )
    return [
        *block("membrane", compartments, *membrane),
        *block("branch points", tree.size - compartments, *forks),
        *block("from the tips to the root", links, *inwards),
        *block("root", None, assign(solution[0], current[0] / conductance[0])),
        *block("from the root to the tips", links, assign(at, value)),
        *block("new voltage", compartments, *_results(op, solution[IDX], old, blending)),
    ]


def _results(op: Cable, new: Node, old: Node, blending: JumpBlending) -> list[Store]:
    """``old`` is the voltage that the solve began with. It lacks the rest of the last step's jumps."""
    values = {
        op.voltage: new + (op.voltage - old),
        op.total_current: op.capacitance * (new - old) / op.clock.dt,
    }
    ends = blending.within.end
    return [
        *(assign(x, value) for x, value in values.items()),
        *(add_to(ends[x.data][IDX], value - x) for x, value in values.items() if x.data in ends),
    ]
