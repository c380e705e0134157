"""Brian2's strings as SymPy expressions that keep the user's names.

The step's own graph will not do for this: it has lost subexpressions, units and the names of tables.
The strings were checked when the network was read.
"""

from __future__ import annotations

import ast
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp
from brian2 import DEFAULT_FUNCTIONS, BinomialFunction, Clock, Synapses, TimedArray
from brian2.core.variables import ArrayVariable, AuxiliaryVariable, Constant, Subexpression
from sympy.logic.boolalg import Boolean

from .._brian import internals
from .._brian.internals import END_SIDES
from .._compiler.ir.symbolic import SYMPY_FUNCTIONS
from .._compiler.reading.code import statements
from .symbols import Name, T, opaque

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: lambda a, b: a - b * opaque("floor")(a / b),
    ast.FloorDiv: lambda a, b: opaque("floor")(a / b),
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: sp.Lt,
    ast.LtE: sp.Le,
    ast.Gt: sp.Gt,
    ast.GtE: sp.Ge,
    ast.Eq: sp.Eq,
    ast.NotEq: sp.Ne,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **SYMPY_FUNCTIONS,
    **{name: opaque(name) for name in ("floor", "ceil", "int", "sign", "timestep", "poisson")},
    "abs": lambda x: sp.Piecewise((-x, x < 0), (x, True)),
    "clip": lambda x, low, high: sp.Piecewise((low, x < low), (high, x > high), (x, True)),
    "log10": lambda x: sp.log(x, 10),
}
_CONSTANTS = {"pi": sp.pi, "e": sp.E, "inf": sp.oo}


def number(value: Any) -> Any:
    """A condition as 1 or 0."""
    return value if isinstance(value, sp.Expr) else sp.Piecewise((1, value), (0, True))


def truth(value: Any) -> Any:
    return value if isinstance(value, Boolean) else sp.Ne(value, 0)


def name_of(variable: Any, index: Any = None, label: str | None = None) -> Name:
    name = variable.name
    # Brian2's name for a delay is private in one version, and the same for all pathways in another.
    for pathway in internals.pathways(variable.owner) if isinstance(variable.owner, Synapses) else ():
        if internals.delay_variable(pathway) is variable:
            name = "delay" if pathway.objname == "pre" else f"delay_{pathway.objname}"
    return Name(variable.owner.name, name, 0 if variable.scalar else index, label=label)


