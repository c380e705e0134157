"""Where the gradient by a probability can be far from the slope of the mean loss.

It takes an event as the sum of its parts. That fails for what has no parts, and for a reader that is steep.
"""

from __future__ import annotations

from collections.abc import Iterator

from ..ir.activity import reached
from ..ir.expr import Array, dependents, increment, is_linear, reads
from ..reading.description import Code, Event, Operation, Pathway, Recording, Reset, Summed, Threshold
from ..reading.messages import label
from ..reading.probes import FirstSpike
from .delivery_plan import DeliveryPlan
from .loops import influences


def rough_estimates(plan: DeliveryPlan, surrogate: bool) -> Iterator[str]:
    """A warning for each."""
    for event in plan.random:
        assert isinstance(event.source, Threshold)
        yield from _without_parts(event.source, plan)
        yield from _steep_in_its_reset(event.source, plan)
    for op, event in [] if surrogate else thresholds_after_draws(plan)[:1]:
        yield (
            f"{op.where}: its random events drive {label(event.group.brian)}. The exact gradient by their "
            "probability leaves out the spikes that appear or vanish there, which can be all of the slope. "
            "Use direction='surrogate'."
        )


def thresholds_after_draws(plan: DeliveryPlan) -> list[tuple[Operation, Event]]:
    """Each operation whose probabilities are differentiated, with each gated event that it drives."""
    leads_to = influences(plan) if plan.chances else {}
    return [
        (op, event)
        for op in plan.chances
        for event, zone in plan.zones.items()
        if reached(_drawn(op, plan), leads_to) & reads(zone.distance)
    ]


def _drawn(op: Operation, plan: DeliveryPlan) -> set[Array]:
    if isinstance(op, Threshold):
        return {x.data for effect in _effects(op, plan) for x in effect.changes}
    if not isinstance(op, Code):
        return {op.target.data} if isinstance(op, Summed) else set()
    drawn = dependents(op.changes.values(), {x for chance in plan.chances[op] for x in chance.outcomes})
    return {x.data for x, new in op.changes.items() if new in drawn}


def _effects(op: Threshold, plan: DeliveryPlan) -> list[Pathway | Reset]:
    return [effect for effect in plan.description.of_kind(Pathway | Reset) if effect.event is op.event]


def _without_parts(op: Threshold, plan: DeliveryPlan) -> Iterator[str]:
    start = f"{op.where}: the gradient by the probability of this event"
    read = reads(*(x for other in plan.description.operations for x in other.expressions()))
    for effect in _effects(op, plan):
        kept = plan.kept_at_events(effect)
        if kept:
            yield f"{start} leaves out the event-driven variables of {effect.where}. Make them clock-driven."
        for x, new in effect.changes.items():
            stamp = increment(new, x) is None and any(new is clock.t for clock in plan.description.clocks)
            if x not in kept and x.data in read and (x.kind != "float" or stamp):
                name = x.data.source.subject[0].name
                yield f"{start} cannot follow '{name}', which is a time or no float. Use a trace that decays."
    if (state := op.refractoriness) and (state.rule.kind == "bool" or state.lastspike.data in read):
        yield f"{start} leaves out 'lastspike', and refractoriness by a condition. Use a trace or a duration."
    for other in plan.description.of_kind(Recording):
        if other.event is op.event and isinstance(other.probe, FirstSpike):
            yield f"{start} leaves out the time of the first one, which {other.where} reads. Use a count."


def _steep_in_its_reset(op: Threshold, plan: DeliveryPlan) -> Iterator[str]:
    reset = {x for effect in _effects(op, plan) if isinstance(effect, Reset) for x in effect.changes}
    for chance in plan.random[op.event]:
        own = reset & dependents([chance.parameter], reset)
        if own and (chance.draw.op != "rand" or not is_linear(chance.parameter, own)):
            yield (
                f"{op.where}: the probability is not linear in what the reset changes. If a reset lowers it "
                "many thousand times, the gradient can be twice the mean loss's slope or more. Compare it "
                "with wide differences, or use a fixed threshold and noise in the equation."
            )
