"""Write the changes between a trial's runs into a description, so that all runs are one program.

An assignment is code that runs once, before the first step of its run. An object that is switched off writes
what was there. Times and values stay out of the program, so that others need no new build.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import brian2 as b2
from brian2.utils.stringtools import get_identifiers

from ..ir.expr import IDX, Array, Node, Source, apply, cast, increment, node, where
from .checks import check_operations
from .code import Translator
from .description import Changes, Clock, Code, Description, Operation, Pathway, Regular, Update
from .messages import did_you_mean, label, refusal
from .scope import constant_kind
from .symbols import MONITORS, Symbols, start_of, whole

# Above those of the network's own draws.
_FIRST_STREAM = 1 << 20


@dataclass(frozen=True)
class Change:
    """All that generated code knows of a change. The name ``active`` switches an object."""

    #: The number of runs before it.
    run: int
    #: None for an external constant.
    owner: Any = field(compare=False)
    name: str
    #: An expression, the new state of a switch, or None for values that each call gives.
    code: str | bool | None
    #: Stands for the owner, since each slice of a group is a new object.
    place: Any = field(init=False)

    def __post_init__(self) -> None:
        owner = self.owner
        sliced = isinstance(owner, b2.Subgroup)
        place = (whole(owner).id, start_of(owner), len(owner)) if sliced else getattr(owner, "id", None)
        object.__setattr__(self, "place", place)

    @property
    def is_switch(self) -> bool:
        return isinstance(self.code, bool)

    @property
    def where(self) -> str:
        if self.is_switch:
            return f"The protocol's switch of {label(self.owner)}"
        return f"The protocol's change of '{self.name}'" + (
            "" if self.owner is None else f" in {label(self.owner)}"
        )


def with_parts(obj: Any) -> list[Any]:
    """All that setting ``active`` reaches, each object before those that it contains."""
    return [obj, *(part for inner in obj.contained_objects for part in with_parts(inner))]


def home_of(change: Change, objects: Sequence[Any]) -> Any:
    """The group in whose namespace a change of an external constant is worked out."""
    names = {change.name} | (get_identifiers(change.code) if isinstance(change.code, str) else set())
    kinds = b2.NeuronGroup | b2.Synapses | b2.PoissonGroup | b2.SpikeGeneratorGroup
    groups = sorted((obj for obj in objects if isinstance(obj, kinds)), key=lambda group: group.name)
    return max(
        groups,
        key=lambda g: (len(names & set(vars(g).get("namespace") or ())), -len(names & set(g.variables))),
    )


def changed_constants(changes: Sequence[Change]) -> dict[Any, str]:
    """Reading these as if they were trainable gives each one array, of floats."""
    return {change.name: f"'{change.name}'" for change in changes if change.owner is None}


@contextmanager
def switched_on(changes: Sequence[Change]) -> Iterator[None]:
    """Only active objects are read, and the program needs all that are active in any run."""
    parts = [part for change in changes if change.code is True for part in with_parts(change.owner)]
    before = [(part, part.active) for part in parts]
    try:
        for part in parts:
            part.active = True
        yield
    finally:
        for part, active in before:
            part.active = active


def add_changes(
    description: Description, network: b2.Network, changes: Sequence[Change], trainable: Mapping[Any, str]
) -> None:
    symbols, objects = (
        _symbols(description, changed_constants(changes) | dict(trainable)),
        network.sorted_objects,
    )
    present = {obj.id for obj in objects}
    for change in changes:
        if change.owner is not None and whole(change.owner).id not in present:
            raise ValueError(f"{change.where}: that object is not in the network.")
    _switch(description, [change for change in changes if change.is_switch], symbols)
    assignments = [
        _set_constant(change, k, symbols, objects)
        if change.owner is None
        else _set_variable(change, k, symbols)
        for k, change in enumerate(changes)
        if not change.is_switch
    ]
    description.operations[:0] = assignments
    description.externals = list(symbols.externals.values())
    description.groups = list(symbols.groups.values())
    arrays = description.arrays
    description.trainable = {arrays[key]: name for key, name in trainable.items() if key in arrays}
    for name in changed_constants(changes):
        readers = tuple(external for external in description.externals if external.name == name)
        arrays[name].source = Source("changed_constant", readers)


def _symbols(description: Description, wanted: Mapping[Any, str]) -> Symbols:
    """Symbols that go on from those of a description."""
    symbols = Symbols(description.names, wanted)
    symbols.arrays, symbols.columns = description.arrays, description.columns
    symbols.clocks = {float(clock.brian.dt_): clock for clock in description.clocks}
    symbols.groups = {id(group.brian): group for group in description.groups}
    symbols.externals = {("", k, None): external for k, external in enumerate(description.externals)}
    symbols.streams = itertools.count(_FIRST_STREAM)
    return symbols


def _first_step(run: int, clock: Clock, symbols: Symbols) -> Node:
    return symbols.given(f"run{run}_start", "int", "run_start", clock.brian, run)


def _once(change: Change, code: Translator, changes: Changes, count: Node) -> Regular:
    """Between two runs, every clock waits at its first step of the second."""
    symbols = code.symbols
    waiting = [apply("eq", c.timestep, _first_step(change.run, c, symbols)) for c in symbols.clocks.values()]
    clock = replace(code.clock, active=functools.reduce(operator.and_, waiting))
    return Regular(change.where, symbols.group(code.owner), clock, changes, count, None)


def _given(position: int, target: Node, each: bool) -> Node:
    array = target.data
    values = Array(
        f"{array.name}_new", array.kind, None if each else 1, Source("change", (position,)), array.wide
    )
    return values[IDX if each else 0]


def _set_variable(change: Change, position: int, symbols: Symbols) -> Regular:
    code = Translator(symbols, change.owner, change.where)
    if change.code is None:
        target = code.target(change.name)
        changes = {target: _given(position, target, not change.owner.variables[change.name].scalar)}
    else:
        # As in Brian2, refractoriness shields a clamped variable from an expression, but not from a value.
        changes = code.execute(text := f"{change.name} = {change.code}")
        code.check_units(text)
    op = _once(change, code, changes, symbols.count(change.owner))
    check_operations([op], symbols)
    return op


def _set_constant(change: Change, position: int, symbols: Symbols, objects: Sequence[Any]) -> Regular:
    name, code = change.name, Translator(symbols, home_of(change, objects), change.where)
    owners = [group.brian for group in symbols.groups.values() if name in group.brian.variables]
    if owners and name not in symbols.arrays:
        raise KeyError(f"'{name}' is a variable of {label(owners[0])}. Write set(group, {name}=...).")
    if (external := symbols.external(name, code.owner, None)) is None:
        hint = did_you_mean(name, [each.name for each in symbols.externals.values()])
        raise KeyError(f"{change.where}: no namespace has that name.{hint}")
    if callable(external.first) or constant_kind(external.first) == "bool":
        raise refusal(change.where, "it is not a number", "Multiply by a constant, and change that")
    target = symbols.constant(external)
    if not isinstance(change.code, str):
        return _once(change, code, {target: _given(position, target, each=False)}, node(1))
    for used in sorted(get_identifiers(change.code)):
        function = b2.DEFAULT_FUNCTIONS.get(used)
        if used in code.owner.variables or (function and not function.stateless):
            problem = f"the new value of an external constant reads '{used}'"
            raise refusal(change.where, problem, f"Make '{name}' a (shared) variable of a group")
    value, dim = cast(code.expression(change.code), "float"), b2.get_dimensions(external.first)
    if (found := code.dimensions(change.code)) != dim:
        raise b2.DimensionMismatchError(f"{change.where} has the wrong units", found, dim)
    return _once(change, code, {target: value}, node(1))


def _runner_of(op: Operation) -> Any:
    if isinstance(op, Pathway):
        return op.ends.wiring.pathway
    return op.group.brian.state_updater if isinstance(op, Update) else getattr(op, "runner", None)


def _switch(description: Description, switches: Sequence[Change], symbols: Symbols) -> None:
    operations = [
        (runner.id, op) for op in description.of_kind(Code) if (runner := _runner_of(op)) is not None
    ]
    states: dict[Operation, dict[int, bool]] = {}
    for change in switches:
        for part in with_parts(change.owner):
            own = [op for runner, op in operations if runner == part.id]
            _check_switch(change, part, own)
            for op in own:
                waited = change.run > 0 or op in states
                by_run = states.setdefault(op, {0: bool(part.active)})
                delayed = isinstance(op, Pathway) and op.ends.wiring.layout.lags != "none"
                if delayed and waited and change.code and not by_run[max(by_run)]:
                    problem = "it has delays, and a protocol switches it on, which thaws Brian2's spike queue"
                    raise refusal(op.where, problem, "Multiply its effect by a constant, and change that")
                by_run[change.run] = bool(change.code)
    for op, by_run in states.items():
        assert isinstance(op, Code)
        on = node(by_run[0])
        for run, state in list(by_run.items())[1:]:
            begun = op.clock.timestep >= _first_step(run, op.clock, symbols)
            on = on | begun if state else on & ~begun
        op.changes = _while(on, op.changes)
        if isinstance(op, Pathway):
            op.unconditional = _while(on, op.unconditional)
        if isinstance(op, Update):
            op.rates = {x: where(on, rate, 0.0) for x, rate in op.rates.items()}


def _check_switch(change: Change, part: Any, operations: Sequence[Operation]) -> None:
    if isinstance(part, MONITORS):
        raise refusal(change.where, "a monitor records the whole trial", "Select the times from its record")
    if vars(part).get("events") and not isinstance(part, b2.Synapses):
        problem = "Brian2 repeats the last spikes of an inactive group in every step"
        raise refusal(change.where, problem, "Switch the Synapses that leave it, or set its rates to 0")
    if isinstance(part, b2.Subgroup):
        raise refusal(change.where, "a subgroup has no code of its own", "Switch what acts on it")
    acts = isinstance(part, b2.CodeRunner | b2.NetworkOperation) and (part.active or change.code)
    if acts and (not operations or any(isinstance(op, Update) and op.refractoriness for op in operations)):
        problem = f"{label(part)} cannot be switched within a trial"
        raise refusal(change.where, problem, "Multiply its effect by a constant, and change that")


def _while(on: Node, changes: Changes) -> Changes:
    """An increment stays one, since that decides how it is delivered."""
    found = {}
    for x, new in changes.items():
        step = increment(new, x) if x.kind == "float" else None
        found[x] = where(on, new, x) if step is None else x + where(on, step, 0.0)
    return found
