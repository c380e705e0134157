"""Refractoriness as a real duration: the first part of a step is clamped, and the rest is free."""

from __future__ import annotations

from typing import NamedTuple

from ..analysis.crossings import crossing_fraction, later, onset
from ..ir.expr import ONE, ZERO, Node, apply, clip, is_random, loads, reads, substitute, where
from ..ir.program import Block, assign, length
from ..reading.description import Clock, Refractoriness, Update
from .within_step import WithinStep

# Brian2's own tolerance for a time that rounding has put just before a grid point.
_TOLERANCE = 1e-3


class Release(NamedTuple):
    #: The fraction of this step for which the neuron is still clamped.
    clamped: Node
    #: The new ``not_refractory``, and whether a spike may happen in this step.
    free: Node
    may_spike: Node


def brian2_release(state: Refractoriness, clock: Clock) -> Node:
    if state.rule.kind == "bool":
        return state.not_refractory | ~state.rule
    # Brian2's `timestep` of each, but without integers, which keep the loop from using vectors.
    since, period = (
        (x + _TOLERANCE * clock.dt) / clock.dt for x in (clock.t - state.lastspike, apply("wide", state.rule))
    )
    return since >= apply("floor", period)


def release(update: Update, within: WithinStep) -> Release:
    """As the state updater works it out."""
    state, clock = update.refractoriness, update.clock
    assert state is not None
    countdown = within.countdowns.get(update.group)
    if state.rule.kind == "bool":
        # Brian2 sees the condition end a step late, so the release is one step after the crossing.
        ended = onset(
            ~state.rule,
            within.plan.moving,
            lambda c: crossing_fraction(within.read_before(c.distance, clock), c.distance),
        )
        spike = clip(_steps_to_release(state, clock) if countdown is None else countdown, 0, 1)
        free = brian2_release(state, clock)
        return Release(
            where(state.not_refractory, 0.0, where(state.rule, 1.0, later(ended, spike))), free, free
        )
    # The end has the same bits in every step, so exactly one step holds it, and has its derivative.
    end, now = (state.lastspike + apply("wide", state.rule)) / clock.dt, clock.timestep
    if countdown is not None:
        end, now = countdown, ZERO
    may_spike, clamped = end < now + 1, where(end < now, 0.0, end - now)
    if (earlier := _a_step_ago(state.rule, update, within)) is not state.rule:
        # A period that changes while it lasts is a moving end, which the time has to catch up with.
        last_end = (state.lastspike + apply("wide", earlier)) / clock.dt
        clamped = crossing_fraction(now - last_end, now + 1 - end)
    return Release(where(may_spike, clamped, 1.0), end < now + (1 - _TOLERANCE), may_spike)


def _steps_to_release(state: Refractoriness, clock: Clock) -> Node:
    return state.lastspike / clock.dt + apply("wide", clamped_after_spike(state, clock)) - clock.timestep


def count_down(update: Update, countdown: Node) -> tuple[Block, Block]:
    """The block that starts a countdown, and the one that begins each step. Taking 1 off it is exact."""
    assert update.refractoriness is not None
    first = _steps_to_release(update.refractoriness, update.clock) + 1
    title, count = f"{update.group.tag}: count down to the release", length(update.group.size)
    return (
        Block(title, (assign(countdown, first),), count),
        Block(title, (assign(countdown, countdown - 1),), count, guard=update.clock.active),
    )


def _a_step_ago(rule: Node, update: Update, within: WithinStep) -> Node:
    """The refractory period as the state updater found it in the last step."""
    if is_random(rule):
        return rule
    own = [
        x for x in loads(rule) if x.data in within.start and within.plan.turn[x.data].clock is update.clock
    ]
    changes = {x: within.start[x.data][x.args[0]] for x in own}
    return substitute(rule, changes | {update.clock.timestep: update.clock.timestep - 1})


def release_at_threshold(update: Update, within: WithinStep) -> Release:
    found, state = release(update, within), update.refractoriness
    assert state is not None
    if (
        state.rule.kind != "bool"
        and not is_random(state.rule)
        and not reads(state.rule) & within.plan.mutable
    ):
        return found
    return Release(*(within.snapshot(update, part) for part in found))


def clamped_after_spike(state: Refractoriness | None, clock: Clock) -> Node:
    """For how many steps a spike clamps the neuron, as far as its own step can tell."""
    return ZERO if state is None else ONE if state.rule.kind == "bool" else state.rule / clock.dt
