"""The chain rule on expression graphs, in both directions. SymPy differentiates each operation."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

from .expr import ONE, ZERO, Node, apply, is_const, substitute, total, walk, where
from .symbolic import SYMPY_FUNCTIONS, from_sympy, to_sympy

#: Operations whose value or slope can be infinite or NaN for finite arguments.
_SINGULAR = {"div", "pow", "sqrt", "log", "log10", "log1p", "arcsin", "arccos", "call"}
_SINGULAR |= {"exp", "expm1", "exprel", "exprel_slope", "sinh", "cosh"}
_FLAT = frozenset(("const", "load", "floor", "ceil", "floordiv", "float", "rand", "randn"))


@dataclass(eq=False)
class UserFunction:
    """A function that exists as C++ code. ``partials`` are expressions in `placeholder` nodes."""

    name: str
    function: Any
    partials: tuple[Node, ...] | None
    #: Its name in generated code, since two functions can have one name.
    symbol: str


def placeholder(position: int) -> Node:
    return Node.make("argument", (), "float", position)


@functools.cache
def _slopes(op: str, arity: int) -> tuple[Node, ...]:
    symbols = sp.symbols(f"x:{arity}", real=True)
    holes = [placeholder(k) for k in range(arity)]
    value = to_sympy(apply(op, *holes), dict(zip(holes, symbols, strict=True)))
    return tuple(from_sympy(value.diff(x), dict(zip(symbols, holes, strict=True))) for x in symbols)


def _partial(x: Node, k: int) -> Node:
    if x.op == "differential":
        return x.args[1]
    if x.op == "div":  # reuses the quotient, where the square of a small unit would underflow
        return 1.0 / x.args[1] if k == 0 else -x * (1.0 / x.args[1])
    if x.op == "pow":  # SymPy's x**y*y/x is NaN at 0
        base, power = x.args
        if k == 0:
            return where(apply("eq", power, 0), 0.0, power * base ** (power - 1))
        return where(apply("eq", base, 0), 0.0, x * apply("log", base))
    if x.op == "mod":
        return ONE if k == 0 else -apply("floordiv", *x.args)
    assert x.op == "call" or x.op in SYMPY_FUNCTIONS or x.op in ("add", "sub", "mul", "neg", "wide"), x.op
    slopes = x.data.partials if x.op == "call" else _slopes(x.op, len(x.args))
    return substitute(slopes[k], {placeholder(n): arg for n, arg in enumerate(x.args)})


def smooth_arguments(x: Node) -> list[int]:
    """The positions of the arguments through which a derivative passes."""
    if x.kind != "float" or x.op in _FLAT or (x.op == "call" and x.data.partials is None):
        return []
    if x.op == "differential":
        return [0]
    return [k for k, arg in enumerate(x.args) if arg.kind == "float"]


def varied(order: Iterable[Node], is_source: Callable[[Node], bool]) -> set[Node]:
    """Those nodes of a `walk` whose derivative by a source may differ from zero."""
    found: set[Node] = set()
    for x in order:
        if is_source(x) or any(x.args[k] in found for k in smooth_arguments(x)):
            found.add(x)
    return found


def smooth_loads(*roots: Node) -> list[Node]:
    """The floating-point loads that a derivative of the roots reaches."""
    reached, order = set(roots), walk(roots)
    for x in reversed(order):
        if x in reached:
            reached.update(x.args[k] for k in smooth_arguments(x))
    return [x for x in order if x in reached and x.op == "load" and x.kind == "float"]


def may_overflow(value: Node) -> bool:
    """Whether an expression can be infinite or NaN although the model's variables are finite."""
    return any(x.op in _SINGULAR or _is_unsafe_load(x) for x in walk([value]))


def _is_unsafe_load(x: Node) -> bool:
    return x.op == "load" and x.data.unsafe


