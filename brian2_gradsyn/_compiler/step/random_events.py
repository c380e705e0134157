"""Events that a draw sets off, such as a PoissonGroup's spikes, when their probability is differentiated.

They happen as in Brian2. The charge of each carries the derivative that `draws` gives, and so does that of a
sample of the neurons that had no event. To visit the synapses of all would cost a dense product in each step.
"""

from __future__ import annotations

from ..analysis.delivery_plan import DeliveryPlan
from ..ir.expr import (
    IDX,
    ONE,
    TRUE,
    ZERO,
    Node,
    cast,
    clip,
    differential,
    increment,
    maximum,
    substitute,
    where,
)
from ..ir.program import Block, Statement, Store, add_to, assign, length, write
from ..reading.description import Changes, Pathway, Reset, Threshold
from .draws import change_in_mean, unless_fixed
from .events import GRADED, SPIKED, Log, Records
from .pathways import Delivery

#: The sample holds this many neurons for each that has an event, and at least this share of them all.
_FOR_EACH_EVENT, _LEAST_SHARE = 4, 1 / 64


def random_threshold(op: Threshold, log: Log, plan: DeliveryPlan) -> list[Statement]:
    found, records, state = plan.random[op.event], log.records(op), op.refractoriness
    free = TRUE if state is None else state.not_refractory
    spiked, first = op.condition & free, found[0]
    share = clip(_FOR_EACH_EVENT * _probability(op, plan), _LEAST_SHARE, 1)
    # The streams of the model's own draws have positive numbers.
    sampled = Node.make("rand", first.draw.args[:3], "float", -first.draw.data) < share
    born = differential(change_in_mean(cast(spiked, "float"), found), where(spiked, 1.0, 1 / share))
    stores = []
    if state is not None:
        stores = [
            assign(free, free & ~spiked),
            assign(state.lastspike, where(spiked, op.clock.t, state.lastspike)),
        ]
        if state.rule.kind != "bool":
            # A spike keeps away those that would have come while the neuron is refractory.
            p = substitute(_probability(op, plan), _reset_of(op, plan))
            dead = maximum(state.rule / op.clock.dt - 1, 0)
            born += unless_fixed(differential(dead, where(spiked, -p, 0.0)))
            born = differential(born, 1 / (1 + p * dead))
    stores += [
        assign(records.kind, where(spiked, SPIKED, GRADED)),
        assign(records.charge, cast(spiked, "float") + born),
    ]
    flags, guard = (assign(log.flags[IDX], spiked | (free & sampled)),), op.clock.active
    visit = Block(
        f"{log.name}: events that are and could be", tuple(stores), outer=(records.loop,), guard=guard
    )
    return [
        Block(f"{log.name}: draw", flags, length(op.group.size), guard=guard),
        log.collect(),
        visit.substituted({IDX: records.neuron}),
    ]


def _probability(op: Threshold, plan: DeliveryPlan) -> Node:
    """That of an event in this step, if the condition has the form ``rand() < p``, or else 0."""
    first = plan.random[op.event][0]
    if first.draw.op != "rand":
        return ZERO
    happens = substitute(op.condition, first.tests)
    return clip(where(happens, first.parameter, 1 - first.parameter), 0, 1)


def _reset_of(op: Threshold, plan: DeliveryPlan) -> Changes:
    resets = [reset for reset in plan.description.of_kind(Reset) if reset.event is op.event]
    return {x: new for reset in resets for x, new in reset.changes.items()}


def random_reset(op: Reset, log: Log, plan: DeliveryPlan) -> list[Block]:
    records = log.records(op)
    return [
        Block(
            f"{op.group.tag}: {title}", tuple(stores), None, (records.loop,), test, op.clock.active
        ).substituted({IDX: records.neuron})
        for title, stores, test in _effects(op, records, plan)
    ]


def random_pathway(op: Pathway, log: Log, plan: DeliveryPlan) -> list[Block]:
    delivery = Delivery(op, log)
    return [delivery.block(*effect) for effect in _effects(op, delivery.records, plan)]


def beside_instant_writes(op: Pathway, log: Log, plan: DeliveryPlan) -> Block:
    """For a pathway with a trainable delay. Its graded writes follow the charge by themselves."""
    delivery = Delivery(op, log)
    more = _more(op, delivery.records, plan, delivery.share)
    stores = [add_to(x, more[x]) for x in plan.ungraded(op) | plan.instant(op) if x in more]
    return delivery.block("events that could be", stores, TRUE)


def _effects(
    op: Pathway | Reset, records: Records, plan: DeliveryPlan
) -> list[tuple[str, list[Store], Node]]:
    more = _more(op, records, plan, ONE)
    real = [write(x, new + more[x] if x in more else new) for x, new in op.changes.items()]
    possible = [add_to(x, change) for x, change in more.items()]
    return [("events", real, records.spiked), ("events that could be", possible, ~records.spiked)]


def _more(op: Pathway | Reset, records: Records, plan: DeliveryPlan, share: Node) -> Changes:
    """What a little more of an event adds to each variable."""
    found = {}
    for x, new in op.changes.items():
        if x.kind == "float" and x not in plan.kept_at_events(op):
            step = increment(new, x)
            found[x] = differential(records.charge, share * (new - x if step is None else step))
    return found
