"""The adjoint of the continuous model, in the paper's variables.

Each equation gets a multiplier p, and q = dG(u)/dt is integrated by parts, so that the gate enters as
-g·dp_q/dt and is never differentiated. Pontryagin's costate is p̄ = p - g·p_q·∂u/∂x. It is p̄ that obeys the
usual conditions at jumps and at the end.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from .._compiler.analysis.flow_switches import located_switches
from .._compiler.reading import description as read
from .._compiler.reading.messages import not_too_deep
from .._compiler.step.build import Step
from .._compiler.step.gate import Gate
from .equations import Equation, Equations, Event, Section
from .gated import Model
from .symbols import Across, After, At, Name, OverTrial, Rate, SumOver, T, names, sum_over, time_derivative

_P_T = T.playing("adjoint")
_CHANCES = "The terms by the probabilities of random events are not written out. The gradient has them."
_SWITCHES = "The jumps at abrupt switches in the equations are not written out. The gradient has them."
_READING = (
    "The cost is C = integral(l), and dl/dx is the partial derivative of l, through any subexpressions. "
    "Go backwards in time. Jumps read the state from just before them."
)
_MOMENTS = (
    "At each event p_t starts from 0. An event that another's jump sets off shares its moment: undo the "
    "jumps of both, and move only the first one."
)
_COSTATES = "pbar is continuous wherever no jump is given for it, so p jumps where p_q does."
_EDGE = (
    "Not written: the terms from a lower edge that lies above -Delta, and from charge that is sent at once "
    "when u jumps or the gate opens within the zone. The computed gradient has them."
)
_NOISE = "The noise is held at its draw. Where it drives u, du/dt exists only for the discrete step."


@not_too_deep("The adjoint equations cannot be printed")
def adjoint_equations(step: Step, gate: Gate, widths: Mapping[read.Event, float]) -> Equations:
    """The arguments are those of `gated_equations`."""
    return _Adjoint(Model(step, gate, widths)).equations()


class _Adjoint:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.energy, self.loss = (
            Name("", model.unused("H", "_total"), 0),
            Name("", model.unused("l", "_loss"), 0),
        )
        self.gates = {event.charge: event for event in model.jumps if event.charge}
        #: Trainable values that stay as they are. A trainable state variable has its start trained.
        self.parameters = [x for x in model.trainable if x not in (*model.states, *model.summed)]
        self.varied = {*model.states, *model.trainable, *model.summed, *self.gates}
        self.subexpressions = self._varied_subexpressions()
        self.varied |= set(self.subexpressions)
        #: For each variable, ∂H/∂x, and p - p̄.
        self.slopes: dict[Name, Any] = defaultdict(int)
        self.shifts: dict[Name, Any] = defaultdict(int)
        #: For each group of synapses, what the charge that sets out now will do after its delay.
        self.in_flight: dict[str, Any] = defaultdict(int)
        for group, term in self._hamiltonian():
            self._differentiate(term, group)
        for charge, event in self.gates.items():
            for x, slope in self._partials(event.distance):
                weight, p_q = event.gate * slope, charge.playing("adjoint")
                self.slopes[x.home] += sum_over(-weight * Rate(p_q), event.group, x.index)
                self.shifts[x.home] += sum_over(weight * p_q, event.group, x.index)

    def equations(self) -> Equations:
        sections = [self._flow(group) for group in self.model.flows]
        jumps = [s for event, jumps in self.model.jumps.items() for s in self._event(event, jumps)]
        timed = any(section.kind == "moment" for section in jumps)
        sections += [*([self._energy()] if timed else []), *jumps, self._end(), *self._gradients(jumps)]
        notes = [_READING, *[_MOMENTS] * timed, *[_COSTATES, _EDGE] * bool(self.gates)]
        notes += [_SWITCHES] * any(located_switches(self.model.plan).values())
        notes += [_CHANCES] * bool(self.model.plan.chances)
        return Equations([s for s in sections if s.equations or s.notes], notes)

    def _varied_subexpressions(self) -> list[Name]:
        model, found = self.model, []
        of_gates = {x for e in self.gates.values() for x in names(model.flows[e.group][e.gate], e.gate)}
        left = {x: rhs for flows in model.flows.values() for x, rhs in flows.items() if isinstance(x, Name)}
        left = {x: rhs for x, rhs in left.items() if x not in self.varied and x not in of_gates}
        while more := [
            x for x in left if any(y.home in self.varied or y.home in found for y in names(left[x]))
        ]:
            found += more
            left = {x: rhs for x, rhs in left.items() if x not in more}
        return found

    def _partials(self, value: Any) -> list[tuple[Name, Any]]:
        found = [(x, value.diff(x)) for x in names(value) if x.home in self.varied]
        return [(x, slope) for x, slope in found if slope != 0]

    def _hamiltonian(self) -> Iterator[tuple[str, Any]]:
        """Each multiplier times its right side, with the group over whose elements that is summed."""
        for group, flows in self.model.flows.items():
            for lhs, rhs in flows.items():
                x = names(lhs)[0]
                if x in self.varied and x not in self.gates:
                    sums = [term for term in sp.Add.make_args(rhs) if isinstance(term, SumOver)]
                    yield group, x.playing("adjoint") * (rhs - sum(sums))
                    for term, synapses, index in (each.args for each in sums):
                        yield synapses.name, x.playing("adjoint").at(index) * term

    def _differentiate(self, term: Any, group: str) -> None:
        delayed = {late: sp.Dummy() for late in sorted(term.atoms(At), key=str)}
        back, term = {hole: late for late, hole in delayed.items()}, term.xreplace(delayed)
        for x, slope in self._partials(term):
            self.slopes[x.home] += sum_over(slope.xreplace(back), group, x.index)
        for late, hole in delayed.items():
            charge, delay, weight = late.args[0], T - late.args[1], term.diff(hole)
            self.slopes[charge.home] += sum_over(At(weight, T + delay), group, charge.index)
            self.in_flight[group] += charge * At(weight, T + delay)
            if delay.home in self.varied:
                self.slopes[delay.home] += sum_over(late * Rate(weight), group, delay.index)
                self.shifts[delay.home] += sum_over(-late * weight, group, delay.index)

    def _costate(self, x: Name) -> Name:
        """What jumps: p̄, which is p unless a gate reads the variable, or else the gradient so far."""
        role = "gradient" if x.home in self.parameters else "costate" if x.home in self.shifts else "adjoint"
        return x.playing(role)  # type: ignore[arg-type]

    def _flow(self, group: str) -> Section:
        model, section = self.model, Section("flow", group, group)
        for x in (
            x for x in [*model.states, *model.summed, *self.subexpressions, *self.gates] if x.group == group
        ):
            p, slope = x.playing("adjoint"), sp.sympify(self.slopes[x])
            if x in model.states:
                section.equations.append(Equation(-Rate(p), slope + x.playing("loss")))
            else:
                section.equations.append(Equation(p, slope + (x.playing("loss") if x in model.summed else 0)))
        for x in (x for x in model.states if x.group == group and x in self.shifts):
            section.equations.append(Equation(x.playing("costate"), x.playing("adjoint") - self.shifts[x]))
        if any(x.variable.partition("_")[0] == "xi" for x in names(*model.flows[group].values())):
            section.notes.append(_NOISE)
        return section

    def _energy(self) -> Section:
        """A spike ends its charge abruptly, and a delayed synapse must feel that moment move too."""
        terms = defaultdict(int, self.in_flight)
        for x in self.model.states:
            terms[x.group] += self._costate(x) * Rate(x) if x in self.model.flowing else 0
        energy = self.loss + sum(sum_over(sp.sympify(term), group, 0) for group, term in terms.items())
        return Section("flow", "", "the Hamiltonian", [Equation(self.energy, energy)])

    def _event(self, event: Event, jumps: list[Section]) -> Iterator[Section]:
        """The event's jumps are undone, the last one first, and then its moment moves."""
        name = f"{event.group}: {event.name}"
        for jump in reversed(jumps):
            what = "the event itself" if jump is jumps[0] else jump.title.removeprefix("then ")
            timed = event.distance is not None or (jump.delay and jump.delay.home in self.varied)
            yield self._undo(jump, f"{name}, undoing {what}", bool(timed))
            if jump.delay and timed:
                yield self._arrival(jump, f"{name}, the moment of arrival at {jump.group}")
        if event.distance is not None:
            yield self._moment(event, f"{name}, its moment")

    def _undo(self, jump: Section, title: str, timed: bool) -> Section:
        written = {x: new for x, new in jump.equations if x.home in self.varied}
        outcome = sp.sympify(sum(self._costate(x) * new for x, new in written.items()))
        slopes = dict.fromkeys(written, sp.S.Zero) | dict(self._partials(outcome))
        equations = [
            Equation(self._costate(x), slope + (0 if x in written else self._costate(x)))
            for x, slope in slopes.items()
            if x.home not in self.model.summed
        ]
        equations += [Equation(_P_T, _P_T + outcome.diff(T))] if timed else []
        equations = [each for each in equations if each.lhs != each.rhs]
        return replace(jump, title=title, equations=equations, notes=self._through_sums(outcome))

    def _arrival(self, jump: Section, title: str) -> Section:
        assert jump.delay is not None
        slope, gradient = _P_T + self.energy - After(self.energy), self._costate(jump.delay)
        equations = [Equation(gradient, gradient + slope)] * (jump.delay.home in self.varied)
        note = "This p_t is then added to the p_t of the event that sent the spike."
        equations.append(Equation(_P_T, slope))
        return replace(jump, kind="moment", title=title, equations=equations, notes=[note])

    def _moment(self, event: Event, title: str) -> Section:
        """u = 0 holds the event's time, and ν is the multiplier of that condition."""
        speed = time_derivative(event.distance, self.model.flowing)
        notes = self._through_sums(event.distance)
        if speed == 0:
            notes.append("Only a jump can set this event off, so it has no moment of its own.")
            return Section("moment", event.group, title, [], notes, event)
        nu = (After(self.energy) - self.energy - _P_T) / speed
        equations = [
            Equation(self._costate(x), self._costate(x) + nu * slope)
            for x, slope in self._partials(event.distance)
            if x.home not in self.model.summed
        ]
        return Section("moment", event.group, title, equations, notes, event)

    def _through_sums(self, value: Any) -> list[str]:
        return [
            f"Not written: what passes on through the sum {x}. The computed gradient has it."
            for x, _ in self._partials(value)
            if x.home in self.model.summed
        ]

    def _end(self) -> Section:
        note = (
            "Every state variable's pbar is 0, or its p if it has no pbar." if self.gates else "Every p is 0."
        )
        note += " A loss on the final state puts its derivative in place of 0."
        return Section("end", "", "at the end of the trial", notes=[note])

    def _gradients(self, jumps: list[Section]) -> Iterator[Section]:
        jumping = {lhs.home for jump in jumps for lhs, _ in jump.equations}
        sections: dict[str, Section] = {}
        for x in self.model.trainable:
            title = f"gradient by {x.group or 'external constants'}"
            section = sections.setdefault(x.group, Section("gradient", x.group, title))
            if x in self.parameters:
                total = OverTrial(self.slopes[x] + x.playing("loss"))
                total += Across(self.shifts[x]) if x in self.shifts else 0
            else:
                total = sp.S.Zero if x in self.model.summed else At(self._costate(x), 0)
            section.equations.append(Equation(x.playing("gradient"), total))
            if x.playing("gradient").home in jumping:
                section.notes = ["Add what the jumps above give it."]
        yield from sections.values()
