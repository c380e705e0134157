"""Recognising linear integrate-and-fire neurons from their equations, whatever their variables are called."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import sympy
from brian2 import DEFAULT_FUNCTIONS, NeuronGroup, Synapses
from brian2.core.variables import ArrayVariable, Constant, Subexpression
from brian2.parsing.sympytools import str_to_sympy
from brian2.utils.stringtools import get_identifiers, word_substitute

from ..._brian.internals import index_of, linked_names, refractory
from ..._compiler.reading.code import statements
from ..._compiler.reading.messages import label
from ...errors import UnsupportedModelError
from .._objects import resolve


def refuse(obj: Any, what: str) -> NoReturn:
    """Say what NIR cannot hold."""
    raise UnsupportedModelError(f"{label(obj)}: NIR cannot hold {what}. write_script exports any neuron.")


class Reader:
    """Turns a group's strings into SymPy expressions, and constant ones into a number for each element."""

    def __init__(self, group: NeuronGroup | Synapses, namespace: Mapping[str, Any]) -> None:
        self.group, self.namespace = group, namespace

    def parse(self, code: str) -> sympy.Expr:
        inlined = self._inline(code)
        for name in sorted(get_identifiers(inlined)):
            value = resolve(self.group, name, self.namespace)
            if callable(value) and (name not in DEFAULT_FUNCTIONS or not value.stateless):
                refuse(self.group, f"the function {name!r} in {code!r}")
        return str_to_sympy(inlined)

    def _inline(self, code: str) -> str:
        found = {name: self.group.variables.get(name) for name in get_identifiers(code)}
        inner = {
            name: f"({self._inline(v.expr)})" for name, v in found.items() if isinstance(v, Subexpression)
        }
        return word_substitute(code, inner)

    def constant(self, expression: sympy.Expr, where: str) -> np.ndarray:
        symbols = sorted(expression.free_symbols, key=str)
        values = [self._value(symbol.name, where) for symbol in symbols]
        functions = {name: function.pyfunc for name, function in DEFAULT_FUNCTIONS.items()}
        functions["int_"] = functions["int"]
        with np.errstate(all="ignore"):
            result = sympy.lambdify(symbols, expression, ["numpy", functions], dummify=True)(*values)
        if not np.isfinite(result).all():
            raise ValueError(f"{label(self.group)}: {where} is not finite. Is a time constant still zero?")
        return np.broadcast_to(result, len(self.group)).astype(float)

    def _value(self, name: str, where: str) -> np.ndarray:
        variable = resolve(self.group, name, self.namespace)
        if isinstance(variable, Constant):
            return np.asarray(variable.value, dtype=float)
        if not isinstance(variable, ArrayVariable) or _changes(variable):
            refuse(self.group, f"{where}, which depends on {name!r} in this way")
        values, index = variable.get_value().astype(float), index_of(self.group, name)
        return values[self.group.variables[index].get_value()] if index else values


def _changes(variable: ArrayVariable) -> bool:
    # Code that writes to anything but a state variable is refused, so parameters are constant.
    integrated = getattr(getattr(variable.owner, "equations", None), "diff_eq_names", ())
    return variable.name in ("t", "timestep", *integrated)


@dataclass(frozen=True)
class LinearNeurons:
    """Neurons with one value of each number per neuron, in SI units::

        dv/dt = -leak*v + gain*I + drive        dI/dt = -decay*I + current_drive

    NIR has no initial state, so ``v`` and ``I`` are measured from their present values.
    ``current`` is None if there is no ``I``, and ``threshold`` and ``reset`` if there are no spikes.
    """

    voltage: str
    current: str | None
    leak: np.ndarray
    gain: np.ndarray
    drive: np.ndarray
    decay: np.ndarray
    current_drive: np.ndarray
    threshold: np.ndarray | None
    reset: np.ndarray | None
    #: Whether a voltage that equals the threshold spikes.
    inclusive: bool


