"""Hold a trace to the function itself, which is called on copies of the state."""

from __future__ import annotations

import contextlib
import io
import itertools
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from brian2.core.variables import ArrayVariable
from brian2.devices.device import RuntimeDevice

from ...._brian import internals
from ...ir.evaluate import evaluate
from ...ir.expr import IDX, Array
from ..description import Regular, Summed
from .trace import Trace
from .values import Untraceable

_STEPS = (0, 1, 2, 10, 137, 1000, 12345)
_MOST_MOMENTS = 12


class _Copies(RuntimeDevice):
    """Takes the place of a variable's device. Only the thread that made it sees the copies."""

    def __init__(self, device: Any, values: dict[Any, np.ndarray]) -> None:
        self.device, self.values, self.thread = device, values, threading.get_ident()

    def get_value(self, variable: Any, access_data: bool = True) -> Any:
        if threading.get_ident() == self.thread:
            return self.values[variable]
        return self.device.get_value(variable, access_data)

    def fill_with_array(self, variable: Any, values: Any) -> None:
        self.get_value(variable)[:] = values

    def __getattr__(self, name: str) -> Any:
        return getattr(self.device, name)


@contextlib.contextmanager
def _on_copies(values: dict[Any, np.ndarray]) -> Iterator[None]:
    devices = {variable: variable.device for variable in values}
    try:
        for variable, device in devices.items():
            variable.device = _Copies(device, values)
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    finally:
        for variable, device in devices.items():
            variable.device = device


def verify(trace: Trace) -> None:
    """At several times, among them those around each number in the function, and in several states."""
    dt, rng = trace.clock.brian.dt_, np.random.default_rng(0)
    moments = sorted({round(x / dt) for x in trace.numbers if 0 < x / dt < 1e9})[:_MOST_MOMENTS]
    steps = sorted({*_STEPS, *(max(k + shift, 0) for k in moments for shift in (-1, 0, 1))})
    variables = [x for x in trace.symbols.arrays if x in trace.variables and isinstance(x, ArrayVariable)]
    failures = []
    for step, spread in zip(steps, itertools.cycle((0.0, 1.0, 0.1))):
        state = {x: _varied(x, spread, rng) for x in variables}
        theirs = {x: values.copy() for x, values in state.items()}
        ticks = {clock: int(np.ceil(step * dt / clock.dt_ - 1e-4)) for clock in trace.clocks}
        for clock, tick in ticks.items():
            theirs[clock.variables["timestep"]] = np.array([tick])
            theirs[clock.variables["t"]] = np.array([tick * clock.dt_])
        try:
            with _on_copies(theirs):
                trace.operation.run()
        except Exception as error:  # A table may end before this time, or a made-up state be out of range.
            failures.append(error)
            continue
        _replay(trace, state, ticks)
        for variable, ours in state.items():
            if not _agree(ours, theirs[variable]):
                name = f"{variable.owner.name}.{variable.name}"
                raise Untraceable(f"calling it at t = {step * dt:g} s gives another {name} than its trace")
    lasting = [x for x in failures if not isinstance(x, LookupError | ArithmeticError | ValueError)]
    if lasting or len(failures) == len(steps):
        first = (lasting or failures)[0]
        raise Untraceable(f"calling it raises {type(first).__name__} ({first})", "Correct that")


def _varied(variable: Any, spread: float, rng: np.random.Generator) -> np.ndarray:
    values = np.array(variable.get_value())
    if values.dtype.kind == "f" and not variable.read_only:
        size = np.abs(values[np.isfinite(values)]).max(initial=0) or 1.0
        values += spread * size * rng.normal(size=values.shape)
    return values


def _agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if ours.dtype.kind != "f":
        return np.array_equal(ours, theirs)
    tolerance = np.finfo(ours.dtype).eps ** 0.5
    scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
    return bool(np.allclose(ours, theirs, tolerance, tolerance * scale + 1e-300, equal_nan=True))


def _replay(trace: Trace, state: dict[Any, np.ndarray], ticks: dict[Any, int]) -> None:
    arrays = {trace.symbols.arrays[variable]: values for variable, values in state.items()}
    arrays |= {trace.symbols.clock(clock).timestep.data: np.array([tick]) for clock, tick in ticks.items()}

    def values(array: Array) -> np.ndarray:
        if array not in arrays:
            arrays[array] = np.array(_given(trace, array), ndmin=1)
        return arrays[array]

    for op in trace.operations:
        assert isinstance(op, Regular | Summed)
        (target,), (value,) = op.targets(), op.expressions()
        elements = {IDX: np.arange(op.count.data if isinstance(op, Regular) else op.group.size)}  # type: ignore[arg-type]
        at, new = (evaluate(x, values, elements) + 0 * elements[IDX] for x in (target.args[0], value))
        if isinstance(op, Summed):
            values(target.data)[:] = np.bincount(at, new, op.count.data)
        else:
            values(target.data)[at] = new


def _given(trace: Trace, array: Array) -> Any:
    assert array.source is not None
    kind, (subject, *more) = array.source
    names = trace.symbols.names
    if kind in ("traced", "dt", "parameter", "size"):
        return {
            "traced": lambda: subject.values,
            "dt": lambda: subject.dt_,
            "parameter": lambda: float(names.scope[subject]),
            "size": lambda: len(subject),
        }[kind]()
    if kind == "constant":
        return np.asarray(subject.value(names))
    table = subject.value(names)
    if kind == "table_shift":
        return 0.5 / internals.oversampling(more[0].dt_, table.dt)
    return {"table": table.values.ravel(), "table_rows": len(table.values), "table_rate": 1 / table.dt}[kind]
