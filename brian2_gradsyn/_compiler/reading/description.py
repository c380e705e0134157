"""What a network does in one time step, as expressions over arrays.

Each expression is written for the element `IDX` of its group. Nothing here knows of gates or adjoints.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, TypeAlias

from ..ir.expr import TRUE, Array, Node, apply
from .probes import Probe
from .scope import External, Names
from .wiring import Wiring

#: The new value of each element that some code writes, in terms of the old values.
Changes: TypeAlias = dict[Node, Node]


@dataclass(eq=False)
class Clock:
    """All of Brian2's clocks that have one dt."""

    brian: Any
    dt: Node
    timestep: Node
    #: The trial's first time step, and the one after its last.
    start: Node
    end: Node
    #: Whether this clock ticks in the current step.
    active: Node = TRUE

    @property
    def t(self) -> Node:
        return self.timestep * self.dt

    def time_at(self, fraction: Node) -> Node:
        """The time at a fraction of this step, in 64 bits."""
        return self.t + apply("wide", fraction) * self.dt

    @property
    def elapsed(self) -> Node:
        return self.timestep - self.start


@dataclass(eq=False)
class Group:
    """A whole group of neurons or synapses."""

    brian: Any
    #: A name that does not depend on Brian2's numbering of objects, for generated code.
    tag: str
    size: int | Array
    clock: Clock
    arrays: dict[str, Array] = field(default_factory=dict)


@dataclass(eq=False)
class Event:
    group: Group
    name: str
    #: None when the group's thresholder is not active.
    source: Threshold | Generator | None = None


@dataclass(eq=False)
class Operation:
    #: How messages name the object and the code.
    where: str
    group: Group
    clock: Clock

    def expressions(self) -> list[Node]:
        return []

    def targets(self) -> list[Node]:
        return []


@dataclass(eq=False)
class Code(Operation):
    changes: Changes

    def expressions(self) -> list[Node]:
        return list(self.changes.values())

    def targets(self) -> list[Node]:
        return list(self.changes)


@dataclass(eq=False)
class Refractoriness:
    not_refractory: Node
    lastspike: Node
    #: A duration, or the condition that keeps a neuron refractory.
    rule: Node


@dataclass(eq=False)
class Update(Code):
    """A state updater. Its changes read ``not_refractory`` as a given."""

    #: The right-hand side of each differential equation.
    rates: Changes
    refractoriness: Refractoriness | None
    #: The variables flagged ``(unless refractory)``.
    clamped: set[Node]

    def expressions(self) -> list[Node]:
        return super().expressions() + ([self.refractoriness.rule] if self.refractoriness else [])

    def targets(self) -> list[Node]:
        return super().targets() + ([self.refractoriness.not_refractory] if self.refractoriness else [])


@dataclass(eq=False)
class Tree:
    """Compartments, and then branch points. Its expressions are for the link `IDX`, from the tips inwards."""

    size: int
    node: Node
    parent: Node
    #: The conductance between the two.
    axial: Node


@dataclass(eq=False)
class Cable(Code):
    """A SpatialNeuron's step of ``v``. Its changes leave out the axial currents, and serve only analyses."""

    voltage: Node
    #: Brian2's ``Ic``.
    total_current: Node
    #: For a unit of area: ``Im``, its slope -dIm/dv, and ``Cm``.
    current: Node
    conductance: Node
    capacitance: Node
    area: Node
    tree: Tree

    def expressions(self) -> list[Node]:
        return [*super().expressions(), self.area, self.tree.axial]


@dataclass(eq=False)
class Threshold(Operation):
    event: Event
    condition: Node
    refractoriness: Refractoriness | None
    #: The dimensions of the two sides of each comparison.
    dimensions: dict[Node, Any]

    def expressions(self) -> list[Node]:
        return [self.condition]

    def targets(self) -> list[Node]:
        return (
            [self.refractoriness.not_refractory, self.refractoriness.lastspike] if self.refractoriness else []
        )


@dataclass(eq=False)
class Generator(Operation):
    """A SpikeGeneratorGroup."""

    event: Event


@dataclass(eq=False)
class Reset(Code):
    event: Event


@dataclass(eq=False)
class Ends:
    """The neurons at the two ends of a synapse: the one whose row it is in, and the other."""

    own: Node
    other: Node
    wiring: Wiring


@dataclass(eq=False)
class Pathway(Code):
    event: Event
    ends: Ends
    #: The changes if no target were refractory.
    unconditional: Changes
    #: The synapse's delay, if it is trainable.
    delay: Node | None
    #: The clock that the code's ``t`` belongs to.
    synaptic_clock: Clock
    #: The rows without regard to delays, where the layout is ``buffered``.
    at_once: Ends | None

    def expressions(self) -> list[Node]:
        return super().expressions() + ([] if self.delay is None else [self.delay])


@dataclass(eq=False)
class Regular(Code):
    """Code for every element of a group or subgroup: ``run_regularly`` and the like."""

    count: Node
    runner: Any


@dataclass(eq=False)
class Summed(Operation):
    target: Node
    value: Node
    #: The elements of the target that are set to zero first.
    start: int
    count: Node
    ends: Ends | None

    def expressions(self) -> list[Node]:
        return [self.value]

    def targets(self) -> list[Node]:
        return [self.target]


@dataclass(eq=False)
class Recording(Operation):
    """A probe, read. Its values are written for an element of the probe's group or subgroup."""

    probe: Probe
    #: The probe's position among those that were asked for.
    slot: int
    values: dict[str, Node]
    dimensions: dict[str, Any]
    #: The part of the group that the probe's subgroup covers.
    start: int
    count: int | Array
    event: Event | None

    def expressions(self) -> list[Node]:
        return list(self.values.values())


@dataclass(eq=False)
class Description:
    #: In Brian2's schedule order.
    operations: list[Operation]
    clocks: list[Clock]
    groups: list[Group]
    #: The array of each Brian2 variable, TimedArray and trainable external name that was met.
    arrays: dict[Any, Array]
    #: The arrays to differentiate by, each with the name that users know it by.
    trainable: dict[Array, str]
    externals: list[External]
    wirings: list[Wiring]
    #: Indices to check before a run: the reader, the index, how many elements read it, and the limit.
    columns: list[tuple[str, Node, Node, int]]
    names: Names

    def of_kind(self, kind: Any) -> list[Any]:
        return [operation for operation in self.operations if isinstance(operation, kind)]