def recognise(group: NeuronGroup, namespace: Mapping[str, Any], input_first: bool) -> LinearNeurons:
    """Bring a group into the form of `LinearNeurons`, or refuse it.

    With ``input_first``, spikes arrive before the state is updated, as in simulators that step a current and
    then its voltage. Brian2's current is then a step ahead of theirs, and is measured from a step before.
    """
    _check_features(group)
    reader = Reader(group, namespace)
    flows = {
        sympy.Symbol(name, real=True): reader.parse(str(code))
        for name, code in group.equations.diff_eq_expressions
    }
    v, current = _roles(group, flows)
    start = {x: group.variables[x.name].get_value().astype(float) for x in flows}
    gain = decay = current_drive = np.zeros(len(group))
    if current is not None:
        current_slopes, current_drive = _linearise(reader, current, flows, start)
        decay, dt = -current_slopes[current], float(group.clock.dt_)
        if input_first:
            # A current that is gone within a step has no past.
            kept = 1 - dt * decay
            back = np.divide(dt * current_drive, kept, out=start[current].copy(), where=abs(kept) > 1e-6)
            start[current], current_drive = start[current] - back, current_drive + decay * back
    slopes, drive = _linearise(reader, v, flows, start)
    gain = gain if current is None else slopes[current]
    threshold = reset = None
    if "spike" in group.events:
        threshold, reset = _threshold(reader, v) - start[v], _reset(reader, v) - start[v]
    inclusive = threshold is not None and isinstance(reader.parse(group.events["spike"]), sympy.Ge | sympy.Le)
    current_name = None if current is None else current.name
    return LinearNeurons(
        v.name, current_name, -slopes[v], gain, drive, decay, current_drive, threshold, reset, inclusive
    )


def _check_features(group: NeuronGroup) -> None:
    if refractory(group) is not False:
        refuse(group, "a refractory period")
    for event in group.events.keys() - {"spike"}:
        refuse(group, f"the custom event {event!r}")
    for name in linked_names(group):
        refuse(group, f"the linked variable {name!r}")
    for name in group.equations.stochastic_variables:
        refuse(group, f"the noise {name!r}")


def _roles(
    group: NeuronGroup, flows: dict[sympy.Symbol, sympy.Expr]
) -> tuple[sympy.Symbol, sympy.Symbol | None]:
    """Return the voltage and the current. The current feeds the voltage, and not the other way round."""
    if len(flows) == 1:
        return next(iter(flows)), None
    if len(flows) == 2:
        for v, current in (tuple(flows), tuple(reversed(flows))):
            if flows[v].has(current) and not flows[current].has(v):
                return v, current
    refuse(
        group, f"the state variables {sorted(map(str, flows))}: it has a voltage, fed by at most one current"
    )


def _linearise(
    reader: Reader,
    x: sympy.Symbol,
    flows: dict[sympy.Symbol, sympy.Expr],
    start: dict[sympy.Symbol, np.ndarray],
) -> tuple[dict[sympy.Symbol, np.ndarray], np.ndarray]:
    """Return the slopes of dx/dt, and its value at the start."""
    where = f"'d{x}/dt = {reader.group.equations[x.name].expr}'"
    coefficients, rest = _split(reader, flows[x], list(flows), where)
    slopes = {y: reader.constant(coefficient, where) for y, coefficient in coefficients.items()}
    return slopes, reader.constant(rest, where) + sum(slopes[y] * start[y] for y in flows)


def _split(
    reader: Reader, expression: sympy.Expr, states: list[sympy.Symbol], where: str
) -> tuple[dict[sympy.Symbol, sympy.Expr], sympy.Expr]:
    polynomial = expression.as_poly(*states)
    if polynomial is None or polynomial.total_degree() > 1:
        refuse(reader.group, f"{where}, which is not linear in {' and '.join(map(str, states))}")
    return {x: polynomial.coeff_monomial(x) for x in states}, polynomial.coeff_monomial(1)


def _threshold(reader: Reader, v: sympy.Symbol) -> np.ndarray:
    where = f"the threshold {reader.group.events['spike']!r}"
    condition = reader.parse(reader.group.events["spike"])
    if isinstance(condition, sympy.Gt | sympy.Ge | sympy.Lt | sympy.Le):
        coefficients, rest = _split(reader, condition.gts - condition.lts, [v], where)
        slope = reader.constant(coefficients[v], where)
        if (slope > 0).all():
            return -reader.constant(rest, where) / slope
    refuse(reader.group, f"{where}: its neurons spike when {v} rises above a constant")


def _reset(reader: Reader, v: sympy.Symbol) -> np.ndarray:
    code = reader.group.event_codes.get("spike", "")
    steps = statements(code)
    if [step[:2] for step in steps] != [(v.name, "=")]:
        refuse(reader.group, f"the reset {code!r}: its reset sets {v} to a constant, and does nothing else")
    return reader.constant(reader.parse(steps[0][2]), f"the reset {code!r}")