class _Search:
    """Whether any node under a root passes a test, with each node tested once."""

    def __init__(self, test: Callable[[Node], bool]) -> None:
        self.test = test
        self.found: dict[Node, bool] = {}

    def __call__(self, root: Node) -> bool:
        for x in walk([root], self.found):
            if x not in self.found:
                self.found[x] = self.test(x) or any(self.found[arg] for arg in x.args)
        return self.found[root]


class _Scaler:
    """Multiplies by a partial derivative, so that an exact zero stays zero whatever it meets."""

    def __init__(self, backward: bool) -> None:
        self.backward = backward
        self.singular, self.unsafe = _Search(lambda x: x.op in _SINGULAR), _Search(_is_unsafe_load)
        self.branches = _Search(lambda x: x.op == "where")

    def __call__(self, x: Node, k: int, amount: Node) -> Node:
        if x.op == "where":
            return where(x.args[0], amount, 0.0) if k == 1 else where(x.args[0], 0.0, amount)
        if x.op == "spread":
            return Node.make("gather" if self.backward else "spread", (amount,), "float")
        slope = _partial(x, k)
        # A packet cannot be compared, and is never in a branch.
        if any(arg.op == "spread" for arg in x.args):
            return amount * slope
        # Outside a branch, a stored value that is not finite has already spoilt the forward pass.
        if (self.singular(slope) or (self.unsafe(slope) and self.branches(amount))) and not is_const(amount):
            return where(apply("eq", amount, 0), 0.0, amount * slope)
        return amount * slope


def pull_back(
    seeds: Iterable[tuple[Node, Node]],
    is_source: Callable[[Node], bool],
    inside: frozenset[Node] | set[Node] = frozenset(),
) -> dict[Node, Node]:
    """Reverse mode: from pairs of a value and its adjoint to the adjoint of each source.

    ``inside`` are the nodes that a loop computes anew for each element. What they hand to a node
    outside is summed over the loop first.
    """
    seeds = list(seeds)
    order = walk(value for value, _ in seeds)
    active, scaled = varied(order, is_source), _Scaler(backward=True)
    near: dict[Node, list[Node]] = {x: [] for x in active}
    looped: dict[Node, list[Node]] = {x: [] for x in active}
    for value, seed in seeds:
        if value in active:
            (looped if inside and value not in inside else near)[value].append(seed)
    result = {}
    for x in reversed(order):
        if x not in active:
            continue
        adjoint = total(near[x])
        if not is_const(over_loop := total(looped[x]), 0):
            adjoint = adjoint + Node.make("sum", (over_loop,), "float")
        if is_const(adjoint, 0):
            continue
        if is_source(x):
            result[x] = adjoint
            continue
        for k in smooth_arguments(x):
            if (arg := x.args[k]) in active:
                (looped if x in inside and arg not in inside else near)[arg].append(scaled(x, k, adjoint))
    return result


def push_forward(roots: Iterable[Node], tangents: Mapping[Node, Node]) -> list[Node]:
    """Forward mode: the tangent of each root, given those of some nodes under it."""
    roots = list(roots)
    found, scaled = dict(tangents), _Scaler(backward=False)
    for x in walk(roots, tangents):
        parts = [scaled(x, k, found[x.args[k]]) for k in smooth_arguments(x) if x.args[k] in found]
        if parts and x not in tangents:
            found[x] = total(parts)
    return [found.get(root, ZERO) for root in roots]


def derivative(root: Node, by: Node) -> Node:
    """The derivative of an expression by one of its nodes, with no guard against infinities."""
    found = {by: ONE}
    for x in walk([root], found):
        moving = [k for k in smooth_arguments(x) if x.args[k] in found]
        if x.op == "where" and moving:
            found[x] = where(x.args[0], found.get(x.args[1], ZERO), found.get(x.args[2], ZERO))
        elif moving and x is not by:
            found[x] = total(found[x.args[k]] * _partial(x, k) for k in moving)
    return found.get(root, ZERO)
