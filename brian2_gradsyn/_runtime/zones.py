"""The width of each event's active zone: the user's, or one that suits the group."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from brian2 import DimensionMismatchError, Group, get_dimensions, have_same_dimensions

from .._compiler.analysis.convergence import crossed_at_once
from .._compiler.analysis.delivery_plan import DeliveryPlan
from .._compiler.analysis.runaway import running_away
from .._compiler.ir.evaluate import can_evaluate, evaluate
from .._compiler.ir.expr import IDX, Array, Node, loads, substitute
from .._compiler.reading.description import Changes, Event, Reset, Threshold
from .._compiler.reading.messages import label
from .._compiler.reading.symbols import whole
from .._compiler.step.build import Step
from .._compiler.step.surrogate import DEFAULT_SHARE
from .values import Values


def zone_dimensions(event: Event, plan: DeliveryPlan) -> Any:
    assert isinstance(event.source, Threshold)
    return event.source.dimensions.get(plan.zones[event].test, get_dimensions(1))


def given_widths(active_zone: Any, plan: DeliveryPlan) -> dict[Event, float]:
    """Check the attribute ``active_zone``, and return the widths that it sets."""
    groups = {group.brian.id: group.brian for group in plan.description.groups}
    if isinstance(active_zone, Mapping):
        for key in active_zone:
            if not isinstance(key, Group) or whole(key) is not key or key.id not in groups:
                name = label(key) if isinstance(key, Group) else repr(key)
                raise ValueError(
                    f"active_zone has a width for {name}, which is not a whole group of the network."
                )
        given = {key.id: width for key, width in active_zone.items() if width is not None}
    else:
        given = {} if active_zone is None else dict.fromkeys(groups, active_zone)
    widths: dict[Event, float] = {}
    for key, width in given.items():
        if isinstance(width, str) or np.shape(width) != () or not 0 <= float(width) < np.inf:
            raise ValueError(
                f"A width in active_zone is one finite number that is not negative, but {width!r} was given."
            )
        events = [event for event in plan.zones if event.group.brian.id == key]
        fitting = [
            e for e in events if float(width) == 0 or have_same_dimensions(zone_dimensions(e, plan), width)
        ]
        if events and not fitting:
            raise DimensionMismatchError(
                f"active_zone is {width}, but must have the units of the threshold of {label(groups[key])}. "
                "Groups with different units take a dictionary {group: width}",
                get_dimensions(width),
                zone_dimensions(events[0], plan),
            )
        widths |= dict.fromkeys(fitting, float(width))
    return widths


def default_width(event: Event, plan: DeliveryPlan, values: Callable[[Array], np.ndarray]) -> float:
    """From where the reset leaves the neurons, or else from where they are now."""
    distance, size = plan.zones[event].distance, event.group.size
    assert isinstance(size, int)
    resets = [op.changes for op in plan.description.of_kind(Reset) if op.event is event]
    after = [substitute(distance, changes) for changes in resets]
    # A reset that subtracts is measured from the threshold, wherever the neurons are now.
    drops = [
        x - distance
        for x, changes in zip(after, resets, strict=True)
        if x is not distance and _subtracts(changes, distance)
    ]
    for candidate in [*drops, *(x for x in after if x is not distance), distance]:
        if can_evaluate(candidate):
            gap = -np.broadcast_to(evaluate(candidate, values, {IDX: np.arange(size)}), size)
            gap = np.abs(gap) if candidate is distance else gap
            if (usable := gap[np.isfinite(gap) & (gap > 0)]).size:
                return DEFAULT_SHARE * float(np.median(usable))
    return 0.0


def steered_widths(step: Step, values: Values, free: Collection[Event]) -> dict[Event, float]:
    """The widths that ``values`` has, but 0 for those ``free`` events whose gradient would not converge.

    Jumps that are trained count as large, so that the result does not change as training goes on.
    """
    plan, widths = step.plan, {event: values.width(event) for event in step.plan.zones}
    if not (free and plan.crossed_by_jump):
        return widths
    values = replace(values, width=widths.__getitem__)
    closing = running_away(plan, values, plan.description.trainable.keys())
    while True:
        widths |= {event: 0.0 for event in closing if event in free}
        # A group without a zone sends its jumps at once, which may cross the next group's zone.
        closing = [e for e in crossed_at_once(step.blending.nonlinear, values.width) if e in free]
        if not closing:
            return widths


def _subtracts(changes: Changes, distance: Node) -> bool:
    return all(x in loads(new) for x, new in changes.items() if x in loads(distance))
