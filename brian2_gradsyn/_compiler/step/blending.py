"""Code that reads a variable at every step must feel a spike move (docs/method.md, "Readers").

::

    x⁻ ─────────┐
                └───────────── x⁺        the reader r takes θ·r(x⁻) + (1 - θ)·r(x⁺)
    0           θ             1

With v⁻ = 1, v⁺ = 0 and θ = 0.3, the loss v**2 reads 0.3 in the step after the reset, and not 0. After an
instant write x already is the mean of the two sides, so only a reader that is not linear needs this.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..analysis.flow_switches import located_switches
from ..analysis.nonlinear_reads import NonlinearReads, Write
from ..ir.expr import IDX, Array, Node, apply, clip, loads, minimum, substitute, substitute_all, total, where
from ..ir.program import Block, assign, length
from ..reading.description import Event, Operation, Pathway, Reset
from .within_step import Jumps, WithinStep


@dataclass(eq=False)
class Memory:
    """What a reset leaves for readers: θ, or -1 with no spike in the last step, and each x⁻."""

    fraction: Array
    before: dict[Array, Array]

    def clearing(self, op: Reset, guard: Node) -> Block:
        stores = (assign(self.fraction[IDX], -1),)
        return Block(
            f"{op.group.tag}: forget the last step's resets", stores, length(op.group.size), guard=guard
        )


class _Sides(NamedTuple):
    """Whether some variables jumped in the last step, at what fraction, and from what to what."""

    happened: Node
    fraction: Node
    before: dict[Node, Node]
    after: dict[Node, Node]


class JumpBlending:
    def __init__(self, within: WithinStep) -> None:
        self.within, self.plan, self.nonlinear = within, within.plan, NonlinearReads(within.plan)
        self.switches = located_switches(self.plan)
        self.memories: dict[Event, Memory] = {}
        for op in self.plan.resets:
            assert op.event.source is not None
            jumping = [
                x.data for x in [*self.plan.ungraded(op), *op.event.source.targets()] if x.args[0] is IDX
            ]
            # The reset takes up the jumps of all that it affects, and a spike can bring one about.
            meeting = [other for other in self.plan.timed if self.plan.meets(other, op.event)]
            met = {x.data for other in meeting for x in other.changes}
            jumping += [x.data for x in self.plan.affected[op] if x.data in met]
            before = {array: array.like(f"{array.name}_before", array.kind) for array in jumping}
            self.memories[op.event] = Memory(
                Array(f"{op.group.tag}_{op.event.name}_at", "float", op.group.size), before
            )
        #: For each two-sided sum, the size of its jump in the last step, and that times the jump's fraction.
        self.sums = {
            array: (array.like(f"{array.name}_jump"), array.like(f"{array.name}_rest"))
            for array in self.plan.two_sided
            if self.nonlinear.is_formula(array)
        }

    def blend(
        self, op: Operation, values: list[Node], own: Container[Node] = (), like: list[Node] | None = None
    ) -> list[Node]:
        """The values as ``op`` should read them. It takes care itself of resets of the loads in ``own``.

        Whether they are linear in a variable is judged by ``like``, if that is given.
        """
        variables, like = loads(*values), values if like is None else like
        values, resets, writes = self._sides(op, values, own)
        # Blend each reset, and each write that the reader is not linear in.
        nonlinear = set(self.nonlinear.alone(op, variables, like))
        blended = values
        for sides in [*resets.values(), *(sides for (x, _), sides in writes.items() if x in nonlinear)]:
            blended = _corrected(blended, _alone(values, sides))
        # Blend jointly the jumps that can coincide, if the reader mixes their variables.
        for first, second in self._pairs(self.nonlinear.together(op, variables, like, own), resets | writes):
            blended = _corrected(blended, _jointly(values, first, second))
        return blended

    def jump_of_sum(self, op: Operation, x: Node, value: Node) -> dict[Node, Node]:
        """What goes with a value, or a term, of a two-sided sum: the size of its jump, and the rest."""
        if x.data not in self.sums:
            return {}
        (value,), resets, writes = self._sides(op, [value], ())
        sizes = [
            (where(s.happened, substitute(value, s.after) - substitute(value, s.before), 0.0), s)
            for s in [*resets.values(), *writes.values()]
        ]
        size, rest = (array[x.args[0]] for array in self.sums[x.data])
        rests = (where(s.happened, s.fraction * part, 0.0) for part, s in sizes)
        return {size: total(part for part, _ in sizes), rest: total(rests)}

    def _sides(
        self, op: Operation, values: list[Node], own: Container[Node]
    ) -> tuple[list[Node], dict[Any, _Sides], dict[Any, _Sides]]:
        """The values over the last step, and the two sides of each reset and of each other jump in them."""
        variables = loads(*values)
        # A reader after the state updater takes back the rest that the updater has just added.
        completed = self._completed_jumps(op, variables)
        values = substitute_all(values, {x: x - jumps.last_rest[x.args[0]] for x, jumps in completed.items()})
        writes: dict[Any, _Sides] = {}
        for x in variables:
            for clock, jumps in self.within.jumps.get(x.data, {}).items():
                late = jumps is completed.get(x)
                writes[x, clock] = _jump(
                    x, *((jumps.last_size, jumps.last_rest) if late else (jumps.size, jumps.rest))
                )
            if x.data in self.sums:
                writes[x, None] = _jump(x, *self.sums[x.data])
        return values, self._resets([x for x in variables if x not in own]), writes

    def _completed_jumps(self, op: Operation, variables: list[Node]) -> dict[Node, Jumps]:
        taken = {x: self.within.taken(x.data) for x in variables}
        return {x: jumps for x, jumps in taken.items() if jumps and self._follows_update(op, jumps)}

    def _pairs(self, writes: Iterable[tuple[Write, Write]], sides: dict[Any, _Sides]) -> list[list[_Sides]]:
        """Each pair of sides once. One reset's variables share a side, and graded charge has none."""
        pairs = {}
        for first, second in writes:
            keys = self._side_key(first), self._side_key(second)
            if len(sides.keys() & keys) == 2:
                pairs[frozenset(keys)] = [sides[key] for key in keys]
        return list(pairs.values())

    def _side_key(self, write: Write) -> object:
        if write.in_sum:
            return write.x, None
        if isinstance(write.op, Pathway) or write.x.data in {x.data for x in self.plan.instant(write.op)}:
            return write.x, write.op.clock
        memory = self.memories[write.op.event]
        return memory.fraction[write.x.args[0]] if write.x.data in memory.before else None

    def _follows_update(self, op: Operation, jumps: Jumps) -> bool:
        """Whether ``op`` runs after the state updater has added the rest, and before the next jump."""
        assert jumps.update is not None
        position = self.plan.position
        reader, writer = ((position[x] - position[jumps.update]) % len(position) for x in (op, jumps.writer))
        return 0 < reader < writer

    def _resets(self, found: list[Node]) -> dict[Node, _Sides]:
        before: dict[Node, dict[Node, Node]] = defaultdict(dict)
        for memory in self.memories.values():
            for x in found:
                if x.data in memory.before:
                    before[memory.fraction[x.args[0]]][x] = memory.before[x.data][x.args[0]]
        return {at: _Sides(at >= 0, at, changes, {}) for at, changes in before.items()}


