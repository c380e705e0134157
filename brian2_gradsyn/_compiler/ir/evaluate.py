"""Evaluate expression graphs with NumPy, for checks and defaults that need no compiler."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.special

from .expr import COMPARISONS, FUNCTIONS, Array, Node, walk

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in FUNCTIONS if hasattr(np, name)},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", *COMPARISONS)},
    "exprel": scipy.special.exprel,
    "exprel_slope": np.vectorize(FUNCTIONS["exprel_slope"]),
    **{f"wrapping_{op}": f for op, f in (("add", np.add), ("sub", np.subtract), ("mul", np.multiply))},
    "div": np.divide,
    "pow": np.power,
    "floordiv": np.floor_divide,
    "mod": np.mod,
    "bitand": np.bitwise_and,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "where": np.where,
    "int": lambda x: np.asarray(x).astype(np.int64),
    "float": lambda x: np.asarray(x, float),
    "wide": lambda x: x,
}


def can_evaluate(root: Node) -> bool:
    return all(x.op in _OPERATIONS or x.op in ("const", "load", "index") for x in walk([root]))


def evaluate(root: Node, values: Callable[[Array], np.ndarray], given: Mapping[Node, Any]) -> np.ndarray:
    """The value of ``root``, with arrays from ``values`` and loop counters from ``given``."""
    if root.op == "const":
        return np.asarray(root.data)
    done: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for x in walk([root], given):
            if x in given:
                done[x] = given[x]
            elif x.op == "const":
                done[x] = x.data
            elif x.op == "load":
                done[x] = np.ravel(values(x.data))[done[x.args[0]]]
                done[x] = done[x].astype(np.int64) if x.kind == "int" else done[x]
            else:
                done[x] = _OPERATIONS[x.op](*(done[arg] for arg in x.args))
    return np.asarray(done[root])
