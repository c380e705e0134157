"""The exact solution of linear equations, in a form that has no poles.

Brian2's own solution divides by differences of time constants. It is NaN where two of them meet, and its
derivative is lost in rounding well before that. This one is the same function everywhere else.
"""

from __future__ import annotations

import functools
from typing import TypeAlias

from ..ir.calculus import derivative
from ..ir.expr import ONE, ZERO, Node, apply, is_const, substitute, total, where
from .description import Changes

Matrix: TypeAlias = list[list[Node]]

# With these, the series is good to 1e-16 for steps of up to a million time constants.
_HALVINGS, _TERMS = 30, 5


def exact_step(rates: Changes, h: Node) -> Changes:
    """Solve dx/dt = M x + c over the time ``h``: x' = exp(M h) x + B c, where B = ∫ exp(M s) ds."""
    variables, indices = list(rates), range(len(rates))
    matrix = [[derivative(rate, x) * h for x in variables] for rate in rates.values()]
    drive = [substitute(rate, dict.fromkeys(variables, ZERO)) * h for rate in rates.values()]
    paths = _paths(matrix)
    series = functools.cache(lambda: _series(matrix))

    def growth(k: int, j: int) -> Node:
        if not paths[k][j]:
            return apply("exp", matrix[k][k]) if k == j else ZERO
        if paths[k][j] == 1:
            # One test orders both, so that each keeps its own derivative when they are equal.
            a, b = matrix[k][k], matrix[j][j]
            high, low = where(a < b, b, a), where(a < b, a, b)
            return matrix[k][j] * (apply("exp", high) * apply("exprel", low - high))
        return series()[0][k][j] + float(k == j)

    def mean_growth(k: int, j: int) -> Node:
        if is_const(drive[j], 0) or not paths[k][j]:
            return apply("exprel", matrix[k][k]) if k == j else ZERO
        return series()[1][k][j]

    return {
        x: total(growth(k, j) * variables[j] + mean_growth(k, j) * drive[j] for j in indices)
        for k, x in enumerate(variables)
    }


def _paths(matrix: Matrix) -> list[list[int]]:
    """How variable j reaches variable k: 0 not at all, 1 only directly, 2 also by way of others."""
    indices = range(len(matrix))
    paths = [[int(k != j and not is_const(matrix[k][j], 0)) for j in indices] for k in indices]
    for _ in indices:
        paths = [
            [2 if any(paths[k][m] and paths[m][j] for m in indices) else paths[k][j] for j in indices]
            for k in indices
        ]
    return paths


def _series(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """exp(A) - 1 and (exp(A) - 1)/A, by scaling and squaring. Leaving out the 1 keeps small terms exact."""
    indices = range(len(matrix))
    unit = [[ONE if k == j else ZERO for j in indices] for k in indices]

    def product(a: Matrix, b: Matrix, factor: float = 1.0, plus: Matrix | None = None) -> Matrix:
        return [
            [
                total(a[k][m] * b[m][j] for m in indices) * factor + (plus[k][j] if plus else 0)
                for j in indices
            ]
            for k in indices
        ]

    small = [[apply("wide", entry) * 2.0**-_HALVINGS for entry in row] for row in matrix]
    mean = unit
    for term in range(_TERMS, 1, -1):
        mean = product(small, mean, 1 / term, unit)
    excess = product(small, mean)
    for _ in range(_HALVINGS):
        mean = product(excess, mean, 0.5, mean)
        excess = product(excess, excess, plus=[[2 * entry for entry in row] for row in excess])
    return excess, mean


def exponential_euler_step(rates: Changes, dt: Node) -> Changes:
    """Solve each equation exactly, with the other variables held still."""
    return {x: x + dt * rate * apply("exprel", derivative(rate, x) * dt) for x, rate in rates.items()}
