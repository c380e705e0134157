"""Find where a derivative would be lost on its way through a model, and refuse or warn."""

from __future__ import annotations

from collections.abc import Iterator

from ..ir.calculus import smooth_loads
from ..ir.expr import COMPARISONS, Array, Node, dependents, is_random, reads, walk
from ..reading.description import Code, Operation, Pathway, Reset, Threshold, Update
from ..reading.messages import refusal
from .chances import is_kink
from .crossings import crossings
from .delivery_plan import DeliveryPlan
from .flow_switches import located_switches
from .switches import unmoved_switches

_STAIRS = ("int", "floor", "ceil", "floordiv", "mod")
_OR_IN_EQUATIONS = " With method='euler', a comparison of the group's own smooth variables needs neither."
_PLAIN_DRAW = "Write it as rand() < p, outside the equations and apart from any threshold on the state"


def check_lost_derivatives(plan: DeliveryPlan, varied: set[Array]) -> list[str]:
    """Raise for what has no gradient, and return a warning for each part of one that is missing."""
    found = [message for op in plan.description.operations for message in _check(op, plan, varied)]
    _check_trainables_matter(plan)
    found += unmoved_switches(plan)
    for op in plan.timed:
        clocks = {plan.turn[x.data].clock for x in op.changes if x.data in plan.turn and x.data in varied}
        if op.event in plan.zones and clocks - {op.clock}:
            found.append(
                f"{op.where} writes to a group with another dt. The gradient through its spike times is "
                "right only on average. Give both groups the same dt."
            )
    return list(dict.fromkeys(found))


def _roots(op: Operation) -> list[Node]:
    """What the user wrote, where the operation holds something derived from it."""
    if isinstance(op, Update):
        return [*op.rates.values(), *([op.refractoriness.rule] if op.refractoriness else [])]
    return op.expressions()


def _located(op: Operation, plan: DeliveryPlan) -> list[Node]:
    """The comparisons whose time of crossing is differentiated."""
    conditions = [op.condition] if isinstance(op, Threshold) else []
    conditions += [op.refractoriness.rule] if isinstance(op, Update) and op.refractoriness else []
    switches = located_switches(plan).get(op, []) if isinstance(op, Update) else []
    return [*switches, *(c.test for condition in conditions for c in crossings(condition, plan.moving))]


def _breaks(op: Operation, plan: DeliveryPlan) -> Iterator[Node]:
    """The nodes at which a value can jump when their arguments move."""
    order, located = walk(_roots(op)), _located(op, plan)
    for x in order:
        if x.op in COMPARISONS and x not in located:
            if not is_kink(x, _roots(op), order):
                yield x
        elif x.op in (*_STAIRS, "poisson", "binomial") or _is_sign(x) or _lacks_derivative(x):
            yield x


def _lacks_derivative(x: Node) -> bool:
    return x.op == "call" and x.data.partials is None


def _is_sign(x: Node) -> bool:
    """Whether it is a quotient such as w*x/abs(x) or sqrt(x**2)/x."""
    return x.op == "div" and (_is_size_of(*x.args) or _is_size_of(*x.args[::-1]))


def _is_size_of(size: Node, value: Node) -> bool:
    of_square = size.op == "sqrt" and size.args[0].op == "mul" and len(set(size.args[0].args)) == 1
    if not (of_square or size.op == "abs"):
        return False
    inner = size.args[0].args[0] if of_square else size.args[0]
    return inner is value or (value.op in ("mul", "neg") and inner in value.args)


def _check(op: Operation, plan: DeliveryPlan, varied: set[Array]) -> Iterator[str]:
    trainable, times = (
        plan.description.trainable,
        {clock.timestep.data for clock in plan.description.clocks},
    )
    outcomes = {x for chance in plan.chances.get(op, ()) for x in chance.outcomes}
    for x in _breaks(op, plan):
        if x in outcomes and not _kept_whole(x, op, plan):
            continue
        moving = [y.data for y in smooth_loads(*x.args) if y.data in varied]
        fixed = [trainable[array] for array in moving if array in trainable and array not in plan.mutable]
        random = x.op in ("poisson", "binomial") or (x.op in COMPARISONS and is_random(x))
        if moving and x.op == "call":
            remedy = "Give it one with @with_derivative, or a SymPy expression (sympy_func)"
            raise refusal(op.where, f"the function '{x.data.name}' has no derivative", remedy)
        remedy = "Keep the outcome in a float" if x in outcomes else _PLAIN_DRAW
        if random and fixed:
            problem = f"{fixed[0]} sets a probability, but this draw has no gradient by it"
            raise refusal(op.where, problem, remedy)
        if moving and random:
            yield (
                f"{op.where}: the probability of a random event depends on what is trained. "
                f"The gradient is that of the draw, and leaves this dependence out. {remedy}."
            )
        elif moving and not isinstance(op, Pathway | Reset) and reads(x) & (plan.mutable | times):
            yield (
                f"{op.where} switches abruptly at a time that depends on what is trained, and the gradient "
                "leaves out the movement of that time. Write the switch as a steep sigmoid, or as an event."
                + _OR_IN_EQUATIONS
                * isinstance(op, Update)
            )


def _kept_whole(outcome: Node, op: Operation, plan: DeliveryPlan) -> bool:
    """Whether a draw's outcome ends in an integer or a boolean that matters, and that has no derivative."""
    if not isinstance(op, Code):
        return False
    drawn = dependents(op.changes.values(), {outcome})
    whole = {x.data for x, new in op.changes.items() if new in drawn and x.kind != "float"}
    return bool(whole & reads(*(x for other in plan.description.operations for x in other.expressions())))


def _check_trainables_matter(plan: DeliveryPlan) -> None:
    """Refuse a constant that the model reads only through steps, since its gradient would be 0."""
    operations = plan.description.operations
    roots = [
        x for op in operations for x in [*op.expressions(), *(a for t in _located(op, plan) for a in t.args)]
    ]
    roots += [chance.parameter for found in plan.chances.values() for chance in found]
    smooth = {x.data for x in smooth_loads(*roots)} | plan.mutable
    for op in operations:
        for array in reads(*op.expressions()) - smooth:
            if name := plan.description.trainable.get(array):
                problem = f"{name} is read only through a comparison, a rounding or an index"
                raise refusal(
                    op.where,
                    problem,
                    f"Those have no derivative: use a smooth function, or do not train {name}",
                )
