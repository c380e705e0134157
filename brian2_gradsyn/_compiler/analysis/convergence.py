"""Where the gradient is exact for the step, but does not converge to the continuous model's.

Graded charge that is sent within one step is spread over two steps by the spike's fraction θ. Only a
linear reader is then right at every θ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ..ir.expr import reads
from ..reading.description import Event, Pathway
from ..reading.messages import label
from .delivery_plan import DeliveryPlan
from .nonlinear_reads import NonlinearReads

_ERROR = "adds an error to the gradient that does not shrink with dt"


def lasting_errors(nonlinear: NonlinearReads, width: Callable[[Event], float]) -> Iterator[str]:
    """The warnings that apply when the zones have these widths."""
    for reader in list(nonlinear.indirect)[:1]:
        yield (
            f"{reader}, which is worked out from its own past and a variable that jumps at a spike. "
            f"This {_ERROR}. Read it through one more filter."
        )
    for event, cause in crossed_at_once(nonlinear, width).items():
        yield f"{cause}. This {_ERROR}. Give {label(event.group.brian)} an active zone of width 0."


def needs_sharp_step(nonlinear: NonlinearReads, width: Callable[[Event], float]) -> bool:
    """Whether this step lacks what a reader needs at these widths."""
    lacking = nonlinear.two_sided_at_width_0 - nonlinear.plan.two_sided
    return bool(lacking) and any(width(event) == 0 for event in nonlinear.graded)


def crossed_at_once(nonlinear: NonlinearReads, width: Callable[[Event], float]) -> dict[Event, str]:
    """The events whose zone a jump can cross, though what they send must be spread over several steps."""
    plan, found = nonlinear.plan, {}
    for event in plan.zones:
        if (
            event in plan.crossed_by_jump
            and width(event) > 0
            and (instant := _instant_inputs(event, plan, width))
        ):
            effects = [f"{reader}, which that charge moves" for reader in nonlinear.graded.get(event, ())]
            effects += [
                f"{op.where} hands that charge on as a graded jump"
                for op in plan.timed
                if op.event is event and any(x.data in plan.tracked for x in plan.graded[op])
            ]
            if effects:
                abrupt = (
                    f"{instant[0].where} can take {label(event.group.brian)} through its active zone at once"
                )
                found[event] = f"{abrupt}, and {effects[0]}"
    return found


def _instant_inputs(event: Event, plan: DeliveryPlan, width: Callable[[Event], float]) -> list[Pathway]:
    """The pathways that make the event's distance jump between grid points."""
    read, found = reads(plan.zones[event].distance), []
    for op in plan.timed:
        graded = op.event in plan.zones and width(op.event) > 0
        if any(x.data in read for x in (plan.ungraded(op) if graded else op.changes)):
            found.append(op)
    return found