class Strings:
    """Translates the code of one group. ``functions`` are the external ones, by name."""

    def __init__(self, owner: Any, functions: Mapping[str, Any]) -> None:
        self.owner, self.functions = owner, functions
        #: What was met that a continuous equation cannot hold: "noise", "draws" and "dt".
        self.met: set[str] = set()
        self._names: dict[tuple[Any, Any], Name] = {}
        self._flags: set[Name] = set()
        self._values: dict[Any, Any] = {}
        self._inline, self._draws = True, 0

    def expression(self, code: str, inline: bool = True) -> Any:
        """Without ``inline``, the group's own subexpressions stay names."""
        outer, self._inline = self._inline, inline
        found = self._visit(ast.parse(" ".join(str(code).split()), mode="eval").body)
        self._inline = outer
        return found

    def execute(self, code: str, conditional: bool = True, delay: Any = None) -> dict[Name, Any]:
        """The new value of each variable that statements write, in terms of the old values.

        In a pathway's code, "delay" is that pathway's own variable ``delay``.
        """
        self._values = {} if delay is None else {"delay": name_of(delay)}
        for name, sign, text in statements(code):
            value = self.expression(text if sign in ("=", ":=") else f"{name} {sign[:-1]} ({text})")
            variable = self.owner.variables.get(name)
            if not isinstance(variable, ArrayVariable):
                self._values[name] = value
                continue
            target, value = self.variable(name), number(value)
            if conditional and variable.conditional_write is not None:
                old = self._values.get(target, target)
                value = old + self._unless_refractory(name) * (value - old)
            self._values[target] = value
        values, self._values = self._values, {}
        return {x: new for x, new in values.items() if isinstance(x, Name) and new != x}

    def _unless_refractory(self, name: str) -> Any:
        """The factor that stops a variable while its neuron is refractory."""
        free, index = self.owner.variables[name].conditional_write, self.variable(name).index
        return name_of(free) if index is None else name_of(free).at(index)

    def end(self, side: str) -> Name:
        return name_of(internals.end_variable(self.owner, side), label=side)

    def variable(self, name: str) -> Name:
        """One symbol for each value, though a synapse knows ``v_post`` as ``v`` too."""
        variable = self.owner.variables[name]
        index = self._index(name)
        if variable.name in END_SIDES and index is None:
            return name_of(variable, label=END_SIDES[variable.name] if internals.is_internal(name) else name)
        if (variable, index) not in self._names:
            at_end = isinstance(index, Name) and index.variable in END_SIDES and index.index is None
            label = f"{variable.name}_{index.label}" if at_end else name.strip("_")
            self._names[variable, index] = name_of(variable, index, label)
        return self._names[variable, index]

    def _index(self, name: str) -> Any:
        variable, index = self.owner.variables[name], internals.index_of(self.owner, name)
        if index is not None:
            return index and self.variable(index)
        linked = name in internals.linked_names(self.owner) and variable.owner.name != self.owner.name
        return Name(self.owner.name, "i") if linked else None

    def is_definition(self, name: str) -> bool:
        """Whether a name is a subexpression that gets an equation of its own."""
        variable = self.owner.variables.get(name)
        own = name in getattr(getattr(self.owner, "equations", None), "subexpr_names", ())
        return own and isinstance(variable, Subexpression) and np.dtype(variable.dtype).kind == "f"

    def _name(self, name: str) -> Any:
        variable = self.owner.variables.get(name)
        if name in self._values:
            return self._values[name]
        if variable is None:
            return _CONSTANTS.get(name, Name("", name, 0))
        if isinstance(variable, Subexpression):
            keep = not self._inline and self.is_definition(name)
            return self.variable(name) if keep else self.expression(variable.expr, self._inline)
        if isinstance(variable, Constant):
            return sp.sympify(np.asarray(variable.value).item())
        if isinstance(variable, AuxiliaryVariable):
            self.met.add("noise")
            return Name(self.owner.name, name)
        if isinstance(variable.owner, Clock) and variable.name != "t":
            self.met.add("dt")
            return Name("", variable.name, 0)
        found = T if isinstance(variable.owner, Clock) else self.variable(name)
        if variable.is_boolean:
            self._flags.add(found)
        return self._values.get(found, found)

    def _visit(self, tree: ast.expr) -> Any:
        match tree:
            case ast.Constant(value=float() as value) if value.is_integer():
                return sp.Integer(int(value))
            case ast.Constant(value=value):
                return sp.sympify(value)
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(ast.Not(), operand):
                return sp.Not(truth(self._visit(operand)))
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](number(self._visit(operand)))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return _OPERATORS[type(op)](number(self._visit(left)), number(self._visit(right)))
            case ast.BoolOp(op, values):
                join = sp.And if isinstance(op, ast.And) else sp.Or
                return functools.reduce(join, [truth(self._visit(value)) for value in values])
            case ast.Call(ast.Name(id=name), arguments):
                return self._call(name, [self._visit(argument) for argument in arguments])
        raise AssertionError(ast.unparse(tree))

    def _call(self, name: str, arguments: list[Any]) -> Any:
        if name == "int" and (not isinstance(arguments[0], sp.Expr) or arguments[0] in self._flags):
            return number(arguments[0])
        arguments = [number(x) for x in arguments]
        function = self.functions.get(name) or DEFAULT_FUNCTIONS.get(name)
        if name in ("rand", "randn", "poisson") or isinstance(function, BinomialFunction | None):
            # Each draw has a number, or SymPy would cancel rand() - rand().
            self.met.add("draws")
            self._draws += 1
            return opaque(f"{name.strip('_')}_{self._draws}")(*arguments)
        if name in _FUNCTIONS and name in DEFAULT_FUNCTIONS:
            return _FUNCTIONS[name](*arguments)
        if isinstance(function, TimedArray) or function.sympy_func is None:
            return opaque(name, smooth=not isinstance(function, TimedArray))(*arguments)
        return function.sympy_func(*arguments)
