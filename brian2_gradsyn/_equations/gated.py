"""The gated model in continuous time: flows, and the jumps that events make."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp
from brian2 import Quantity
from brian2.equations.equations import SUBEXPRESSION

from .._brian import internals
from .._compiler.analysis.crossings import crossings
from .._compiler.ir.expr import TRUE, Node
from .._compiler.reading import description as read
from .._compiler.reading.messages import label, not_too_deep, refusal
from .._compiler.reading.symbols import Symbols
from .._compiler.step.build import Step
from .._compiler.step.gate import Gate, X
from .equations import Equation, Equations, Event, Section, text
from .notation import Notation, name_of
from .symbols import At, Name, Rate, T, names, sum_over, time_derivative

_REGULAR = "This code has no continuous form. It is a jump at each tick of its clock."
_EDGE = (
    "Not written: while the lowest u since the last spike is above -Delta, it is the zone's lower edge, so "
    "the gate stays shut on a falling flank. Where u jumps or the gate opens within the zone, the charge "
    "that is then due is sent at once."
)


@not_too_deep("The equations cannot be printed")
def gated_equations(step: Step, gate: Gate, widths: Mapping[read.Event, float]) -> Equations:
    """An event whose entry in ``widths`` is 0 has no gate: all that it writes is a jump."""
    model = Model(step, gate, widths)
    sections = [
        Section("flow", group, group, [Equation(*pair) for pair in flows.items()], model.notes[group])
        for group, flows in model.flows.items()
        if flows or model.notes[group]
    ]
    sections += [section for jumps in model.jumps.values() for section in jumps]
    return Equations(sections, [_EDGE] if any(event.gate for event in model.jumps) else [])


class Model:
    """Gathers the sections, and what the adjoint must know of the variables."""

    def __init__(self, step: Step, gate: Gate, widths: Mapping[read.Event, float]) -> None:
        self.plan, self.gate, self.widths = step.plan, gate, widths
        description = step.plan.description
        for op in description.of_kind(read.Cable):
            problem = "its cable equation cannot be written out"
            raise refusal(label(op.group.brian), problem, "Use model.step_program to see its step")
        for op in description.of_kind(read.Regular):
            if hasattr(op.runner, "function"):
                problem = "its Python code cannot be written as equations"
                raise refusal(op.where, problem, "Write it with run_regularly or summed variables")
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
        self._draws: dict[str, Iterator[int]] = defaultdict(lambda: itertools.count(1))
        self.symbols = Symbols(description.names, dict.fromkeys(description.arrays, ""))
        self.symbols.arrays |= description.arrays
        for group in description.groups:
            self._flow(group)
        for op in description.of_kind(read.Threshold | read.Generator):
            self._event(op)
        for op in description.operations:
            self._operation(op)
        for jumps in self.jumps.values():
            jumps.sort(key=lambda jump: jump.delay is not None)

    def unused(self, name: str, suffix: str) -> str:
        """A name for a quantity of ours, which the user has not given to one of theirs."""
        description = self.plan.description
        taken = {name for group in description.groups for name in group.brian.variables}
        taken |= {external.name for external in description.externals}
        return self.unused(name + suffix, suffix) if name in taken else name

    def _notation(self, owner: Any, extra: Mapping[str, Any] | None = None) -> Notation:
        return Notation(self.symbols, owner, self._draws[owner.name], extra)

    def _with_definitions(self, owner: Any) -> Notation:
        """A reading in which the group's subexpressions stay names, since each gets an equation."""
        code = self._notation(owner)
        own = [name for name, eq in vars(owner).get("equations", {}).items() if eq.type == SUBEXPRESSION]
        code.defined = [name for name in own if np.dtype(owner.variables[name].dtype).kind == "f"]
        return code

    def _add(self, lhs: Any, term: Any) -> None:
        flows = self.flows[names(lhs)[0].group]
        flows[lhs] = flows.get(lhs, 0) + term

    def _flow(self, group: read.Group) -> None:
        owner = group.brian
        code, flows = self._with_definitions(owner), self.flows[owner.name]
        moving = [owner.equations] if group in self.plan.updates else []
        for equations in [*moving, *filter(None, [vars(owner).get("event_driven")])]:
            for name in (name for name in equations if name in equations.diff_eq_names):
                # Brian2 has already multiplied what is (unless refractory) by not_refractory.
                x = code.variable(name)
                flows[Rate(x)] = code.read(equations[name].expr.code)
                self.flowing.add(x)
                self.states += [] if x in self.states else [x]
        for name in code.defined:
            flows[code.variable(name).home] = code.read(owner.variables[name].expr)
        for name in internals.linked_names(owner):
            source = owner.variables[name]
            self.notes[owner.name].append(f"{name} is linked to {source.owner.name}.{source.name}.")
        self.notes[owner.name] += sorted(code.notes)

    def _crossing(self, code: Notation, name: str, condition: Node) -> tuple[Event, list[str]]:
        """An event with the distance of the comparison that the step takes for it."""
        if not (found := crossings(condition, self.plan.moving)):
            return Event(code.owner.name, name, None, code.sympy(condition, "bool")), []
        mask = code.sympy(condition, "bool", {found[0].test: found[0].wanted})
        note = "Not written: if another comparison is the last to become true, its two sides set the moment."
        return Event(code.owner.name, name, code.sympy(found[0].distance), mask), [note] * (len(found) > 1)

    def _event(self, op: read.Threshold | read.Generator) -> None:
        owner, name = op.group.brian, op.event.name
        code, state = self._notation(owner), getattr(op, "refractoriness", None)
        notes: list[str] = []
        if isinstance(op, read.Generator):
            event, when = Event(owner.name, name), "at the given times"
        else:
            condition = code.expression(owner.events[name]) & (code.name("not_refractory") if state else TRUE)
            event, notes = self._crossing(code, name, condition)
            if op.event in self.plan.zones and self.widths.get(op.event) != 0:
                event = self._gated(event)
            when = f"when {text(code.sympy(condition, 'bool'))}"
        self.events[op.event] = event
        start = Section(
            "jump", owner.name, f"{owner.name}: {name} {when}", [], notes + sorted(code.notes), event
        )
        self.jumps[event] = [start]
        if state:
            free, last = code.variable("not_refractory"), code.variable("lastspike")
            start.equations += [Equation(free, sp.S.Zero), Equation(last, T)]
            self._release(owner, state.rule)

    def _gated(self, event: Event) -> Event:
        """q = g(u) du/dt"""
        labels = (f"{letter}_{event.name}" for letter in ("u", "g", "q", "Delta"))
        u, g, q, width = (Name(event.group, self.unused(x, "_gate")) for x in labels)
        shape = self.gate.shape.subs(X, 1 + u / width) / width
        inside = (u > -width) & event.mask
        self.flows[event.group] |= {
            u: event.distance,
            g: sp.Piecewise((shape, inside), (0, True)),
            q: g * time_derivative(event.distance, self.flowing),
        }
        return replace(event, gate=g, charge=q)

    def _release(self, owner: Any, rule: Node) -> None:
        code, given = self._notation(owner), internals.refractory(owner)
        fixed, free = isinstance(given, Quantity), code.variable("not_refractory")
        rule = (
            code.show(rule, Name(owner.name, self.unused("refractory", "_period"), 0))
            if fixed
            else code.expression(given)
        )
        over = ~rule if rule.kind == "bool" else code.name("lastspike") + rule <= code.expression("t")
        event, notes = self._crossing(code, "release", over & ~code.name("not_refractory"))
        notes += [f"{code.sympy(rule)} is {given}."] if fixed else sorted(code.notes)
        title = f"{owner.name}: refractoriness ends when {text(code.sympy(over, 'bool'))}"
        self.jumps[event] = [Section("jump", owner.name, title, [Equation(free, sp.S.One)], notes, event)]

    def _operation(self, op: read.Operation) -> None:
        owner = op.group.brian
        match op:
            case read.Reset(event=event) if event in self.events:
                reset = owner.event_codes[event.name] if op.changes else ""
                self._writes(op, self._notation(owner), reset, Section("jump", owner.name, "then its reset"))
            case read.Pathway(event=event) if event in self.events:
                self._pathway(op)
            case read.Summed():
                self._summed(op)
            case read.Regular():
                self._regular(op)

    def _pathway(self, op: read.Pathway) -> None:
        owner, pathway = op.group.brian, op.ends.wiring.pathway
        variable = internals.delay_variable(pathway)
        end = name_of(internals.end_variable(owner, pathway.prepost), label=pathway.prepost)
        delay = name_of(variable) if op.delay is not None or np.any(variable.get_value()) else None
        title = f"then {owner.name}.{pathway.objname}{', after its delay' if delay else ''}"
        section = Section("jump", owner.name, title, index=end, delay=delay)
        if op.ends.wiring.layout.in_flight:
            self.notes[section.group].append("Not written: spikes of an earlier run are still on their way.")
            self.flows.setdefault(section.group, {})
        self._writes(op, self._notation(owner, {"delay": variable}), pathway.code, section)

    def _writes(
        self, op: read.Reset | read.Pathway, code: Notation, statements: str, section: Section
    ) -> None:
        """Graded writes join the flows, and the others make a jump."""
        event = section.event = self.events[op.event]
        for target, value in code.execute(statements, conditional=isinstance(op, read.Pathway)).items():
            x, new = code.leaves[target], code.sympy(value)
            if event.charge and target in self.plan.graded.get(op, ()):
                charge = event.charge.at(section.index) if section.index else event.charge
                charge = At(charge, T - section.delay) if section.delay else charge
                self._add(Rate(x.home), sum_over(charge * (new - x), section.group, x.index))
            else:
                section.equations.append(Equation(x, new))
        section.notes += sorted(code.notes)
        if section.equations or section.notes:
            self.jumps[event].append(section)

    def _summed(self, op: read.Summed) -> None:
        owner = op.group.brian
        for name, updater in owner.summed_updaters.items():
            code = self._with_definitions(owner)
            if code.target(name) is op.target:
                target = code.variable(name)
                self._add(target.home, sum_over(code.read(updater.expression.code), owner.name, target.index))
                self.notes[target.group] += sorted(code.notes)

    def _regular(self, op: read.Regular) -> None:
        runner = op.runner
        code = self._notation(internals.identity(runner.group), getattr(runner, "variables", None))
        changes = code.execute(runner.abstract_code)
        equations = [Equation(code.leaves[x], code.sympy(new)) for x, new in changes.items()]
        event = Event(code.owner.name, runner.name)
        notes = [_REGULAR, *sorted(code.notes)]
        title = f"{code.owner.name}: {runner.name}, every {runner.clock.dt}"
        self.jumps[event] = [Section("jump", code.owner.name, title, equations, notes, event)]
