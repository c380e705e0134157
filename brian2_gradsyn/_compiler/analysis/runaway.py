"""Find loops of graded jumps without delay that are strong enough for their charge to run away.

Inside its zone, a neuron sends 1/Δ of charge for each unit that it rises. If a loop of jumps returns more
charge than it was given, that charge grows at each step, and the gradient has no limit as dt shrinks.
Inhibition counts as much as excitation: it overshoots, since it arrives one step late.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Set
from typing import NamedTuple, Protocol

import numpy as np

from ..ir.evaluate import can_evaluate
from ..ir.expr import IDX, Array, Node, loads, reads, substitute, total
from ..ir.program import length
from ..reading.description import Event, Pathway
from ..reading.messages import label
from .delivery_plan import DeliveryPlan

# A loop whose gain is still undecided after this many jumps is close enough to 1 to warn of.
_MOST_JUMPS = 100
_ANY_GAIN = 1e6


class Values(Protocol):
    """The numbers of a call, which only the runtime has."""

    @property
    def width(self) -> Callable[[Event], float]: ...
    def count(self, size: int | Array) -> int: ...
    def in_each_trial(self, value: Node, count: Node) -> Iterator[np.ndarray]: ...


class Link(NamedTuple):
    """A pathway that moves the distance of neurons to an event: which ones, and how far."""

    op: Pathway
    event: Event
    target: Node
    rise: Node
    #: The sum of the increments that make up the rise.
    steps: Node


def runaways(plan: DeliveryPlan, values: Values) -> Iterator[str]:
    if groups := dict.fromkeys(label(event.group.brian) for event in running_away(plan, values)):
        yield (
            f"Neurons of {' and '.join(groups)} send each other jumps without delay, which can add up to "
            "more than the active zone. If they are in their zones together, graded charge runs away. This "
            "adds an error to the gradient that does not shrink with dt. Use an active zone of width 0, or "
            "a delay."
        )


def running_away(plan: DeliveryPlan, values: Values, growing: Set[Array] = frozenset()) -> list[Event]:
    """The events in such loops. A jump that reads one of the ``growing`` arrays may come to have any size."""
    links = _in_loops(list(_links(plan, values)))
    if not links:
        return []
    edges = [_edges(link, values, growing) for link in links]
    # This falls below 1 everywhere if, and only if, the spectral radius of the gains is below 1.
    charge = {link.event: np.ones(values.count(link.event.group.size)) for link in links}
    for _ in range(_MOST_JUMPS):
        returned = {event: np.zeros_like(sent) for event, sent in charge.items()}
        for link, (source, target, gain) in zip(links, edges, strict=True):
            sent = gain * charge[link.op.event][source]
            returned[link.event] += np.bincount(target, sent, len(returned[link.event]))
        if all((returned[event] >= sent).all() for event, sent in charge.items()):
            break
        charge = {event: np.minimum(sent, returned[event]) for event, sent in charge.items()}
        if all(sent.max() < 1 for sent in charge.values()):
            break
    return [event for event, sent in charge.items() if sent.max() >= 1]


def _links(plan: DeliveryPlan, values: Values) -> Iterator[Link]:
    graded = [event for event in plan.zones if values.width(event) > 0]
    for op in plan.timed:
        if op.event not in graded or not np.any(_undelayed(op)):
            continue
        for event in graded:
            distance = plan.zones[event].distance
            steps = {x: step for x, step in plan.graded[op].items() if x.data[IDX] in loads(distance)}
            for target in dict.fromkeys(x.args[0] for x in steps):
                before = substitute(distance, {IDX: target})
                rise = substitute(before, {x: x + step for x, step in steps.items()}) - before
                if can_evaluate(rise):
                    yield Link(op, event, target, rise, total(steps.values()))


def _undelayed(op: Pathway) -> np.ndarray:
    """For each synapse, or for all at once."""
    tables = op.ends.wiring.tables
    return tables.get("whole", tables["lags"][-1:]) == 0


def _in_loops(links: list[Link]) -> list[Link]:
    """Spare a network of layers all work on its synapses."""
    senders, receivers = {link.op.event for link in links}, {link.event for link in links}
    kept = [link for link in links if link.op.event in receivers and link.event in senders]
    return links if len(kept) == len(links) else _in_loops(kept)


def _edges(link: Link, values: Values, growing: Set[Array]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two neurons of each synapse without delay, and the size of its jump in widths of the zone."""
    count = length(link.op.group.size)
    source, target = (next(values.in_each_trial(end, count)) for end in (link.op.ends.own, link.target))
    rise = np.zeros(values.count(link.op.group.size))
    if reads(link.steps) & growing:
        rise += _ANY_GAIN * values.width(link.event)
    for of_trial in values.in_each_trial(link.rise, count):
        rise = np.fmax(rise, np.abs(of_trial))
    source, target, rise = np.broadcast_arrays(source, target, rise)
    used = (rise > 0) & _undelayed(link.op)
    return source[used], target[used], rise[used] / values.width(link.event)
