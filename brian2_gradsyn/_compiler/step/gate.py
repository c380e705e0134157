"""The gate: how a spike's charge of 1 is spread over the active zone."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from brian2.parsing.sympytools import str_to_sympy

from ..ir.calculus import placeholder
from ..ir.evaluate import evaluate
from ..ir.expr import ZERO, Node, maximum, minimum, substitute, total, where
from ..ir.symbolic import from_sympy

#: The position in the zone: 0 at its lower edge and 1 at the threshold.
X = sp.Symbol("x", real=True)
_HOLE = placeholder(0)
_GRID = np.linspace(0, 1, 4001)
_SERIES_DEGREE, _MOST_POINTS = 16, 6


@dataclass(frozen=True, eq=False)
class Gate:
    #: The normalised shape g and its integral G, in `X`.
    shape: Any
    integral: Any
    _charge: Node
    _points: int

    def area(self, a: Node, slope: Node, start: Node, stop: Node, edge: Node) -> Node:
        """∫ G ds from ``start`` to ``stop``, where the distance to threshold is ``a + slope*s``.

        The zone reaches from the distance ``edge`` up to 0.
        """
        below_at_start, below_at_stop = a + slope * start < edge, a + slope * stop < edge
        entry = (edge - a) / slope
        low, high = where(below_at_start, entry, start), where(below_at_stop, entry, stop)
        points, weights = np.polynomial.legendre.leggauss(self._points)
        positions = [1 - (a + slope * (low + (high - low) * float((1 + p) / 2))) / edge for p in points]
        charges = [substitute(self._charge, {_HOLE: minimum(maximum(x, 0), 1)}) for x in positions]
        mean = total(charge * float(w / 2) for charge, w in zip(charges, weights, strict=True))
        return where((edge < 0) & ~(below_at_start & below_at_stop), (high - low) * mean, 0.0)


@functools.lru_cache(maxsize=32)
def make_gate(expression: Any = None) -> Gate:
    """Normalise and integrate a shape in ``x`` (0 to 1 across the zone) or in ``u`` (-1 to 0)."""
    advice = (
        "Write it in x, which runs from 0 at the zone's lower edge to 1 at the threshold, or in u = x - 1."
    )
    shape = _parse("1" if expression is None else expression, "gate", {"x": X, "u": X - 1}, advice)
    try:
        values = _on_grid(from_sympy(shape, {X: _HOLE}), (_GRID[1:] + _GRID[:-1]) / 2)
    except ValueError as error:
        raise ValueError(f"The gate '{expression}' cannot be used: {error}.") from None
    if not (np.isfinite(values).all() and values.min() >= -1e-12 * values.max() and values.max() > 0):
        raise ValueError(
            f"The gate '{expression}' must be finite, nowhere negative and somewhere positive in the zone, "
            "where x runs from 0 to 1 and u from -1 to 0."
        )
    integral = _integrate(shape, np.r_[0, np.cumsum(values)] / len(values))
    area = integral.subs(X, 1)
    integral = integral / area
    if not integral.is_polynomial(X):
        return Gate(shape / area, integral, from_sympy(integral, {X: _HOLE}), _MOST_POINTS)
    polynomial = sp.Poly(integral, X)
    charge = functools.reduce(lambda sum_, c: sum_ * _HOLE + float(c), polynomial.all_coeffs(), ZERO)
    return Gate(shape / area, integral, charge, min(polynomial.degree() // 2 + 1, _MOST_POINTS))


@functools.lru_cache(maxsize=32)
def make_surrogate(expression: Any) -> Node:
    """A shape in ``u``, which is 0 at the threshold and -1 at the reset. It is not normalised."""
    advice = "Write it in u, which is 0 at the threshold and -1 at the reset."
    try:
        shape = from_sympy(_parse(expression, "surrogate", {"u": X}, advice), {X: _HOLE})
    except (ValueError, AttributeError) as error:
        raise ValueError(f"The surrogate '{expression}' cannot be used. {error}") from None
    values = _on_grid(shape, -20 * _GRID)
    if not (np.isfinite(values).all() and values.min() >= 0 and values[0] > 0):
        raise ValueError(
            f"The surrogate '{expression}' must be positive at u = 0, and finite and not negative below."
        )
    return shape


def _parse(expression: Any, kind: str, meanings: dict[str, Any], advice: str) -> Any:
    try:
        shape = (
            str_to_sympy(expression) if isinstance(expression, str) else sp.sympify(expression, strict=True)
        )
    except (SyntaxError, TypeError, ValueError, sp.SympifyError) as error:
        raise ValueError(f"The {kind} {expression!r} is not an expression: {error}") from None
    meanings = meanings | {"pi": sp.pi, "e": sp.E}
    if unknown := sorted(s.name for s in shape.free_symbols if s.name not in meanings):
        raise ValueError(f"The {kind} '{expression}' reads '{unknown[0]}'. {advice}")
    shape = shape.subs({s: meanings[s.name] for s in shape.free_symbols}, simultaneous=True)
    shape = shape.replace(_named("clip"), lambda f: sp.Min(sp.Max(*f.args[:2]), f.args[2]))
    return shape.replace(_named("sqrt"), lambda f: sp.sqrt(*f.args))


def _named(name: str) -> Any:
    return lambda e: e.is_Function and e.func.__name__ == name


def _on_grid(function: Node, grid: np.ndarray) -> np.ndarray:
    return np.broadcast_to(evaluate(function, lambda array: grid, {_HOLE: grid}), grid.shape)


def _integrate(shape: Any, numerical: np.ndarray) -> Any:
    """SymPy's integral from 0 if its quick methods find one that is right, and otherwise a series."""
    if shape.is_polynomial(X):
        return sp.Poly(shape, X).integrate().as_expr()
    try:
        found = sp.integrate(shape.rewrite(sp.Piecewise), X, heurisch=False, meijerg=False, risch=False)
        found -= found.subs(X, 0)
        if np.allclose(_on_grid(from_sympy(found, {X: _HOLE}), _GRID), numerical, 0, 1e-3 * numerical[-1]):
            return found
    except (ValueError, TypeError, NotImplementedError):
        pass
    series = np.polynomial.Chebyshev.fit(_GRID, numerical, _SERIES_DEGREE, domain=[0, 1])
    # Powers of a centred variable keep the coefficients small. The Piecewise stops SymPy from expanding.
    centred = sp.Piecewise((2 * X - 1, X < 2), (1, True))
    found = functools.reduce(
        lambda sum_, c: sum_ * centred + c, np.polynomial.chebyshev.cheb2poly(series.coef)[::-1]
    )
    return found - found.subs(X, 0)
