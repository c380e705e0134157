"""The abrupt switches in a group's equations, such as ``int(v > 0)``, whose moment the step can find."""

from __future__ import annotations

from ..ir.calculus import smooth_loads
from ..ir.expr import COMPARISONS, IDX, Array, Node, dependents, is_random, loads, reads, walk
from ..reading.description import Pathway, Regular, Reset, Summed, Update
from .chances import is_kink
from .delivery_plan import DeliveryPlan
from .dependence import dependent


def located_switches(plan: DeliveryPlan) -> dict[Update, list[Node]]:
    """The comparisons that depend on what is trained, and that only their own group's flow takes past 0."""
    found = {op: tests for op in plan.updates.values() if plan.moving and (tests := _tests(op.rates))}
    arrays = dependent(plan.description)[0] if found else set()
    return {
        op: [x for x in tests if _is_located(x, op, plan, arrays)]
        for op, tests in found.items()
        # A method with stages tests other states than the one at the start of the step.
        if set(_tests(op.changes)) == set(tests)
    }


def _tests(values: dict[Node, Node]) -> list[Node]:
    roots = list(values.values())
    order = walk(roots, set(loads(*roots)))
    return [x for x in order if x.op in ("lt", "le") and not is_kink(x, roots, order)]


def _is_located(test: Node, op: Update, plan: DeliveryPlan, arrays: set[Array]) -> bool:
    read = smooth_loads(*test.args)
    parts = walk(test.args, set(loads(test)))
    continuous = not any(x.op in (*COMPARISONS, "int", "floor", "ceil", "floordiv", "mod") for x in parts)
    by_others = {x.data for other in plan.description.of_kind(Regular | Summed) for x in other.targets()}
    by_others |= {
        x.data for other in plan.description.of_kind(Pathway | Reset) for x in plan.graded.get(other, ())
    }
    own = all(x in op.rates or x.data not in plan.flowing for x in read)
    if not (continuous and own and any(x.data in arrays for x in read)) or reads(test) & by_others:
        return False
    # One of constants and tables alone has no moment that could move.
    moves = op.clock.timestep in parts or any(x.data in plan.mutable for x in read)
    return moves and not is_random(test) and not _bends_a_spike(test, op, plan)


def _bends_a_spike(test: Node, op: Update, plan: DeliveryPlan) -> bool:
    """Whether it changes the slope at a threshold that may be its own level, and that no reset follows."""
    switched = dependents(op.rates.values(), {test})
    bent = {x.data for x, rate in op.rates.items() if rate in switched} & reads(test)
    for reset in plan.description.of_kind(Reset):
        if reset.group is op.group and reset.event in plan.zones:
            unreset = {array for array in bent if array[IDX] not in reset.changes}
            if unreset & reads(plan.zones[reset.event].distance):
                return True
    return False
