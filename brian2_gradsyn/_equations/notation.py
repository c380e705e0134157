"""The step's own reading of a string, with the user's names left in it, as SymPy."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import sympy as sp
from brian2 import DEFAULT_FUNCTIONS, BinomialFunction, Clock, Synapses, TimedArray

from .._brian import internals
from .._brian.internals import END_SIDES
from .._compiler.ir.expr import RANDOM, Kind, Node, apply, cast
from .._compiler.ir.symbolic import to_sympy
from .._compiler.reading.code import Translator
from .._compiler.reading.integers import Integer
from .._compiler.reading.symbols import Symbols, kind_of
from .symbols import Name, opaque

#: Operations and functions whose usual SymPy form, or its derivative, is hard to read.
_FORMS: dict[str, Callable[..., Any]] = {
    **{name: opaque(name) for name in ("floor", "ceil", "int", "sign", "timestep")},
    "mod": lambda a, b: a - b * opaque("floor")(a / b),
    "floordiv": lambda a, b: opaque("floor")(a / b),
    "where": lambda test, a, b: b + test * (a - b) if test.is_Symbol else sp.Piecewise((a, test), (b, True)),
    "abs": lambda x: sp.Piecewise((-x, x < 0), (x, True)),
    "clip": lambda x, low, high: sp.Piecewise((low, x < low), (high, x > high), (x, True)),
    "log10": lambda x: sp.log(x, 10),
}
_DRAWS = "Random numbers are drawn anew each time that the code runs, which has no continuous form."
_CONSTANTS = {"pi": sp.pi, "e": sp.E, "inf": sp.oo}


def name_of(variable: Any, index: Any = None, label: str | None = None) -> Name:
    name = variable.name
    # Brian2's name for a delay is private in one version, and the same for all pathways in another.
    for pathway in internals.pathways(variable.owner) if isinstance(variable.owner, Synapses) else ():
        if internals.delay_variable(pathway) is variable:
            name = "delay" if pathway.objname == "pre" else f"delay_{pathway.objname}"
    return Name(variable.owner.name, name, 0 if variable.scalar else index, label=label)


class Notation(Translator):
    """Keeps as leaves what the step works out: numbers, units, tables, draws and the ``defined`` names."""

    def __init__(
        self, symbols: Symbols, owner: Any, draws: Iterator[int], extra: Mapping[str, Any] | None
    ) -> None:
        super().__init__(symbols, owner, owner.name, extra)
        self.draws = draws
        #: On what was met that a continuous equation cannot hold.
        self.notes: set[str] = set()
        self.defined: list[str] = []
        self.leaves: dict[Node, Any] = {}

    def sympy(self, value: Node, kind: Kind = "float", assumed: Mapping[Node, bool] | None = None) -> Any:
        return to_sympy(cast(value, kind), {**self.leaves, **(assumed or {})}, _FORMS)

    def read(self, code: str) -> Any:
        return self.sympy(self.expression(code))

    def target(self, name: str) -> Node:
        found, symbol = super().target(name), self.variable(name)
        self.leaves.setdefault(found, symbol)
        if (free := self._variable(name).conditional_write) is not None:
            flag = name_of(free).at(symbol.index) if symbol.index else name_of(free)
            self.leaves.setdefault(self.symbols.array(free)[found.args[0]], flag)
        return found

    def variable(self, name: str) -> Name:
        """One symbol for each value, though a synapse knows ``v_post`` as ``v`` too."""
        variable = self._variable(name)
        if name in self.extra:
            return name_of(variable)
        index: Any = (by := internals.index_of(self.owner, name)) and self.variable(by)
        linked = name in internals.linked_names(self.owner) and variable.owner.name != self.owner.name
        if index is None and linked:
            index = Name(self.owner.name, "i")
        if variable.name in END_SIDES and index is None:
            return name_of(variable, label=END_SIDES[variable.name] if internals.is_internal(name) else name)
        at_end = isinstance(index, Name) and index.variable in END_SIDES and index.index is None
        return name_of(variable, index, f"{variable.name}_{index.label}" if at_end else name.strip("_"))

    def _type(self, tree: ast.expr) -> Integer:
        return Integer(small=True)

    def _arithmetic(self, op: str, tree: ast.expr, *operands: tuple[Node, Integer]) -> Node:
        """Overflow is not printed."""
        return apply(op, *(x for x, _ in operands))

    def _assigned(self, value: Node, type_: Integer, variable: Any) -> Node:
        return cast(value, kind_of(variable.dtype))

    def _visit(self, tree: ast.expr) -> Node:
        found, shown = super()._visit(tree), None
        if isinstance(tree, ast.Constant):
            shown = to_sympy(found, {})
        elif isinstance(tree, ast.Compare) and isinstance(tree.ops[0], ast.Gt | ast.GtE) and found.args:
            self.leaves[found] = (sp.Gt if found.op == "lt" else sp.Ge)(*map(self.sympy, found.args[::-1]))
        elif isinstance(tree, ast.Name) and tree.id not in self.temporaries:
            shown = self._shown_name(tree.id, found)
        return found if shown is None else self.show(found, shown)

    def _shown_name(self, name: str, found: Node) -> Any:
        variable = self._variable(name)
        if variable is None:
            return _CONSTANTS.get(name, Name("", name, 0))
        if found.op == "noise":
            self.notes.add("xi is white noise, read as the group's integration method reads it.")
            return Name(self.owner.name, name)
        if isinstance(variable.owner, Clock) and variable.name != "t":
            self.notes.add("This reads the time step, so it changes as dt shrinks.")
        if isinstance(variable.owner, Clock):
            return Name("", variable.name, 0)
        counts = internals.is_counter(variable) or variable.name in END_SIDES
        return self.variable(name) if counts or name in self.defined else None

    def _call(self, name: str, arguments: list[Node]) -> Node:
        found, values = super()._call(name, arguments), [self.sympy(x) for x in arguments]
        function = self.extra.get(name) or DEFAULT_FUNCTIONS.get(name) or self.external(name).first
        if found.op in RANDOM or isinstance(function, BinomialFunction):
            # Each draw has a number, or SymPy would cancel rand() - rand().
            self.notes.add(_DRAWS)
            shown = opaque(f"{name.strip('_')}_{next(self.draws)}")(*values)
        elif name == "int" and arguments[0].kind == "bool":
            shown = values[0]
        elif name in _FORMS and name in DEFAULT_FUNCTIONS:
            shown = _FORMS[name](*values)
        elif found.op == "call" or isinstance(function, TimedArray):
            shown = (function.sympy_func or opaque(name, smooth=found.op == "call"))(*values)
        else:
            return found
        return self.show(found, shown)

    def show(self, value: Node, shown: Any) -> Node:
        """The value, wrapped so that it is not simplified and prints as ``shown``."""
        wrapped = Node.make("shown", (value,), value.kind, len(self.leaves))
        self.leaves[wrapped] = shown
        return wrapped
