"""Brian2's own threshold, with a derivative that knows of spikes that could appear or vanish.

The paper's gate φ(u) is open only while the distance u rises. Over one rise its charge sums to a term for
each end, so a neuron is visited once for each rise, and not in each step (docs/directions.md)::

    0 ┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄┄╱┄┄
              top ╱╲              ╱ top           δq = (φ(top) δtop - φ(low) δlow) / (1 + φ(top))
                ╱    ╲          ╱
          low ╱        ╲______╱ low               a near miss, and then a spike

δq is a `differential`: its value is 0, so the forward pass is Brian2's. The divisor stands for the reset, by
which a spike that is partly born takes from its own cause.
"""

from __future__ import annotations

from ..analysis.crossings import crossing_fraction
from ..analysis.delivery_plan import DeliveryPlan
from ..analysis.loops import excitable_variables
from ..ir.calculus import derivative, placeholder
from ..ir.expr import (
    IDX,
    TRUE,
    ZERO,
    Array,
    Node,
    Source,
    apply,
    cast,
    clip,
    differential,
    increment,
    maximum,
    minimum,
    node,
    reads,
    scalar,
    substitute,
    total,
    walk,
    where,
)
from ..ir.program import Block, Statement, Store, add_to, assign, length
from ..reading.description import Changes, Reset, Threshold
from .events import GRADED, SPIKED, Log

#: The paper's zone: a tenth of the way from reset to threshold.
DEFAULT_SHARE = 0.1
#: A smaller rise, as a share of that way, counts as part of the next. That keeps noise from making a peak of
#: every other step, so the derivative does not depend on dt.
_LEAST_RISE = 0.05
#: Every neuron is visited this often in a trial, or one that only creeps upwards would never be.
_VISITS = 8


class Rises:
    """The blocks of one event. ``shape`` is φ, as an expression in a placeholder."""

    def __init__(self, op: Threshold, log: Log, plan: DeliveryPlan, shape: Node) -> None:
        self.op, self.log, self.plan, self.shape = op, log, plan, shape
        crossing = plan.zones[op.event]
        self.distance = crossing.distance
        self.reach = scalar(f"{log.name}_width", "float", Source("width", (op.event,)))[0] / DEFAULT_SHARE
        #: The distance at the last test and at the one before, its lowest value, and the steps since that.
        self.last, self.before, self.low, self.age = (
            Array(f"{log.name}_{name}", "float", op.group.size)[IDX]
            for name in ("last", "before", "low", "age")
        )
        free = op.refractoriness.not_refractory if op.refractoriness else TRUE
        self.spiked = op.condition & free
        self.may_spike = substitute(op.condition, {crossing.test: node(crossing.wanted)}) & free
        resets = [reset for reset in plan.description.of_kind(Reset) if reset.event is op.event]
        self.reset: Changes = {x: new for reset in resets for x, new in reset.changes.items()}
        self.excitable = excitable_variables(op.event, plan)

    def setup(self) -> Block:
        stores = assign(self.last, self.distance), assign(self.low, self.distance)
        return Block(f"{self.log.name}: begin a rise", stores, length(self.op.group.size))

    def blocks(self) -> list[Statement]:
        return [self._follow(), self.log.collect(), self._visit()]

    def _follow(self) -> Block:
        clock, lower = self.op.clock, (self.last < self.low) | ~self.may_spike
        period = maximum(apply("floordiv", clock.end - clock.start, _VISITS), 1)
        due = apply("eq", apply("mod", clock.elapsed + 1, period), 0)
        peaked = (self.distance < self.last) & (self.last - self.low > _LEAST_RISE * self.reach)
        stores = (
            assign(self.log.flags[IDX], self.spiked | (self.may_spike & (peaked | due))),
            assign(self.low, where(lower, self.last, self.low)),
            assign(self.age, where(lower, 1.0, self.age + 1)),
            assign(self.before, self.last),
            assign(self.last, self.distance),
        )
        return Block(
            f"{self.log.name}: follow the distance", stores, length(self.op.group.size), guard=clock.active
        )

    def _visit(self) -> Block:
        op, records, spiked = self.op, self.log.records(self.op), self.spiked
        moment = crossing_fraction(self.before, self.last)
        born, span = self._charge(moment)
        changes = self._after_birth(born, span)
        # The next rise begins where the reset, real or not, leaves the neuron.
        landing = where(spiked, substitute(self.distance, self.reset), self.distance)
        landing = substitute(landing, {x: x + change for x, change in changes.items()})
        stores: list[Store] = [
            assign(records.kind, where(spiked, SPIKED, GRADED)),
            assign(records.charge, cast(spiked, "float") + born),
            assign(records.fraction, differential(moment, spiked)),
            assign(self.low, landing),
            assign(self.last, landing),
            assign(self.age, where(spiked, 0.0, self.age)),
            *(add_to(x, change) for x, change in changes.items()),
        ]
        if state := op.refractoriness:
            stores.append(assign(state.not_refractory, state.not_refractory & ~spiked))
            stores.append(assign(state.lastspike, where(spiked, op.clock.t, state.lastspike)))
        title = f"{self.log.name}: spikes and near misses"
        block = Block(title, tuple(stores), outer=(records.loop,), guard=op.clock.active)
        return block.substituted({IDX: records.neuron})

    def _charge(self, moment: Node) -> tuple[Node, Node]:
        """δq, and the change of the distance that is worth a whole spike."""
        before, last, span = self.before, self.last, self.reach
        top = where(~self.spiked & (last < before), before, last)
        at_top, at_low = (self._gate(distance) for distance in (top, self.low))
        if self.excitable:
            # An upswing magnifies δu as it does the slope. What it keeps is the shift of the spike in time,
            # and a shift by the length of the rise is worth a spike.
            span = maximum(self.reach, minimum(last - before, self._slope()) * self.age)
            share = where(self.spiked & (before < 0), 1 - clip(moment, 0, 1), 0.0)
            top = top + differential(before - last, share)
        weight = 1 / ((1 + at_top) * span)
        return differential(top, at_top * weight) + differential(self.low, -at_low * weight), span

    def _gate(self, distance: Node) -> Node:
        return substitute(self.shape, {placeholder(0): minimum(distance, 0) / self.reach})

    def _after_birth(self, born: Node, span: Node) -> Changes:
        """What the charge δq changes in its own neuron."""
        changes = {x: differential(born, jump(x, new)) for x, new in self.reset.items() if is_state(x)}
        if self.excitable:
            # Where no reset takes back the shift in time, it would be counted again at each later spike.
            left = span - (self.distance - substitute(self.distance, self.reset))
            slope = self._slope()
            steps = where(self.spiked & (slope > 0), clip(left / slope, 0, self.age), 0.0)
            for x in self.excitable:
                if increment(self.reset.get(x, x), x) is not None:
                    changes[x] = changes.get(x, ZERO) + differential(born, -steps * self._flow(x))
        return changes

    def _flow(self, x: Node) -> Node:
        """The change of a variable in a step, without its noise."""
        rate = self.plan.updates[self.op.group].rates[x]
        return substitute(rate, {y: ZERO for y in walk([rate]) if y.op == "noise"}) * self.op.clock.dt

    def _slope(self) -> Node:
        moving = [x for x in self.excitable if x.data in reads(self.distance)]
        return total(derivative(self.distance, x) * self._flow(x) for x in moving)


def is_state(x: Node) -> bool:
    """Whether a part of a spike can change it: whole numbers and the times of events cannot."""
    return x.kind == "float" and not x.data.wide


def jump(x: Node, new: Node) -> Node:
    step = increment(new, x)
    return new - x if step is None else step
