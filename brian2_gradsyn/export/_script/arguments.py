"""The source of those constructor arguments that need neither another object nor the data file."""

from typing import Any

import numpy as np
from brian2 import BrianObject, NeuronGroup, StateUpdateMethod, Synapses, prefs, second
from brian2.core.variables import Subexpression

from ..._brian.internals import is_internal, linked_names, pathways
from ..._compiler.reading.messages import label
from ...errors import UnsupportedModelError
from .literals import mapping, scalar, text
from .strings import equation_text, equations

_STOCK_METHODS = (
    *("exact", "linear", "independent", "exponential_euler", "euler", "rk2", "rk4", "milstein", "heun"),
    *("gsl", "gsl_rk2", "gsl_rk4", "gsl_rkf45", "gsl_rkck", "gsl_rk8pd"),
)
_OF_GROUPS = {"N", "i", "t", "dt", "t_in_timesteps"}
_OF_SYNAPSES = _OF_GROUPS | {"j", "N_incoming", "N_outgoing", "delay"}


def dtype_source(dtype: Any) -> str:
    return "bool" if np.dtype(dtype) == bool else f"np.{np.dtype(dtype).name}"


def string_or_scalar(value: Any) -> str:
    return text(value) if isinstance(value, str) else scalar(value)


def placement(obj: BrianObject, default_slot: str | None) -> dict[str, str | None]:
    return {
        "when": None if obj.when == default_slot else repr(str(obj.when)),
        "order": str(int(obj.order)) if obj.order else None,
        "name": repr(obj.name),
    }


def model_source(group: NeuronGroup | Synapses) -> str:
    return text("\n".join(equation_text(equation) for equation in equations(group)))


def stored_variables(group: NeuronGroup | Synapses) -> dict[str, Any]:
    """Return the variables that hold values of their own, and refuse any that no equation declares."""
    declared = (
        {equation.varname for equation in equations(group)} | set(group.equations.names) | {"lastupdate"}
    )
    inherited = set(group.target.variables) if isinstance(group, Synapses) else set()
    stock = _OF_SYNAPSES if isinstance(group, Synapses) else _OF_GROUPS
    stored = {}
    for name, variable in group.variables.items():
        is_noise = name.partition("_")[0] == "xi"
        if is_internal(name) or is_noise or name.endswith(("_pre", "_post")) or name in stock:
            continue
        if name not in declared | inherited:
            raise UnsupportedModelError(
                f"{label(group)}: {name!r} is not in its equations. Declare it there."
            )
        is_own = name in declared and name not in linked_names(group) and variable.owner.id == group.id
        if is_own and not isinstance(variable, Subexpression):
            stored[name] = variable
    return stored


def integration(group: NeuronGroup | Synapses) -> dict[str, str | None]:
    """Return the arguments that decide the arithmetic: the method, its options, and unusual dtypes."""
    usual = (np.dtype(prefs.core.default_float_dtype), np.dtype(np.int32), np.dtype(bool))
    dtypes = {
        equation.varname: dtype_source(group.variables[equation.varname].dtype)
        for equation in (
            group.user_equations.values() if isinstance(group, NeuronGroup) else equations(group)
        )
        if not {"linked", "summed"} & set(equation.flags)
        and group.variables[equation.varname].dtype not in usual
    }
    updater = group.state_updater
    options = {
        key: string_or_scalar(v) for key, v in (getattr(updater, "method_options", None) or {}).items()
    }
    return {
        "method": None if updater is None else _method(group, updater.method_choice),
        "method_options": mapping(options) if options else None,
        "dtype": mapping(dtypes) if dtypes else None,
    }


def _method(group: NeuronGroup | Synapses, choice: Any) -> str:
    if isinstance(choice, list | tuple):
        return f"[{', '.join(_method(group, each) for each in choice)}]"
    for name in _STOCK_METHODS:
        if (
            name == choice.lower()
            if isinstance(choice, str)
            else StateUpdateMethod.stateupdaters.get(name) is choice
        ):
            return repr(name)
    raise UnsupportedModelError(
        f"{label(group)}: its integration method is your own, and a script holds no Python code. "
        "Use one of Brian2's methods."
    )


def pathway_arguments(synapses: Synapses) -> dict[str, str | None]:
    arguments: dict[str, dict[str, str]] = {"on_pre": {}, "on_post": {}, "on_event": {}, "delay": {}}
    for pathway in pathways(synapses):
        arguments[f"on_{pathway.prepost}"][pathway.objname] = text(pathway.code)
        if pathway.event != "spike":
            arguments["on_event"][pathway.objname] = repr(pathway.event)
        if (delay := pathway.variables["delay"]).scalar:
            arguments["delay"][pathway.objname] = scalar(delay.get_value().item() * second)
    return {key: mapping(sources) if sources else None for key, sources in arguments.items()}
