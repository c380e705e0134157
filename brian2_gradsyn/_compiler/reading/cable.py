"""A SpatialNeuron's cable equation, as a tree of conductances.

Brian2 joins sections at branch points, which have a voltage but no membrane::

    ──[ 0 ]──[ 1 ]──•──[ 2 ]──[ 3 ]        compartments 0 to 4, and one branch point, 5
                    └──[ 4 ]
"""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..ir.expr import IDX, Array, Node, Source, cast, where
from .code import Translator
from .description import Cable, Operation, Pathway, Reset, Threshold, Tree, Update
from .messages import label, refusal

#: Brian2 builds the cable's matrix from these before a run, and not again.
_FIXED = ("Cm", "Ri", "area", "r_length_1", "r_length_2")


def read_cable(code: Translator) -> Cable:
    group = code.symbols.group(code.owner)
    v, total = code.target("v"), code.target("Ic")
    capacitance, resistivity, area, near, far = map(code.target, _FIXED)
    current, conductance = (cast(code.expression(name), "float") for name in ("Im", "gtot__private"))
    code.check_refractory_flag()
    v.data.finite = True

    parents, before, after = _links(code.owner.flat_morphology)
    order = _leaves_first(parents)

    def table(name: str, values: np.ndarray) -> Node:
        source = Source("traced", (SimpleNamespace(name=name, values=values[order]),))
        return Array(f"{group.tag}_{name}", "int", len(order), source)[IDX]

    def half(r_length: Node, name: str, compartments: np.ndarray) -> Node:
        crossed = table(f"has_{name}", (compartments >= 0).astype(int)) > 0
        return where(crossed, 1 / r_length.data[table(name, compartments.clip(0))], 0.0)

    axial = 1 / (resistivity * (half(far, "before", before) + half(near, "after", after)))
    tree = Tree(len(parents), table("node", np.arange(len(parents))), table("parent", parents), axial)
    changes = {v: v + code.clock.dt * current / capacitance, total: current}
    return Cable(
        code.where, group, code.clock, changes, v, total, current, conductance, capacitance, area, tree
    )


def _links(morphology: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each node, its parent, and the compartments before and after the link to it. -1 stands for none."""
    after = np.arange(morphology.n)
    parents, before = after - 1, after - 1
    # Sections count from 1 here, and a sealed end carries no current, so it needs no node.
    forks, fork_of = np.unique(morphology.morph_parent_i[1:], return_inverse=True)
    parents[morphology.starts[1:]], before[morphology.starts[1:]] = morphology.n + fork_of, -1
    last = morphology.ends[forks - 1] - 1
    return np.r_[parents, last], np.r_[before, last], np.r_[after, np.full(len(last), -1)]


def _leaves_first(parents: np.ndarray) -> np.ndarray:
    """All nodes but the root, by depth. Neighbours in this order seldom wait for each other's result."""
    children: list[list[int]] = [[] for _ in parents]
    for child, parent in enumerate(parents[1:], start=1):
        children[parent].append(child)
    order = [0]
    for parent in order:
        order += children[parent]
    return np.array(order[:0:-1], int)


def check_cables(operations: Sequence[Operation]) -> None:
    for place, cable in enumerate(operations):
        if not isinstance(cable, Cable):
            continue
        own = [op for op in operations[:place] if op.group is cable.group]
        if not isinstance(next((op for op in own[::-1] if isinstance(op, Update | Threshold)), None), Update):
            problem = "its cable equation is not solved between its state updater and its threshold"
            remedy = "Keep both updaters active and in their slot, and give the neuron an order below 1"
            raise refusal(label(cable.group.brian), problem, remedy)
        fixed = {cable.group.arrays[name]: name for name in _FIXED}
        for op in operations:
            for x in op.targets():
                if x.data in fixed:
                    problem = f"it changes '{fixed[x.data]}', which Brian2's cable equation takes as constant"
                    raise refusal(op.where, problem, "Set it before the run")
        writers = [op for op in operations if cable.voltage.data in {x.data for x in op.targets()}]
        resets = [op for op in writers if isinstance(op, Reset)]
        if resets and any(isinstance(op, Pathway) for op in writers):
            problem = "it resets the voltage of a compartment, which synapses also make jump"
            raise refusal(resets[0].where, problem, "Let the synapses change a current or a conductance")
