"""Conversion between expression graphs and SymPy."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p, log10

from .expr import Node, apply, maximum, minimum, node, walk, where


class exprel(sp.Function):
    """(exp(x) - 1)/x, continued through 0."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return exprel_slope(self.args[0])


class exprel_slope(sp.Function):
    """The derivative of `exprel`. It is a function of its own because the formula cancels near 0."""


class sin_turns(sp.Function):
    """sin(2πx). An angle in turns is quicker to reduce."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return math.tau * cos_turns(self.args[0])


class cos_turns(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return -math.tau * sin_turns(self.args[0])


SYMPY_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(sp, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log")},
    "sin_turns": sin_turns,
    "cos_turns": cos_turns,
    "arcsin": sp.asin,
    "arccos": sp.acos,
    "arctan": sp.atan,
    "sqrt": sp.sqrt,
    "expm1": expm1,
    "log1p": log1p,
    "log10": log10,
    "exprel": exprel,
    "exprel_slope": exprel_slope,
    "floor": sp.floor,
    "ceil": sp.ceiling,
    "abs": sp.Abs,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **SYMPY_FUNCTIONS,
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    "div": operator.truediv,
    "lt": sp.Lt,
    "le": sp.Le,
    "eq": sp.Eq,
    "ne": sp.Ne,
    "and": sp.And,
    "or": sp.Or,
    "not": sp.Not,
    **dict.fromkeys(("float", "wide"), lambda x: x),
}
_NAMES = {function.__name__: name for name, function in SYMPY_FUNCTIONS.items()}
RELATIONS: dict[str, Callable[..., Node]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
RELATIONS |= {"==": functools.partial(apply, "eq"), "!=": functools.partial(apply, "ne")}


def to_sympy(root: Node, leaves: Mapping[Node, Any], forms: Mapping[str, Any] | None = None) -> Any:
    """``leaves`` names every load, index, draw and call under the root. ``forms`` overrides operations."""
    operations = {**_OPERATIONS, **(forms or {})}
    done: dict[Node, Any] = {}
    for x in walk([root], leaves):
        if x in leaves:
            done[x] = leaves[x]
        elif x.op == "const":
            whole = x.kind == "float" and x.data.is_integer()
            done[x] = sp.sympify(int(x.data) if whole else x.data)
        else:
            done[x] = operations[x.op](*(done[arg] for arg in x.args))
    return done[root]


def from_sympy(expression: Any, leaves: Mapping[Any, Node]) -> Node:
    """Convert from SymPy. Raises `ValueError` for a function that generated code does not have."""
    e = sp.sympify(expression)
    if e in leaves:
        return leaves[e]
    if e in (sp.true, sp.false):
        return node(bool(e))
    if e.is_number and e.is_extended_real:
        return node(float(e))
    if isinstance(e, sp.Piecewise):
        result = from_sympy(e.args[-1].expr, leaves)
        for value, test in reversed(e.args[:-1]):
            result = where(from_sympy(test, leaves), from_sympy(value, leaves), result)
        return result
    args = [from_sympy(arg, leaves) for arg in e.args]
    return _combine(e, args)


def _combine(e: Any, args: list[Node]) -> Node:
    folds: dict[Any, Callable[[Node, Node], Node]] = {
        sp.Add: operator.add,
        sp.Mul: operator.mul,
        sp.And: operator.and_,
        sp.Or: operator.or_,
        sp.Max: maximum,
        sp.Min: minimum,
    }
    if e.func in folds:
        return functools.reduce(folds[e.func], args)
    if e.is_Pow:
        return 1.0 / args[0] ** 0.5 if e.exp == -sp.S.Half else args[0] ** args[1]
    if e.is_Relational:
        return RELATIONS[e.rel_op](*args)
    if e.func is sp.Not:
        return ~args[0]
    if e.func in (sp.sign, sp.Heaviside):
        low, middle = (-1.0, 0.0) if e.func is sp.sign else (0.0, args[1])
        return where(args[0] > 0, 1.0, where(args[0] < 0, low, middle))
    if e.func.__name__ in _NAMES:
        return apply(_NAMES[e.func.__name__], *args)
    raise ValueError(f"'{e}' has no counterpart among Brian2's functions")
