"""The gated model in continuous time: flows, and the jumps that events make."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp
from brian2 import Quantity

from .._brian import internals
from .._compiler.ir.expr import Node, loads
from .._compiler.reading import description as read
from .._compiler.step.build import Step
from .._compiler.step.gate import Gate, X
from .equations import Equation, Equations, Event, Section, text
from .strings import Strings, name_of, number, truth
from .symbols import At, Name, Rate, T, names, sum_over, time_derivative

_NOTES = {
    "noise": "xi is white noise, read as the group's integration method reads it.",
    "draws": "Random numbers are drawn anew each time that the code runs, which has no continuous form.",
    "dt": "This reads the time step, so it changes as dt shrinks.",
}
_EDGE = (
    "Not written: while the lowest u since the last spike is above -Delta, it is the zone's lower edge, so "
    "the gate stays shut on a falling flank. Where u jumps or the gate opens within the zone, the charge "
    "that is then due is sent at once."
)


def gated_equations(step: Step, gate: Gate, widths: Mapping[read.Event, float] | None = None) -> Equations:
    """An event whose entry in ``widths`` is 0 has no gate: all that it writes is a jump."""
    return Model(step, gate, widths or {}).equations()


def _key(target: Node | Name) -> tuple[Any, ...]:
    """What tells the targets of one piece of code apart, in the step's graph and in SymPy alike."""
    if isinstance(target, Name):
        index = target.index
        return target.group, target.variable, getattr(index, "variable", "i")
    variable, index = target.data.source.subject[0], target.args[0]
    return (
        variable.owner.name,
        variable.name,
        index.data.source.subject[0].name if index.op == "load" else "i",
    )


def _comparisons(condition: Any, wanted: bool = True) -> Iterator[tuple[Any, Any, bool]]:
    """Each inequality, its distance, and the value of it that helps the condition."""
    if isinstance(condition, sp.And | sp.Or | sp.Not):
        for part in condition.args:
            yield from _comparisons(part, wanted != isinstance(condition, sp.Not))
    elif isinstance(condition, sp.Lt | sp.Le | sp.Gt | sp.Ge):
        yield condition, (condition.gts - condition.lts) * (1 if wanted else -1), wanted


