"""Brian2's integer types, which overflow as in its C++ and Cython code.

The step computes with 64 signed bits. A narrower type is wrapped into its range where C would do so, and an
unsigned value of 64 bits is kept as the signed one with the same bits.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._brian import internals
from ..ir.expr import Node, apply, cast, is_const, node, where
from ..ir.symbolic import RELATIONS

_BY_RANK = INT32, UINT32, INT64, UINT64 = tuple(map(np.dtype, ("int32", "uint32", "int64", "uint64")))


class Integer(NamedTuple):
    """The C type of an expression."""

    dtype: np.dtype = INT64
    #: Whether it is made of indices and literals by sums alone, and so is far from overflowing.
    small: bool = False


def of_variable(variable: Any) -> Integer:
    dtype = np.dtype(variable.dtype)
    is_index = internals.is_counter(variable) or variable.name in internals.END_SIDES
    return Integer(dtype if dtype in _BY_RANK else INT32 if dtype.itemsize < 4 else INT64, is_index)


def of_literal(value: int) -> Integer:
    return Integer(INT32 if value < 2**31 else INT64 if value < 2**63 else UINT64, value < 2**24)


def of_result(op: str, *operands: Integer) -> Integer:
    dtype = max((x.dtype for x in operands), key=_BY_RANK.index)
    return Integer(dtype, op != "mul" and all(x.small for x in operands))


def _wrapped(x: Node, dtype: np.dtype) -> Node:
    if dtype.itemsize == 8:
        return x
    low, mask = int(np.iinfo(dtype).min), 2 ** (8 * dtype.itemsize) - 1
    return apply("bitand", x - low, mask) + low


def as_float(x: Node, type_: Integer) -> Node:
    """Only a value of the type uint64 needs more than the step's own conversion."""
    if x.kind != "int" or type_.dtype != UINT64:
        return x
    high, low = (apply("bitand", half, 2**32 - 1) for half in (apply("floordiv", x, 2**32), x))
    return high * 2.0**32 + low


def assigned(x: Node, type_: Integer, dtype: np.dtype) -> Node:
    """What a variable of ``dtype`` holds after it is given ``x``."""
    if dtype.kind not in "iu":
        return cast(x, "bool") if dtype.kind == "b" else cast(as_float(x, type_), "float")
    if dtype == UINT64 and x.kind == "float":
        x = where(x >= 2.0**63, x - 2.0**64, x)
    return _wrapped(cast(x, "int"), dtype)


def compare(sign: str, a: Node, b: Node, type_a: Integer, type_b: Integer) -> Node:
    if a.kind == b.kind == "int" and UINT64 in (type_a.dtype, type_b.dtype):
        # Adding half of the range puts unsigned values in the order of signed ones.
        a, b = (apply("wrapping_add", apply("wrapping_add", x, 2**63 - 1), 1) for x in (a, b))
        return RELATIONS[sign](a, b)
    return RELATIONS[sign](as_float(a, type_a), as_float(b, type_b))


def arithmetic(op: str, a: Node, b: Node, type_a: Integer, type_b: Integer) -> Node:
    if op in ("div", "pow") or "float" in (a.kind, b.kind):
        return apply(op, as_float(a, type_a), as_float(b, type_b))
    result, type_ = apply(op, a, b), of_result(op, type_a, type_b)
    if is_const(result):  # Brian2 works out literals in Python.
        return literal(result.data)
    if op in ("floordiv", "mod"):
        return _divide_unsigned(a, b)[op == "mod"] if type_.dtype == UINT64 else result
    # A product with int(condition) has become a choice.
    if type_.small or result.op == "where":
        return result
    return _wrapped(result if type_.dtype == INT32 else apply(f"wrapping_{op}", a, b), type_.dtype)


def _divide_unsigned(a: Node, b: Node) -> tuple[Node, Node]:
    """Half of the dividend is never negative, and leaves at most one divisor over."""

    def remainder(quotient: Node) -> Node:
        return apply("wrapping_sub", a, apply("wrapping_mul", quotient, b))

    half = apply("bitand", apply("floordiv", a, 2), 2**63 - 1)
    low = where(b < 0, 0, apply("wrapping_mul", 2, apply("floordiv", half, b)))
    quotient = apply("wrapping_add", low, compare(">=", remainder(low), b, Integer(UINT64), Integer(UINT64)))
    return quotient, remainder(quotient)


def literal(value: int) -> Node:
    """Beyond 64 bits it is a float."""
    return node(value if abs(value) < 2**63 else value - 2**64 if 2**63 < value < 2**64 else float(value))
