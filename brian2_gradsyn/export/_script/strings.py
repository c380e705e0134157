"""Recovering the strings that define an object: its equations, and the external names that its code reads."""

from collections.abc import Iterator
from typing import Any

from brian2 import (
    DEFAULT_FUNCTIONS,
    CodeRunner,
    NeuronGroup,
    PoissonGroup,
    PoissonInput,
    SpatialNeuron,
    Synapses,
)
from brian2.codegen.translation import get_identifiers_recursively
from brian2.core.functions import DEFAULT_CONSTANTS
from brian2.core.namespace import DEFAULT_UNITS
from brian2.equations.equations import (
    BOOLEAN,
    DIFFERENTIAL_EQUATION,
    INTEGER,
    SUBEXPRESSION,
    SingleEquation,
)

from ..._brian.internals import pathways, refractory
from ..._compiler.reading.code import statements
from .literals import unit

_BUILT_IN = {*DEFAULT_FUNCTIONS, *DEFAULT_CONSTANTS, *DEFAULT_UNITS}
_OF_COMPARTMENTS = {
    *("v", "Ic", "Cm", "Ri", "gtot__private", "I0__private", "time_constant", "space_constant"),
    *("length", "distance", "area", "volume", "diameter", "r_length_1", "r_length_2"),
}


def equations(group: NeuronGroup | Synapses) -> list[SingleEquation]:
    """Return the equations that the user gave. Synapses and a SpatialNeuron keep them only in pieces."""
    if isinstance(group, SpatialNeuron):
        # Its point currents are part of Im by now.
        added = _OF_COMPARTMENTS | set("xyz" if group.flat_morphology.has_coordinates else "")
        found = {name: equation for name, equation in group.user_equations.items() if name not in added}
    elif isinstance(group, NeuronGroup):
        return list(group.user_equations.values())
    else:
        found = {**group.equations, **(group.event_driven or {})}
        found.pop(group.multisynaptic_index, None)
    if group.subexpression_updater is not None:
        for name, _, expression in statements(group.subexpression_updater.abstract_code):
            old = found[name]
            flags = [*old.flags, "constant over dt"]
            found[name] = SingleEquation(SUBEXPRESSION, name, old.dim, old.var_type, expression, flags)
    for name, updater in vars(group).get("summed_updaters", {}).items():
        dim = updater.target_var.dim
        found[name] = SingleEquation(SUBEXPRESSION, name, dim, expr=updater.expression, flags=["summed"])
    return list(found.values())


def equation_text(equation: SingleEquation) -> str:
    """Print an equation. Brian2's own printing loses ``integer`` and ``boolean``, and rounds exponents."""
    left = f"d{equation.varname}/dt" if equation.type == DIFFERENTIAL_EQUATION else equation.varname
    right = "" if equation.expr is None else f" = {equation.expr}"
    kind = {BOOLEAN: "boolean", INTEGER: "integer"}.get(equation.var_type, unit(equation.dim))
    flags = f" ({', '.join(equation.flags)})" if equation.flags else ""
    return f"{left}{right} : {kind}{flags}"


def external_names(group: Any, runners: list[CodeRunner]) -> list[str]:
    """Return the names that a group's code, and that of the extra runners on it, takes from a namespace."""
    read = get_identifiers_recursively(list(_expressions(group)), group.variables)
    for code in (*_code(group), *(_runner_code(runner) for runner in runners)):
        temporaries: set[str] = set()
        for name, _, expression in statements(code):
            read |= get_identifiers_recursively([expression], group.variables) - temporaries
            temporaries.add(name)
    # A pathway's code can read its delay, which Brian2 2.9 does not list among the synapses' variables.
    own = {*group.variables, *(["delay"] if isinstance(group, Synapses) and pathways(group) else [])}
    return sorted(read - own - _BUILT_IN)


def _expressions(group: Any) -> Iterator[str]:
    if isinstance(group, NeuronGroup | Synapses):
        yield from (str(equation.expr) for equation in equations(group) if equation.expr is not None)
    if isinstance(group, NeuronGroup | PoissonGroup):
        yield from group.events.values()
    if isinstance(group, NeuronGroup) and isinstance(refractory(group), str):
        yield refractory(group)


def _code(group: Any) -> Iterator[str]:
    if isinstance(group, NeuronGroup):
        yield from group.event_codes.values()
    elif isinstance(group, Synapses):
        yield from (pathway.code for pathway in pathways(group))
    elif isinstance(group, CodeRunner):
        yield group.abstract_code


def _runner_code(runner: CodeRunner) -> str:
    if isinstance(runner, PoissonInput):
        return f"{runner.target_var} += {runner.weight}" if isinstance(runner.weight, str) else ""
    return runner.abstract_code
