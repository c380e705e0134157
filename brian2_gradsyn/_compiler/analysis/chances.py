"""Find the random draws whose outcome is a whole number, and what sets the probability of each."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from ..ir.calculus import derivative, smooth_loads
from ..ir.expr import ZERO, Array, Node, is_const, is_linear, substitute, substitute_all, walk


class Chance(NamedTuple):
    """A Poisson or binomial count, or the tests of a ``rand()`` or ``randn()`` against one bound."""

    draw: Node
    #: The count's mean or probability, or the value of the draw at which the tests turn.
    parameter: Node
    #: Each test, and its outcome for a draw below the bound.
    tests: dict[Node, Node]

    @property
    def outcomes(self) -> list[Node]:
        """The nodes whose values jump."""
        return list(self.tests) or [self.draw]

    def reads_any(self, arrays: set[Array]) -> bool:
        return any(x.data in arrays for x in smooth_loads(self.parameter))


def chances(roots: Iterable[Node]) -> list[Chance]:
    roots = list(roots)
    order, found = walk(roots), {}
    if not any(x.op in ("rand", "randn", "poisson", "binomial") for x in order):
        return []
    for x in order:
        if x.op in ("poisson", "binomial"):
            found[x, x] = Chance(x, x.args[-1], {})
        elif x.op in ("lt", "le") and (solved := _solved(x)) and not is_kink(x, roots, order):
            draw, bound, below = solved
            found.setdefault((draw, bound), Chance(draw, bound, {})).tests[x] = below
    return list(found.values())


def _solved(test: Node) -> tuple[Node, Node, Node] | None:
    """A draw that the test is linear in, its value where the test turns, and the outcome below that."""
    distance = test.args[1] - test.args[0]
    for draw in walk([distance]):
        if draw.op in ("rand", "randn") and is_linear(distance, {draw}):
            slope, at_zero = derivative(distance, draw), substitute(distance, {draw: ZERO})
            if not is_const(slope, 0):
                return draw, at_zero * (-1 / slope), slope < 0
    return None


def is_kink(test: Node, roots: list[Node], order: list[Node]) -> bool:
    """Whether a comparison only picks between branches that meet where it turns, as in ``clip``."""
    users = (x for x in order if test in x.args)
    return test not in roots and all(x.op == "where" and _branches_meet(x) for x in users)


def _branches_meet(x: Node) -> bool:
    low, high = x.args[0].args
    for changes in ({low: high}, {high: low}):
        yes, no = substitute_all(x.args[1:], changes)
        if yes is no:
            return True
    return False
