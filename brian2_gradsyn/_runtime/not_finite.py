"""Say where and when a value stopped being finite."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from brian2 import second

from .._compiler.ir.expr import Array
from .built import Built
from .kernel import Call, Halted
from .values import Values

ADVICE = "Look for runaway activity, a time constant near 0 or below dt, or a function outside its domain."


def locate(
    halt: Halted, built: Built, values: Values, call: Call, execute: Callable[[Call], object]
) -> FloatingPointError:
    """Run the faulty trial again, with a check after every step."""
    trial, arrays = halt.trial, [slot.array for slot in built.generated.slots]
    for array in arrays:
        given = array.source and array.source.kind in ("variable", "constant", "parameter", "table")
        if given and np.isnan(values(array)).any():
            return FloatingPointError(f"{_name(array)} holds NaN before the trial starts.")
    try:
        execute(replace(call.part(range(trial, trial + 1)), watch=True))
    except Halted as located:
        halt = located
    primal = next((a for a, d in built.program.derivatives.items() if d is arrays[halt.array]), None)
    what = _name(arrays[halt.array]) if primal is None else f"The derivative by {_name(primal)}"
    where = f"element {halt.element} at t = {halt.time * second} in trial {trial}"
    return FloatingPointError(f"{what} is not finite, first for {where}. {ADVICE}")


def _name(array: Array) -> str:
    if array.source is None or array.source.kind != "variable":
        return f"'{array.name}'"
    variable = array.source.subject[0]
    return f"{variable.owner.name}.{variable.name}"
