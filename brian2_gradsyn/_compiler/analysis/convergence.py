"""Where the gradient is exact for the step, but does not converge to the continuous model's.

Graded charge that is sent within one step is spread over two steps by the spike's fraction θ. Only a
linear reader is then right at every θ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ..ir.expr import reads
from ..reading.description import Event, Pathway, label
from .delivery_plan import DeliveryPlan
from .nonlinear_reads import NonlinearReads

_ERROR = "adds an error to the gradient that does not shrink with dt"


def lasting_errors(nonlinear: NonlinearReads, width: Callable[[Event], float]) -> Iterator[str]:
    """The warnings that apply when the zones have these widths."""
    plan = nonlinear.plan
    for reader in list(nonlinear.indirect)[:1]:
        yield (
            f"{reader}, which is worked out from a variable that jumps at a spike. This {_ERROR}. "
            "Read it through one more filter."
        )
    for event in plan.zones:
        group, instant = label(event.group.brian), _instant_inputs(event, plan, width)
        abrupt = f"{instant[0].where} can take {group} through its active zone at once" if instant else ""
        for reader in list(nonlinear.graded.get(event, ()))[:1]:
            cause = f"{reader}, which jumps at each spike of {group}."
            if abrupt:
                yield f"{cause} Since {abrupt}, this {_ERROR}. Read it through one more filter."
            elif width(event) == 0:
                yield (
                    f"{cause} With an active zone of width 0 this {_ERROR}. "
                    "Use a zone that takes a few steps to cross."
                )
        onward = [op for op in plan.timed if op.event is event and plan.instant(op)]
        if abrupt and onward and width(event) > 0:
            yield (
                f"{abrupt}, and {onward[0].where} hands that charge on as a graded jump. This {_ERROR}. "
                f"Give {group} an active zone of width 0."
            )


def _instant_inputs(event: Event, plan: DeliveryPlan, width: Callable[[Event], float]) -> list[Pathway]:
    """The pathways that make the event's distance jump between grid points."""
    read, found = reads(plan.zones[event].distance), []
    for op in plan.timed:
        graded = op.event in plan.zones and width(op.event) > 0
        if any(x.data in read for x in (plan.ungraded(op) if graded else op.changes)):
            found.append(op)
    return found
