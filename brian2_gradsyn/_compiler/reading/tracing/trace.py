"""Turn reads, writes and sums of traced arrays into operations of a description."""

from __future__ import annotations

import weakref
from types import SimpleNamespace
from typing import Any

import brian2 as b2
import numpy as np
from brian2.core.variables import ArrayVariable

from ...._brian import internals
from ...ir.expr import (
    IDX,
    TRUE,
    Array,
    Kind,
    Node,
    Source,
    apply,
    cast,
    clip,
    is_random,
    loads,
    node,
    reads,
    substitute,
    where,
)
from .. import integers
from ..code import Translator
from ..description import Ends, Group, Operation, Regular, Summed
from ..functions import table_row
from ..messages import label
from ..symbols import MONITORS, Symbols, kind_of
from ..wiring import Layout
from .outside import Held, Outside
from .values import Traced, Untraceable, elementwise


class Trace:
    def __init__(self, symbols: Symbols, operation: Any, where: str, clocks: list[Any]) -> None:
        self.symbols, self.operation, self.where = symbols, operation, where
        self.clock, self.clocks = symbols.clock(operation.clock), clocks
        self.operations: list[Operation] = []
        self.outside = Outside(operation.name, operation, None, None)
        symbols.externals[operation.name, id(operation), None] = self.outside
        #: The conditions of the branches that are being read.
        self.conditions: list[Traced] = []
        #: The values that must outlast a write to what they were worked out from.
        self.live: weakref.WeakSet[Traced] = weakref.WeakSet()
        #: The Brian2 variables that the function meets, and the numbers, any of which may be a time.
        self.variables: set[Any] = set()
        self.numbers: dict[float, Node] = {}
        self.problems: list[Untraceable] = []
        self.statements = self.writes = 0

    def is_state(self, values: np.ndarray) -> bool:
        variables = [x for group in self.symbols.groups.values() for x in group.brian.variables.values()]
        arrays = [x.get_value() for x in variables if isinstance(x, ArrayVariable) and not x.read_only]
        return any(np.may_share_memory(values, x) for x in arrays)

    def condition(self) -> Node:
        found = TRUE
        for each in self.conditions:
            found &= each.node
        return found

    def given(self, values: Any, name: str = "given") -> Array:
        """An array that starts each trial with these values."""
        values = np.asarray(values)
        source = Source("traced", (SimpleNamespace(name=name, values=values.flatten()),))
        kind = kind_of(values.dtype)
        return Array(name, kind, values.size, source, wide=not values.ndim or kind == "int")

    def lift(self, value: Any) -> Traced:
        if isinstance(value, Traced):
            return value
        if isinstance(value, str):
            raise Untraceable("it uses a string as a value", "Give that string to run_regularly")
        plain = np.asarray(value)
        if plain.dtype.kind not in "biuf" or plain.ndim > 1:
            raise Untraceable("it mixes state with what is not a real number or an array with one axis")
        if plain.size != 1:
            return Traced(self.given(plain)[IDX], len(plain))
        number = plain.item()
        # As data, a time keeps its 64 bits, and a new value needs no new build.
        is_round = np.isfinite(number) and 2 * number == round(2 * number)
        # Equal numbers are one, so that v[v < low] = low is seen to be a kink, and no switch.
        held = self.numbers.setdefault(number, self.given(number)[0])
        return Traced(node(number) if is_round else held)

    def time(self, clock: Any, name: str) -> Traced:
        if not any(internals.identity(clock) is other for other in self.clocks):
            raise Untraceable("it reads a clock that the network does not use", "Give it the argument t")
        return Traced(getattr(self.symbols.clock(clock), name))

    def read(self, group: Any, name: str) -> Traced:
        if isinstance(group, MONITORS):
            remedy = "Keep that value in a variable of the group itself"
            raise Untraceable(f"it reads {label(group)}, whose records exist only after a trial", remedy)
        if id(internals.whole(group)) not in self.symbols.groups:
            raise Untraceable(f"it uses {label(group)}, which is not in the network", "Add that to it")
        code, variable = Translator(self.symbols, group, self.where), group.variables[name]
        value = code.name(name)
        if is_random(value):
            raise Untraceable(f"'{name}' draws random numbers")
        self.variables |= {key for key, array in self.symbols.arrays.items() if array in reads(value)}
        size = None if variable.scalar else self.outside.read(lambda: len(group))
        if isinstance(variable, ArrayVariable) and not variable.read_only:
            return Traced(value, size, "variable")
        return Traced(value, size)

    def look_up(self, table: b2.TimedArray, name: str, time: Any, column: Any = 0) -> Traced:
        if (key := (name, id(table), None)) not in self.symbols.externals:
            self.symbols.externals[key] = Held(name, self.operation, None, table)
        external, time = self.symbols.externals[key], self.lift(time)
        width = table.values.shape[1] if table.values.ndim == 2 else 1
        # Called from Python, it rounds times by the default clock.
        row = table_row(self.symbols, external, time.node, internals.identity(b2.get_device().defaultclock))
        return self.pick(self.symbols.table(external), Traced(row, time.size), width, self.lift(column))

    def pick(self, array: Array, row: Traced, width: int, column: Traced) -> Traced:
        """An element of a matrix. Python's IndexError becomes NaN, where the kind has that."""

        def element(first: Node, k: Node) -> Node:
            k = cast(k, "int")
            value = array[first * width + clip(where(k < 0, k + width, k), 0, width - 1)]
            inside = (k >= -width) & (k < width)
            return where(inside, value, apply("sqrt", -1.0)) if array.kind == "float" else value

        return elementwise(element, row, column)

    def index(self, x: Traced, item: Any) -> Traced:
        if x.size is None and isinstance(item, slice) and item == slice(None):
            return Traced(x.node)
        if x.size is None or x.mask is not None or isinstance(item, str):
            raise Untraceable("it indexes by a string, or indexes a number or a selection")
        if isinstance(item, Traced):
            if item.node.kind != "bool" or item.size != x.size or item.mask is not None:
                raise Untraceable("it indexes state by state", "Select with a condition, as in [G.i == k]")
            return Traced(x.node, x.size, mask=item.node)
        chosen = np.arange(x.size)[item]
        if chosen.ndim == 0:
            return Traced(substitute(x.node, {IDX: node(int(chosen))}))
        if chosen.ndim > 1 or not len(chosen):
            raise Untraceable("its index gives no elements, or several axes")
        at = IDX + int(chosen[0]) if (np.diff(chosen) == 1).all() else self.given(chosen, "chosen")[IDX]
        is_all = isinstance(item, slice) and item == slice(None)
        plain = is_all and x.shares == "variable" and x.node.args[0] is IDX
        shares = plain or (x.shares == "array" and isinstance(item, slice))
        return Traced(substitute(x.node, {IDX: at}), len(chosen), "array" if shares else None)

    def write(self, place: Traced, value: Any) -> None:
        target, value = place.node, self.lift(value)
        self.writes += 1
        if value.size is not None and (value.size, value.mask) != (place.size, place.mask):
            raise Untraceable("it assigns an array of another size, or one that another condition selects")
        array, (variable,) = target.data, target.data.source.subject
        test = Traced(self.condition() & (TRUE if place.mask is None else place.mask), place.size)
        new = Traced(integers.assigned(value.node, integers.Integer(), np.dtype(variable.dtype)), place.size)
        new = elementwise(lambda c, x: where(c, x, target), test, new)
        # NumPy works out all elements before it stores one.
        if any(x.data is array and x is not target for x in loads(new.node)):
            self.keep(new)
        for other in [*self.conditions, *sorted(self.live, key=lambda x: x.order)]:
            if not other.shares and array in reads(other.node):
                self.keep(other)
            if other.mask is not None and array in reads(other.mask):
                self.keep(mask := Traced(other.mask, other.size))
                other.mask = mask.node
        group = self.symbols.group(variable.owner)
        self._assign(group, target, new)

    def keep(self, x: Traced) -> None:
        """Store the value as it is now."""
        target = self._scratch(x.node.kind, x.size)
        self._assign(self._group(x.size or 1), target, x)
        x.node = target

    def total(self, x: Traced) -> Traced:
        if x.size is None:
            return x
        kind: Kind = "float" if x.node.kind == "float" else "int"
        target, value = self._scratch(kind, None), cast(x.node, kind)
        value = value if x.mask is None else where(x.mask, value, 0)
        self.operations.append(
            Summed(self.where, self._group(x.size), self.clock, target, value, 0, node(1), None)
        )
        return Traced(target)

    def product(self, matrix: np.ndarray, x: Traced) -> Traced:
        """As a summed variable of synapses from each element to all of the result's."""
        if matrix.shape[1] != x.size or x.mask is not None or matrix.dtype.kind not in "biuf":
            raise Untraceable(f"its matrix of shape {matrix.shape} is not real, or does not fit the vector")
        width, rows = matrix.shape
        own, other = apply("floordiv", IDX, width), apply("mod", IDX, width)
        wiring: Any = SimpleNamespace(layout=Layout("full", "none", (0, rows, 0, width)), neurons=rows)
        value = self.given(matrix.T.astype(float), "matrix")[IDX] * substitute(x.node, {IDX: own})
        result, ends = self._scratch("float", width), Ends(own, other, wiring)
        group = self._group(matrix.size)
        self.operations.append(
            Summed(self.where, group, self.clock, result.data[other], value, 0, node(width), ends)
        )
        return Traced(result, width)

    def drop_unused(self) -> None:
        """Forget the intermediate values that reach no variable."""
        needed, kept = set(self.symbols.arrays.values()), []
        for op in reversed(self.operations):
            if op.targets()[0].data in needed:
                needed |= reads(*op.expressions())
                kept.append(op)
        self.operations = kept[::-1]

    def _assign(self, group: Group, target: Node, value: Traced) -> None:
        if value.node is not target:
            changes, count = {target: value.node}, node(value.size or 1)
            self.operations.append(Regular(self.where, group, self.clock, changes, count, self.operation))

    def _scratch(self, kind: Kind, size: int | None) -> Node:
        zeros = np.zeros(() if size is None else size, kind)
        return self.given(zeros, "intermediate")[0 if size is None else IDX]

    def _group(self, size: int) -> Group:
        return Group(self.operation, "operation", size, self.clock)