def _jump(x: Node, sizes: Array, rests: Array) -> _Sides:
    size = sizes[x.args[0]]
    fraction = clip(rests[x.args[0]] / size, 0, 1)
    return _Sides(apply("ne", size, 0), fraction, {x: x - (1 - fraction) * size}, {x: x + fraction * size})


def _corrected(values: list[Node], corrections: list[Node]) -> list[Node]:
    return [x + more if x.kind == "float" else x for x, more in zip(values, corrections, strict=True)]


def _alone(values: list[Node], sides: _Sides) -> list[Node]:
    """θ·r(x⁻) + (1 - θ)·r(x⁺), less r(x)."""
    both = zip(values, substitute_all(values, sides.before), substitute_all(values, sides.after), strict=True)
    return [
        where(sides.happened, sides.fraction * (before - after) + (after - plain), 0.0)
        for plain, before, after in both
    ]


def _jointly(values: list[Node], a: _Sides, b: _Sides) -> list[Node]:
    """What the mean over the step lacks if each of two jumps is blended by itself."""
    first = minimum(a.fraction, b.fraction)
    parts = [
        (first, a.before | b.before),
        (a.fraction - first, a.before | b.after),
        (b.fraction - first, a.after | b.before),
        (1 - a.fraction - b.fraction + first, a.after | b.after),
        *(part for s in (a, b) for part in ((-s.fraction, s.before), (s.fraction - 1, s.after))),
    ]
    terms = list(values)
    for share, state in parts:
        terms = [
            term + share * value for term, value in zip(terms, substitute_all(values, state), strict=True)
        ]
    return [where(a.happened & b.happened, term, 0.0) for term in terms]
