"""Calls in Brian2 code: built-in functions, TimedArray, and users' own functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import sympy as sp
from brian2 import DEFAULT_FUNCTIONS, BinomialFunction, Function, TimedArray

from ..._brian import internals
from ...errors import UnsupportedModelError
from ..ir.calculus import UserFunction
from ..ir.evaluate import can_evaluate
from ..ir.expr import FUNCTIONS, Array, Kind, Node, apply, cast, clip, reads, where
from ..ir.symbolic import from_sympy
from .description import Clock
from .messages import refusal
from .scope import External
from .symbols import Symbols

_PARTIALS = "_gradsyn_partials"


class Caller(Protocol):
    """The code in which a call stands."""

    symbols: Symbols
    owner: Any
    where: str
    table_clock: Clock

    def draw(self, distribution: str, *parameters: Node) -> Node: ...
    def formula(self, where: str, text: str, arguments: list[str]) -> Node: ...


def with_derivative(*partials: str) -> Callable[[Function], Function]:
    """Give a function that has C++ code its derivative.

    Parameters
    ----------
    *partials : str
        The derivative by each argument, as a Brian2 expression in the function's argument names.
        It may call other functions that have C++ code.

    Examples
    --------
    >>> @with_derivative("1/(1 + exp(-x))")
    ... @implementation("cpp", "double softplus(double x) { return log1p(exp(x)); }")
    ... @check_units(x=1, result=1)
    ... def softplus(x):
    ...     return np.log1p(np.exp(x))
    """

    def decorate(function: Function) -> Function:
        if not isinstance(function, Function):
            raise TypeError('with_derivative goes above @implementation("cpp", ...).')
        arguments = internals.argument_names(function)
        if len(partials) != len(arguments) or not all(isinstance(partial, str) for partial in partials):
            raise TypeError(f"with_derivative needs one string for each of the arguments {arguments}.")
        setattr(function, _PARTIALS, partials)
        return function

    return decorate


def timestep(t: Node, dt: Node) -> Node:
    return cast((t + 1e-3 * dt) / dt, "int")


def _sign(x: Node) -> Node:
    one = cast(1, "float" if x.kind == "float" else "int")
    return where(x > 0, one, where(x < 0, -one, 0))


_COMPOSED: dict[str, Callable[..., Node]] = {
    "clip": clip,
    "sign": _sign,
    "timestep": timestep,
    "int": lambda x: cast(x, "int"),
    "abs": lambda x: apply("abs", x),
}
_ARITIES = {"clip": 3, "timestep": 2, "rand": 0, "randn": 0}


def built_in(code: Caller, name: str, arguments: list[Node]) -> Node:
    if len(arguments) != _ARITIES.get(name, 1):
        raise SyntaxError(
            f"{code.where}: {name}() takes {_ARITIES.get(name, 1)} arguments, not {len(arguments)}."
        )
    if name in ("rand", "randn", "poisson"):
        return code.draw(name, *(cast(x, "float") for x in arguments))
    if name in _COMPOSED:
        return _COMPOSED[name](*arguments)
    if name in FUNCTIONS:
        return apply(name, *arguments)
    return call(code, External(name, code.owner, None, DEFAULT_FUNCTIONS[name]), arguments)


def call(code: Caller, external: External, arguments: list[Node]) -> Node:
    function = external.first
    if isinstance(function, TimedArray):
        return _look_up(code, external, arguments)
    if isinstance(function, BinomialFunction):
        return _binomial(code, function)
    if not isinstance(function, Function):
        raise python_only(code.where, external.name)
    if function.sympy_func is not None:
        symbols = sp.symbols(f"x:{len(arguments)}", real=True)
        try:
            return from_sympy(function.sympy_func(*symbols), dict(zip(symbols, arguments, strict=True)))
        except ValueError as error:
            if not _cpp_implementation(function):
                problem = f"in the SymPy form of '{external.name}', {error}"
                raise refusal(code.where, problem, "Give it C++ code, and use with_derivative") from None
    kinds: dict[str, Kind] = {"boolean": "bool", "integer": "int"}
    kind = kinds.get(internals.return_kind(function), "float")
    return Node.make("call", tuple(arguments), kind, _compiled(code, external.name, function))


def python_only(where: str, name: str) -> UnsupportedModelError:
    remedy = 'Give it a SymPy expression (sympy_func), or @implementation("cpp", ...) and @with_derivative'
    return refusal(where, f"the function '{name}' exists only in Python", remedy)


def _cpp_implementation(function: Function) -> Any:
    try:
        return function.implementations["cpp"]
    except KeyError:
        return None


def _compiled(code: Caller, name: str, function: Function) -> UserFunction:
    if function in code.symbols.functions:
        return code.symbols.functions[function]
    implementation = _cpp_implementation(function)
    if implementation is None:
        raise python_only(code.where, name)
    needs = [function, *implementation.dependencies.values()]
    if any(f.auto_vectorise or not f.stateless for f in needs):
        problem = f"the function '{name}' has a state or draws random numbers, so a trial cannot be replayed"
        raise refusal(code.where, problem, "Pass it rand() or randn() as an argument")
    if implementation.get_namespace(code.owner) or set(implementation.compiler_kwds) - {"headers"}:
        problem = f"the C++ code of '{name}' needs arrays, files or libraries from outside"
        raise refusal(code.where, problem, "Put all that it needs into its code")
    made = UserFunction(implementation.name or name, function, None, f"_user{len(code.symbols.functions)}")
    code.symbols.functions[function] = made
    if partials := getattr(function, _PARTIALS, None):
        place, arguments = f"The derivative of '{name}'", internals.argument_names(function)
        made.partials = tuple(code.formula(place, partial, arguments) for partial in partials)
    return made


def table_row(symbols: Symbols, external: External, time: Node, clock: Any) -> Node:
    """The row of a TimedArray for a time, which is rounded by one of Brian2's clocks."""
    rate = symbols.given(f"{external.name}_rate", "float", "table_rate", external)
    shift = symbols.given(f"{external.name}_shift", "float", "table_shift", external, clock)
    rows = symbols.given(f"{external.name}_rows", "int", "table_rows", external)
    return clip(cast(apply("wide", time) * rate + shift, "int"), 0, rows - 1)


