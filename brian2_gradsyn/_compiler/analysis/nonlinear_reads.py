"""Find the readers that are not linear in what one spike makes jump.

A variable that jumps holds its mean over the step, and only a linear reader can take that as it is.
`JumpBlending` blends the two sides of resets and instant writes, and of what is noted here as `two_sided`::

    g*(E - v)     linear in g alone, and in v alone; `together` finds the pair if one spike moves both
    s**2          `alone` finds s: where the zone has no width, a graded s must be written instantly
    total**2      where total sums a variable that jumps: the sum must keep its jump too
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterator
from itertools import combinations, product
from typing import NamedTuple

from ..ir.expr import IDX, Array, Node, dependents, increment, is_linear, loads
from ..reading.description import Event, Operation, Pathway, Recording, Regular, Reset, Summed
from .delivery_plan import DeliveryPlan


class Write(NamedTuple):
    """A load of a reader, and code that changes it at a spike. A sum has the code behind it."""

    x: Node
    op: Pathway | Reset
    in_sum: bool = False


class NonlinearReads:
    def __init__(self, plan: DeliveryPlan) -> None:
        self.plan = plan
        #: For each event, the readers that are not linear in a variable that its graded charge moves.
        self.graded: dict[Event, dict[str, None]] = defaultdict(dict)
        #: The readers that are not linear in a held value whose jump cannot be told from its own past.
        self.indirect: dict[str, None] = {}
        #: The traces and sums whose two sides a reader needs: always, or only where a zone has no width.
        self.two_sided: set[Array] = set()
        self.two_sided_at_width_0: set[Array] = set()
        #: The variables that are worked out anew in each step, and from what.
        self._formulas: dict[Array, list[Node]] = defaultdict(list)
        for op in plan.description.of_kind(Summed):
            self._formulas[op.target.data].append(op.value)
        for op in plan.description.of_kind(Regular):
            for x, value in op.changes.items():
                if op.clock is op.group.clock and x.kind == "float" and increment(value, x) is None:
                    self._formulas[x.data].append(value)

    def alone(self, reader: Operation, found: list[Node], like: list[Node]) -> Iterator[Node]:
        """The loads in which a reader's values are not linear."""
        for x in found:
            if not all(is_linear(value, {x}) for value in like):
                for write in self._writes(x):
                    self._note_graded(reader, x, write)
                for write in self._behind(x):
                    self._note_indirect(reader, x, write)
                yield x

    def together(
        self, reader: Operation, found: list[Node], like: list[Node], own: Container[Node]
    ) -> Iterator[tuple[Write, Write]]:
        """The pairs of writes that can happen at one moment, to two variables that the reader mixes."""
        reached = [x for x in found if self._writes(x) or self._behind(x)]
        for x, y in combinations(reached, 2):
            if not _mixes(like, x, y):
                continue
            for to_x, to_y in product(self._writes(x), self._writes(y)):
                if self._meet(to_x, to_y, own):
                    self._note_graded(reader, x, to_x)
                    self._note_graded(reader, y, to_y)
                    yield to_x, to_y
            yield from self._common_source(reader, x, y, own)
            yield from self._common_source(reader, y, x, own)

    def _common_source(
        self, reader: Operation, total: Node, other: Node, own: Container[Node]
    ) -> Iterator[tuple[Write, Write]]:
        """For a sum that is mixed with another sum, or with a variable, that the same spike moves."""
        writes = [Write(other, w.op, in_sum=True) for w in self._behind(other)]
        # A loss reads a sum a step after the variables that it is made of.
        if not isinstance(reader, Recording):
            writes += [w for w in self._writes(other) if isinstance(w.op, Pathway) or other not in own]
        for behind, to_other in product(self._behind(total), writes):
            if self.plan.coincide(behind.op.event, to_other.op.event):
                self._note_indirect(reader, total, behind)
                if not to_other.in_sum:
                    self._note_graded(reader, other, to_other)
                yield Write(total, behind.op, in_sum=True), to_other

    def _writes(self, x: Node) -> list[Write]:
        writers: list[Pathway | Reset] = [*self.plan.timed, *self.plan.resets]
        return [Write(x, op) for op in writers if any(y.data is x.data for y in op.changes)]

    def _behind(self, x: Node, visited: tuple[Array, ...] = ()) -> list[Write]:
        """The writes that reach a variable through its formula."""
        sources = [] if x.data in visited else loads(*self._formulas.get(x.data, ()))
        return [w for y in sources for w in [*self._writes(y), *self._behind(y, (*visited, x.data))]]

    def _meet(self, a: Write, b: Write, own: Container[Node]) -> bool:
        """Whether two writes can fall on one moment at every dt."""
        if type(a.op) is type(b.op):
            return self.plan.coincide(a.op.event, b.op.event)
        (sent, pathway, _), (reset_variable, reset, _) = (a, b) if isinstance(b.op, Reset) else (b, a)
        assert isinstance(pathway, Pathway)
        if reset_variable in own:
            return False
        of_receiver = reset_variable.args[0] in (sent.args[0], pathway.ends.other)
        writes_sender = sent.data[pathway.ends.own] in pathway.changes
        of_sender = pathway.event is reset.event and (writes_sender or not of_receiver)
        return of_sender or self.plan.meets(pathway, reset.event)

    def _is_graded(self, write: Write) -> bool:
        return any(y.data is write.x.data for y in self.plan.graded[write.op])

    def _note_graded(self, reader: Operation, x: Node, write: Write) -> None:
        # Where the zone has no width, a write to a tracked variable is instant.
        if self._is_graded(write) and x.data not in self.plan.tracked:
            self._note(reader, x, write, {x.data})

    def _note_indirect(self, reader: Operation, x: Node, write: Write) -> None:
        if sums := self._sums_under(x.data):
            self._note(reader, x, write, sums | ({write.x.data} if self._is_graded(write) else set()))
        else:
            self.indirect[_not_linear(reader, x)] = None

    def _note(self, reader: Operation, x: Node, write: Write, arrays: set[Array]) -> None:
        if self._is_graded(write) and write.op.event in self.plan.zones:
            self.graded[write.op.event][_not_linear(reader, x)] = None
            self.two_sided_at_width_0 |= arrays
        else:
            self.two_sided |= arrays

    def _sums_under(self, array: Array, later: tuple[Array, ...] = ()) -> set[Array]:
        """A sum and those that it is made of, or nothing if one of them has a past of its own."""
        if array in later or not self.is_formula(array):
            return set()
        sources = {x.data for x in loads(*self._formulas[array]) if self._behind(x)}
        found = [self._sums_under(source, (*later, array)) for source in sources]
        return {array}.union(*found) if all(found) else set()

    def is_formula(self, array: Array) -> bool:
        return (
            bool(self._formulas.get(array))
            and not self._writes(array[IDX])
            and array not in self.plan.flowing
        )


def _not_linear(reader: Operation, x: Node) -> str:
    return f"{reader.where} is not linear in '{x.data.source.subject[0].name}'"


def _mixes(values: list[Node], x: Node, y: Node) -> bool:
    """Whether a value is written as anything but a function of x plus a function of y."""
    on_x, on_y = dependents(values, {x}), dependents(values, {y})
    on_either = on_x | on_y
    for both in on_x & on_y:
        adds = both.op in ("add", "sub", "neg", "wide")
        scales = both.op == "mul" and not on_either.issuperset(both.args)
        divides = both.op == "div" and both.args[1] not in on_either
        selects = both.op == "where" and both.args[0] not in on_either
        if not (adds or scales or divides or selects):
            return True
    return False