class Model:
    """Gathers the sections, and what the adjoint must know of the variables."""

    def __init__(self, step: Step, gate: Gate, widths: Mapping[read.Event, float]) -> None:
        self.plan, self.gate, self.widths = step.plan, gate, widths
        description = step.plan.description
        variables = {array: key for key, array in description.arrays.items() if hasattr(key, "owner")}
        variables = {array: v for array, v in variables.items() if array.source and array.kind == "float"}
        self.trainable = [
            name_of(variables[array]).home if array in variables else Name("", array.name)
            for array in description.trainable
        ]
        self.summed = [name_of(variables[op.target.data]).home for op in description.of_kind(read.Summed)]
        written = [name_of(v).home for array, v in variables.items() if array in self.plan.mutable]
        #: The variables that flow or jump. An event-driven variable simply flows, so it needs no lastupdate.
        self.states = [x for x in written if x not in self.summed and x.variable != "lastupdate"]
        graded = [op for op in self.plan.timed if op.event in self.plan.zones and widths.get(op.event) != 0]
        charged = [variables[x.data] for op in graded for x in self.plan.graded[op]]
        self.flowing = {*self.summed, *(name_of(variable) for variable in charged)}
        self.flows: dict[str, dict[Any, Any]] = defaultdict(dict)
        self.notes: dict[str, list[str]] = defaultdict(list)
        self.jumps: dict[Event, list[Section]] = {}
        self.events: dict[read.Event, Event] = {}
        self._strings: dict[str, Strings] = {}
        for group in description.groups:
            self._flow(group)
        for op in description.of_kind(read.Threshold | read.Generator):
            self._event(op)
        for op in description.operations:
            self._operation(op)
        for jumps in self.jumps.values():
            jumps.sort(key=lambda jump: jump.delay is not None)

    def equations(self) -> Equations:
        sections = [
            Section("flow", group, group, [Equation(*pair) for pair in flows.items()], self.notes[group])
            for group, flows in self.flows.items()
            if flows or self.notes[group]
        ]
        sections += [section for jumps in self.jumps.values() for section in jumps]
        notes = [_EDGE] if any(event.gate for event in self.jumps) else []
        return Equations(sections, notes)

    def strings(self, owner: Any) -> Strings:
        if owner.name not in self._strings:
            externals = [e for e in self.plan.description.externals if callable(e.first)]
            # The owner's own come last, and so win.
            externals.sort(key=lambda e: e.owner.namespace is owner.namespace)
            self._strings[owner.name] = Strings(owner, {e.name: e.first for e in externals})
        return self._strings[owner.name]

    def _met(self, code: Strings) -> list[str]:
        met, code.met = code.met, set()
        return [_NOTES[what] for what in sorted(met)]

    def _add(self, lhs: Any, term: Any) -> None:
        flows = self.flows[names(lhs)[0].group]
        flows[lhs] = flows.get(lhs, 0) + term

    def _flow(self, group: read.Group) -> None:
        owner = group.brian
        code, flows = self.strings(owner), self.flows[owner.name]
        moving = [owner.equations] if group in self.plan.updates else []
        for equations in [*moving, *filter(None, [getattr(owner, "event_driven", None)])]:
            for name in (name for name in equations if name in equations.diff_eq_names):
                # Brian2 has already multiplied what is (unless refractory) by not_refractory.
                x = code.variable(name)
                flows[Rate(x)] = number(code.expression(equations[name].expr.code, inline=False))
                self.flowing.add(x)
                self.states += [] if x in self.states else [x]
        for name in filter(code.is_definition, getattr(owner, "equations", ())):
            flows[code.variable(name).home] = number(
                code.expression(owner.variables[name].expr, inline=False)
            )
        for name in internals.linked_names(owner):
            source = owner.variables[name]
            self.notes[owner.name].append(f"{name} is linked to {source.owner.name}.{source.name}.")
        self.notes[owner.name] += self._met(code)

    def _crossing(self, group: str, name: str, condition: Any, like: Node | None) -> tuple[Event, list[str]]:
        """An event with the distance of one comparison, by preference one that reads what ``like`` reads."""
        moving = {*self.states, *self.summed, *self.trainable}
        found = [c for c in _comparisons(condition) if any(x.home in moving for x in names(c[1]))]
        if not found:
            return Event(group, name, None, condition), []
        wanted = {
            _key(x)[:2] for x in (loads(like) if like is not None else ()) if x.data.source.kind == "variable"
        }
        test, distance, value = max(
            found, key=lambda c: wanted == {_key(x)[:2] for x in names(c[1]) if x.group}
        )
        note = "Not written: if another comparison is the last to become true, its two sides set the moment."
        return Event(group, name, distance, condition.xreplace({test: value})), [note] * (len(found) > 1)

    def _event(self, op: read.Threshold | read.Generator) -> None:
        owner, name = op.group.brian, op.event.name
        code, state = self.strings(owner), getattr(op, "refractoriness", None)
        notes: list[str] = []
        if isinstance(op, read.Generator):
            event, when = Event(owner.name, name), "at the given times"
        else:
            condition = truth(code.expression(owner.events[name]))
            condition &= code.variable("not_refractory") if state else True
            event = Event(owner.name, name, None, condition)
            if op.event in self.plan.zones:
                event, notes = self._crossing(owner.name, name, condition, self.plan.zones[op.event].test)
                event = event if self.widths.get(op.event) == 0 else self._gated(event, owner)
            when = f"when {text(condition)}"
        self.events[op.event] = event
        start = Section(
            "jump", owner.name, f"{owner.name}: {name} {when}", [], notes + self._met(code), event
        )
        self.jumps[event] = [start]
        if state:
            free, last = code.variable("not_refractory"), code.variable("lastspike")
            start.equations += [Equation(free, sp.S.Zero), Equation(last, T)]
            self._release(owner, state.rule.kind == "bool")

    def _gated(self, event: Event, owner: Any) -> Event:
        """q = g(u) du/dt"""
        taken = set(owner.variables)
        labels = (f"{letter}_{event.name}" for letter in ("u", "g", "q", "Delta"))
        u, g, q, width = (Name(event.group, x + "_gate" * (x in taken)) for x in labels)
        shape = self.gate.shape.subs(X, 1 + u / width) / width
        inside = (u > -width) & event.mask
        self.flows[event.group] |= {
            u: event.distance,
            g: sp.Piecewise((shape, inside), (0, True)),
            q: g * time_derivative(event.distance, self.flowing),
        }
        return replace(event, gate=g, charge=q)

    def _release(self, owner: Any, by_condition: bool) -> None:
        code, given = self.strings(owner), internals.refractory(owner)
        free, last = code.variable("not_refractory"), code.variable("lastspike")
        rule = Name(owner.name, "refractory", 0) if isinstance(given, Quantity) else code.expression(given)
        over = sp.Not(truth(rule)) if by_condition else last + rule <= T
        event, notes = self._crossing(owner.name, "release", over & ~free, None)
        notes += [f"refractory is {given}."] if isinstance(given, Quantity) else self._met(code)
        title = f"{owner.name}: refractoriness ends when {text(over)}"
        self.jumps[event] = [Section("jump", owner.name, title, [Equation(free, sp.S.One)], notes, event)]

    def _operation(self, op: read.Operation) -> None:
        owner = op.group.brian
        match op:
            case read.Reset(event=event) if event in self.events:
                code = owner.event_codes[event.name] if op.changes else ""
                changes = self.strings(owner).execute(code, conditional=False)
                self._writes(op, changes, Section("jump", owner.name, "then its reset"))
            case read.Pathway(event=event) if event in self.events:
                self._pathway(op)
            case read.Summed():
                self._summed(op)
            case read.Regular():
                self._regular(op)

    def _pathway(self, op: read.Pathway) -> None:
        code, pathway = self.strings(op.group.brian), op.ends.wiring.pathway
        variable = internals.delay_variable(pathway)
        delay = name_of(variable) if op.delay is not None or np.any(variable.get_value()) else None
        title = f"then {op.group.brian.name}.{pathway.objname}{', after its delay' if delay else ''}"
        section = Section("jump", op.group.brian.name, title, index=code.end(pathway.prepost), delay=delay)
        if op.ends.wiring.layout.in_flight:
            self.notes[section.group].append("Not written: spikes of an earlier run are still on their way.")
            self.flows.setdefault(section.group, {})
        self._writes(op, code.execute(pathway.code, delay=variable), section)

    def _writes(self, op: read.Reset | read.Pathway, changes: dict[Name, Any], section: Section) -> None:
        """Graded writes join the flows, and the others make a jump."""
        event = section.event = self.events[op.event]
        graded = {_key(x) for x in self.plan.graded.get(op, ())} if event.charge else set()
        for x, new in changes.items():
            if event.charge and _key(x) in graded:
                charge = event.charge.at(section.index) if section.index else event.charge
                charge = At(charge, T - section.delay) if section.delay else charge
                self._add(Rate(x.home), sum_over(charge * (new - x), section.group, x.index))
            else:
                section.equations.append(Equation(x, new))
        section.notes += self._met(self.strings(op.group.brian))
        if section.equations or section.notes:
            self.jumps[event].append(section)

    def _summed(self, op: read.Summed) -> None:
        owner, code = op.group.brian, self.strings(op.group.brian)
        for name, updater in owner.summed_updaters.items():
            if _key(target := code.variable(name)) == _key(op.target):
                value = number(code.expression(updater.expression.code, inline=False))
                self._add(target.home, sum_over(value, owner.name, target.index))
                self.notes[target.group] += self._met(code)

    def _regular(self, op: read.Regular) -> None:
        runner = op.runner
        code = self.strings(internals.identity(runner.group))
        equations = [Equation(*pair) for pair in code.execute(runner.abstract_code).items()]
        event = Event(code.owner.name, runner.name)
        notes = [
            "This code has no continuous form. It is a jump at each tick of its clock.",
            *self._met(code),
        ]
        title = f"{code.owner.name}: {runner.name}, every {runner.clock.dt}"
        self.jumps[event] = [Section("jump", code.owner.name, title, equations, notes, event)]
