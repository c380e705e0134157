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

import math

from ..analysis.crossings import crossing_fraction
from ..analysis.delivery_plan import DeliveryPlan
from ..analysis.loops import excitable_variables
from ..ir.calculus import derivative, placeholder
from ..ir.expr import (
    IDX,
    ONE,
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
from ..reading.messages import refusal
from .events import GRADED, SPIKED, Log

#: The paper's zone: a tenth of the way from reset to threshold.
DEFAULT_SHARE = 0.1
#: A smaller rise, as a share of that way, counts as part of the next. That keeps noise from making a peak of
#: every other step, so the derivative does not depend on dt.
_LEAST_RISE = 0.05
#: Every neuron is visited this often in a trial, or one that only creeps upwards would never be.
_VISITS = 6
#: Near the point of no return, a change by this share of the way is worth a spike at most.
_KNEE = 0.15
#: The distance at the last test and at the one before; its least value since the last visit, and the steps
#: since then; the same two since the last spike.
_STATE = "last", "before", "low", "since_low", "lowest", "since_lowest"


class Rises:
    """The blocks of one event. ``shape`` is φ, as an expression in a placeholder."""

    def __init__(self, op: Threshold, log: Log, plan: DeliveryPlan, shape: Node) -> None:
        self.op, self.log, self.plan, self.shape = op, log, plan, shape
        crossing = plan.zones[op.event]
        self.distance = crossing.distance
        self.reach = scalar(f"{log.name}_width", "float", Source("width", (op.event,)))[0] / DEFAULT_SHARE
        arrays = (Array(f"{log.name}_{name}", "float", op.group.size)[IDX] for name in _STATE)
        self.last, self.before, self.low, self.since_low, self.lowest, self.since_lowest = arrays
        #: How much the flow has magnified δu: by the test before the last, by the last, and by the next.
        gains = (self.last.data.like(f"{log.name}_gain_{name}")[IDX] for name in ("before", "last", "next"))
        self.was_magnified, self.magnified, self.magnifying = gains
        free = op.refractoriness.not_refractory if op.refractoriness else TRUE
        self.spiked = op.condition & free
        self.may_spike = substitute(op.condition, {crossing.test: node(crossing.wanted)}) & free
        resets = [reset for reset in plan.description.of_kind(Reset) if reset.event is op.event]
        self.reset: Changes = {x: new for reset in resets for x, new in reset.changes.items()}
        self.excitable = excitable_variables(plan.rates(op.group), self.distance)
        #: The steps by which a spike that is partly born takes its neuron back.
        self.shift = self.last.data.like(f"{log.name}_shift")[IDX]

    def setup(self) -> Block:
        stores = tuple(assign(x, self.distance) for x in (self.last, self.low, self.lowest))
        return Block(f"{self.log.name}: begin a rise", stores, length(self.op.group.size))

    def blocks(self) -> list[Statement]:
        return [self._follow(), self.log.collect(), self._visit(), *self._shift_other_compartments()]

    def _follow(self) -> Block:
        clock, falls = self.op.clock, self.distance < self.last
        period = maximum(apply("floordiv", clock.end - clock.start, _VISITS), 1)
        due = apply("eq", apply("mod", clock.elapsed + 1, period), 0)
        # `due` only chooses numbers, since GCC cannot vectorise a loop that mixes it with comparisons.
        if_falling, if_rising = where(due, 0.0, _LEAST_RISE * self.reach), where(due, -math.inf, math.inf)
        rise = self.last - self.low
        visited = (falls & (rise > if_falling)) | (~falls & (rise > if_rising))
        stores = [assign(self.log.flags[IDX], self.spiked | (self.may_spike & visited))]
        for least, since in ((self.low, self.since_low), (self.lowest, self.since_lowest)):
            lower = (self.last < least) | ~self.may_spike
            stores += [
                assign(least, where(lower, self.last, least)),
                assign(since, where(lower, 1.0, since + 1)),
            ]
        stores += self._magnify()
        stores += [assign(self.before, self.last), assign(self.last, self.distance)]
        return Block(
            f"{self.log.name}: follow the distance",
            tuple(stores),
            length(self.op.group.size),
            guard=clock.active,
        )

    def _magnify(self) -> list[Store]:
        moving = [x for x in self.excitable if x.data in reads(self.distance)]
        rate, now = total(derivative(self._flow(x), x) for x in moving), maximum(self.magnifying, 1)
        return [
            assign(self.was_magnified, self.magnified),
            assign(self.magnified, now),
            assign(self.magnifying, now * (1 + rate)),
        ]

    def _visit(self) -> Block:
        op, records, spiked = self.op, self.log.records(self.op), self.spiked
        moment = crossing_fraction(self.before, self.last)
        born, span = self._charge(moment)
        steps = self._steps_back(span) if self.excitable else ZERO
        changes = self._after_birth(born, steps)
        # The next rise begins where the reset, real or not, leaves the neuron.
        landing = where(spiked, substitute(self.distance, self.reset), self.distance)
        landing = substitute(landing, {x: x + change for x, change in changes.items()})
        stores: list[Store] = [
            assign(records.kind, where(spiked, SPIKED, GRADED)),
            assign(records.charge, cast(spiked, "float") + born),
            assign(records.fraction, differential(moment, spiked)),
            assign(self.shift, differential(born, steps)),
            assign(self.low, landing),
            assign(self.last, landing),
            assign(self.since_low, where(spiked, 0.0, self.since_low)),
            assign(self.magnifying, where(spiked, 1.0, self.magnifying)),
            assign(self.magnified, where(spiked, 1.0, self.magnified)),
            assign(self.lowest, where(spiked, self.reach, self.lowest)),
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
        before, last, reach = self.before, self.last, self.reach
        top = where(~self.spiked & (last < before), before, last)
        # A spike far beyond the threshold is as hard to remove as one far below it is to make.
        miss = top if self.excitable else -maximum(top, -top)
        at_top, at_low = self._gate(miss), self._gate(self.low)
        # To come earlier by the time of its rise is worth a spike, and δu/slope is how much earlier it comes.
        if self.excitable:
            # An upswing magnifies δu as it does the slope, so both are taken where the threshold is crossed.
            span = maximum(reach, minimum(last - before, self._slope()) * self._rise_time())
            # A neuron that lingers where it could still turn back magnifies δu without bound.
            span = maximum(span, _KNEE * reach * self.was_magnified)
            top += differential(before - last, where(self.spiked & (before < 0), 1 - clip(moment, 0, 1), 0.0))
        else:
            span = where(
                self.spiked, clip((last - before) * self.since_low, DEFAULT_SHARE * reach, reach), reach
            )
        weight = self._free_share() / ((1 + at_top) * span)
        return differential(top, at_top * weight) + differential(self.low, -at_low * weight), span

    def _free_share(self) -> Node:
        """The share of the last interval that a faster rise can shorten."""
        state, clock = self.op.refractoriness, self.op.clock
        if state is None or state.rule.kind == "bool":
            return ONE
        interval = clock.t + clock.dt - state.lastspike
        return where(self.spiked, clip(1 - state.rule / interval, 0, 1), 1.0)

    def _rise_time(self) -> Node:
        """In steps. Under noise the last rise is too short a measure, and the whole one too long."""
        return apply("sqrt", self.since_low * self.since_lowest)

    def _gate(self, distance: Node) -> Node:
        return substitute(self.shape, {placeholder(0): minimum(distance, 0) / self.reach})

    def _steps_back(self, span: Node) -> Node:
        """Where no reset takes back the shift in time, it would be counted again at each later spike."""
        left = span - (self.distance - substitute(self.distance, self.reset))
        slope = self._slope()
        return where(self.spiked & (slope > 0), clip(left / slope, 0, self._rise_time()), 0.0)

    def _after_birth(self, born: Node, steps: Node) -> Changes:
        """What the charge δq changes in its own neuron."""
        changes = {x: differential(born, jump(x, new)) for x, new in self.reset.items() if is_state(x)}
        for x in self.excitable:
            if increment(self.reset.get(x, x), x) is not None:
                changes[x] = changes.get(x, ZERO) + differential(born, -steps * self._flow(x))
        return changes

    def _shift_other_compartments(self) -> list[Block]:
        """A spike at a threshold location is the whole cell's, so all of the cell is taken back."""
        op, records = self.op, self.log.records(self.op)
        if op.group not in self.plan.cables or op.group.size == 1 or not self.excitable:
            return []
        if not any(x.op == "eq" and IDX in x.args for x in walk([op.condition])):
            problem = "its compartments spike together, and the surrogate would count each by itself"
            raise refusal(op.where, problem, "Give a threshold_location, or use direction='exact'")
        shift, other = self.shift.data[records.neuron], apply("ne", IDX, records.neuron)
        stores = (add_to(x, differential(shift, where(other, -self._flow(x), 0.0))) for x in self.excitable)
        title, count = f"{self.log.name}: take the cell back", length(op.group.size)
        return [Block(title, tuple(stores), count, (records.loop,), records.spiked, op.clock.active)]

    def _flow(self, x: Node) -> Node:
        """The change of a variable in a step, without its noise."""
        rate, cable = self.plan.rates(self.op.group)[x], self.plan.cables.get(self.op.group)
        if cable and x is cable.voltage:
            rate = cable.total_current / cable.capacitance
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