def _look_up(code: Caller, external: External, arguments: list[Node]) -> Node:
    symbols, shape = code.symbols, external.first.values.shape
    if len(arguments) != len(shape):
        form = "(t)" if len(shape) == 1 else "(t, i)"
        raise SyntaxError(
            f"{code.where}: the TimedArray '{external.name}' is called as {external.name}{form}."
        )
    row = table_row(symbols, external, arguments[0], code.table_clock.brian)
    if len(shape) == 1:
        return symbols.table(external)[row]
    column = cast(arguments[1], "int")
    if not can_evaluate(column) or not all(map(_is_fixed, reads(column))):
        # Only the run can tell the column, so an error becomes NaN, as in Brian2.
        value = symbols.table(external)[row * shape[1] + clip(column, 0, shape[1] - 1)]
        return where((column >= 0) & (column < shape[1]), value, apply("sqrt", -1.0))
    reader = f"{code.where}: the TimedArray '{external.name}'"
    symbols.columns.append((reader, column, symbols.count(code.owner), shape[1]))
    return symbols.table(external)[row * shape[1] + column]


def _is_fixed(array: Array) -> bool:
    assert array.source is not None
    return array.source.kind == "constant" or (
        array.source.kind == "variable" and array.source.subject[0].constant
    )


def _binomial(code: Caller, function: BinomialFunction) -> Node:
    given = internals.binomial_parameters(function)
    if "loc" in given:
        mean, spread = (code.symbols.given(k, "float", "binomial", function, k) for k in ("loc", "scale"))
        return code.draw("randn") * spread + mean
    n, p = (code.symbols.given(k, "float", "binomial", function, k) for k in ("n", "p"))
    return code.draw("binomial", cast(n, "int"), p)
