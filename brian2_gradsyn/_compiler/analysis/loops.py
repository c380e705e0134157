"""The loops by which a neuron's activity comes back to it: within its equations, and through synapses."""

from __future__ import annotations

from collections import defaultdict

from ..ir.activity import reached
from ..ir.expr import Array, Node, is_linear, loads, reads
from ..reading.description import Changes, Code, Pathway, Reset, Summed, Update
from .delivery_plan import DeliveryPlan


def excitable_variables(rates: Changes, voltage: Node) -> list[Node]:
    """The variables with which a neuron makes its own upswing, or none if its flow is linear in them.

    They are those that both drive the ``voltage`` and follow it: v, m, h and n in Hodgkin and Huxley's model,
    but no synaptic conductance.
    """
    follows: dict[Array, set[Array]] = {x.data: reads(rate) for x, rate in rates.items()}
    read = {x.data for x in loads(voltage) if x in rates}
    driving = reached(read, follows)
    own = [x for x in rates if x.data in driving and reached([x.data], follows) & read]
    return [] if all(is_linear(rates[x], own) for x in own) else own


def spiking_by_flow(plan: DeliveryPlan) -> list[Update]:
    """The groups whose equations may shape a whole spike, with no reset to cut it short."""
    reset = {x for op in plan.description.of_kind(Reset) for x in op.changes}
    found = []
    for update in plan.updates.values():
        rates = plan.rates(update.group)
        loops = (excitable_variables(rates, x) for x in rates)
        found += [update] if any(len(own) > 1 and reset.isdisjoint(own) for own in loops) else []
    return found


def influences(plan: DeliveryPlan, through_spikes: bool = True) -> dict[Array, set[Array]]:
    """The arrays that each one changes directly."""
    leads_to: dict[Array, set[Array]] = defaultdict(set)
    for op in plan.description.of_kind(Code | Summed):
        values = {op.target: op.value} if isinstance(op, Summed) else op.changes
        at_spikes = through_spikes and isinstance(op, Pathway | Reset) and op.event in plan.zones
        cause = [plan.zones[op.event].distance] if at_spikes else []
        for x, value in values.items():
            for array in reads(value, *cause):
                leads_to[array].add(x.data)
    return leads_to


def recurrent_writes(plan: DeliveryPlan) -> set[tuple[Pathway, Array]]:
    """Each pathway and variable through which a spike can bring about more spikes of its own group."""
    leads_to = influences(plan)
    return {
        (op, x.data)
        for op in plan.description.of_kind(Pathway)
        for x in op.changes
        if op.event in plan.zones and reached([x.data], leads_to) & reads(plan.zones[op.event].distance)
    }
