"""The derivative of the mean loss by the probability of a draw (docs/method.md, "Random events").

One more event changes the loss by L(1) - L(0). The trapezoid rule takes (L'(0) + L'(1))/2 for that, and the
adjoint of a trial has one of the two: L'(1) where the event came, and L'(0) where it did not. So each outcome
stands for its half, divided by its own probability::

    δx = δp · (x₁ - x₀) / (2p  if the event came, else  2(1 - p))

δx is a `differential`, so no value and no random number of the forward pass changes.
"""

from __future__ import annotations

import math
from collections.abc import Container
from dataclasses import replace

from ..analysis.chances import Chance, chances
from ..ir.expr import (
    ZERO,
    Node,
    apply,
    cast,
    differential,
    substitute,
    total,
    where,
)
from ..ir.program import Block, Store, setting
from ..passes.strip import without_differentials


def with_chances(block: Block, streams: Container[int]) -> Block:
    """Let each float that a block stores follow the probabilities of the draws from these streams."""

    def followed(store: Store) -> Store:
        if store.value.kind != "float":
            return store
        value = without_differentials([store.value])[0]
        found = [chance for chance in chances([value]) if chance.draw.data in streams]
        return store._replace(value=store.value + change_in_mean(value, found))

    return replace(block, stores=tuple(map(followed, block.stores)))


def change_in_mean(value: Node, found: list[Chance]) -> Node:
    slopes = ((c.parameter, (_by_bound if c.tests else _by_count)(value, c)) for c in found)
    return unless_fixed(total(differential(parameter, slope) for parameter, slope in slopes))


def unless_fixed(change: Node) -> Node:
    """A call that sets ``fixed_draws`` gets the derivative of its own draw, which differences can check."""
    return differential(change, 1 - setting("fixed_draws"))


def _by_bound(value: Node, chance: Chance) -> Node:
    draw, bound = chance.draw, chance.parameter
    below = substitute(value, chance.tests | {draw: bound})
    above = substitute(value, {test: ~outcome for test, outcome in chance.tests.items()} | {draw: bound})
    if draw.op == "randn":
        weight = apply("exp", -0.5 * bound * bound) / math.sqrt(math.tau)
    else:
        weight = _half(bound, 1) / where(draw < bound, bound, 1 - bound)
    return where(weight > 0, weight * (below - above), 0.0)


def _by_count(value: Node, chance: Chance) -> Node:
    """The same for each of the events that make up a count, and for each that could join them."""
    count, p = chance.draw, chance.parameter
    if count.op == "poisson":
        half, room = _half(p, math.inf), cast(1, "float")
    else:
        half, room = _half(p, 1), where(count < count.args[-2], (count.args[-2] - count) / (1 - p), 0.0)
    more, fewer = (substitute(value, {count: count + k}) for k in (1, -1))
    joining = where(room > 0, room * (more - value), ZERO)
    return half * (joining + where(count > 0, count / p * (value - fewer), 0.0))


def _half(p: Node, most: float) -> Node:
    """At either end of its range a draw has one outcome, which stands for both. Beyond, nothing changes."""
    return where((p > 0) & (p < most), 0.5, where((p >= 0) & (p <= most), 1.0, 0.0))
