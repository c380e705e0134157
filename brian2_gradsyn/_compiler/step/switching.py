"""A step in which a switch turns takes each side for its share of the time (docs/method.md, "Switches")."""

from __future__ import annotations

from dataclasses import replace

from ..analysis.delivery_plan import DeliveryPlan
from ..ir.expr import FALSE, ZERO, Node, apply, differential, loads, reads, substitute, substitute_all, where
from ..ir.program import Block
from ..reading.description import Changes, Reset, Threshold, Update


def corrections(op: Update, new: Changes, tests: list[Node], plan: DeliveryPlan) -> Changes:
    """What each variable's ``new`` value lacks, since it takes the tests as they are at the step's start."""
    by_flow = [test for test in tests if reads(test) & plan.flowing]
    first = _in_turn(op, new, by_flow, plan)
    # A switch by the clock can end the sliding along another, so it must see that.
    moved = {x: value + first[x] if x in first else value for x, value in new.items()}
    second = _in_turn(op, moved, [test for test in tests if test not in by_flow], plan)
    return {x: first.get(x, ZERO) + second.get(x, ZERO) for x in first | second}


def _in_turn(op: Update, new: Changes, tests: list[Node], plan: DeliveryPlan) -> Changes:
    """Tests that turn within one step do so in the order of their moments, and together on a tie."""
    ends = {test: _at_end(test, op, new) for test in tests}
    turns = {test: where(test, ~end, end) & ~_is_reset(op, test, new, plan) for test, end in ends.items()}
    # The share of the step that is left when each turns.
    left = {test: _distance(end) / (_distance(end) - _distance(test)) for test, end in ends.items()}
    found: Changes = {}
    for k, test in enumerate(tests):
        others = [x for x in tests if x is not test]
        earlier = {x: where(turns[x] & (left[x] > left[test]), ~x, x) for x in others}
        so_far = {x: where(turns[x] & (left[x] >= left[test]), ~x, x) for x in others} | {test: ~test}
        before, after = (
            dict(zip(new, substitute_all(new.values(), x), strict=True)) for x in (earlier, so_far)
        )
        counts = turns[test]
        for x in tests[:k]:
            counts &= ~(turns[x] & apply("eq", left[x], left[test]))
        # If each side leads to the other, the state slides along the switch, with the mix that holds it.
        b, turned = _distance(ends[test]), _distance(_at_end(test, op, after))
        share = where((b + left[test] * (turned - b)) * b < 0, b / (b - turned), left[test])
        for x in new:
            if x.kind == "float" and after[x] is not before[x]:
                found[x] = where(counts, share * (after[x] - before[x]), 0.0) + found.get(x, ZERO)
    return found


def _distance(test: Node) -> Node:
    return test.args[1] - test.args[0]


def _at_end(test: Node, op: Update, new: Changes) -> Node:
    """With the very bits of the next step's time. A table keeps its row, since it does not flow."""
    rows = {x: x for x in loads(test) if x.kind == "float" and x not in new}
    return substitute(test, rows | new | {op.clock.timestep: op.clock.timestep + 1})


def _is_reset(op: Update, test: Node, new: Changes, plan: DeliveryPlan) -> Node:
    """Whether this step ends in a reset of what the test reads. A switch at the threshold never turns."""
    found = FALSE
    for reset in plan.description.of_kind(Reset):
        source, changed = reset.event.source, {x.data for x in reset.changes}
        if reset.group is op.group and reset.event in plan.zones and changed & reads(test):
            assert isinstance(source, Threshold)
            found |= substitute(source.condition, new)
    return found


def with_moving_switches(block: Block, op: Update, tests: list[Node], plan: DeliveryPlan) -> Block:
    """Brian2's own state update, with the derivative of the corrections and without their values."""
    more = corrections(op, {s.target: s.value for s in block.stores}, tests, plan)
    stores = (
        s._replace(value=s.value + differential(more[s.target], 1)) if s.target in more else s
        for s in block.stores
    )
    return replace(block, stores=tuple(stores))
