"""Values as Python source. Text from a model passes through ``repr``, so it can never become code."""

import keyword
from typing import Any

import brian2
import numpy as np
from brian2.core.variables import Constant
from brian2.units.fundamentalunits import Dimension, get_dimensions

from ..._parameters.files import exponents

_BASE = ("metre", "kilogram", "second", "amp", "kelvin", "mole", "candle")
_DERIVED = ("hertz", "volt", "siemens", "farad", "ohm", "coulomb", "mmolar")
_CUSTOMARY = {"second": "ms", "volt": "mV", "amp": "pA", "siemens": "nS", "farad": "pF", "ohm": "Mohm"}
_NAMED = {getattr(brian2.units.allunits, name).dim: name for name in (*_BASE, *_DERIVED)}


def unit(dim: Dimension) -> str:
    """Spell the unscaled unit in names that both Python and Brian2's equations accept."""
    if dim in _NAMED:
        return _NAMED[dim]
    for top, top_name in _NAMED.items():
        for bottom, bottom_name in ((brian2.second.dim, "second"), (brian2.metre.dim**2, "metre**2")):
            if top / bottom == dim and not dim.is_dimensionless:
                return f"{top_name}/{bottom_name}"
    powers = zip(_BASE, exponents(dim), strict=True)
    return "*".join(f"{name}**{int(p) if p.is_integer() else p}" for name, p in powers if p) or "1"


def with_unit(source: str, dim: Dimension) -> str:
    """Give units to the source of a value in SI base units."""
    return source if dim.is_dimensionless else f"{source} * {unit(dim)}"


def scalar(value: Any) -> str:
    """Spell a number or a quantity so that it comes back bit for bit."""
    number, dim = np.asarray(value).item(), get_dimensions(value)
    if not np.isfinite(number):
        return with_unit(f"float({str(number)!r})", dim)
    if customary := _CUSTOMARY.get(unit(dim)):
        scale = float(getattr(brian2, customary))
        short = float(f"{number / scale:.12g}")
        if short * scale == number:
            return f"{short!r} * {customary}"
    return with_unit(repr(number), dim)


def constant(variable: Constant) -> str:
    """Spell an external constant with its type, which Brian2 keeps apart from its value."""
    dtype = np.dtype(variable.dtype)
    if not variable.dim.is_dimensionless:
        return scalar(brian2.Quantity(variable.value, dim=variable.dim))
    if dtype.kind == "b":
        return repr(bool(variable.value))
    source = scalar(variable.value)
    return source if dtype == np.dtype(type(variable.value)) else f"np.{dtype.name}({source})"


def text(string: str) -> str:
    """Spell a string, with one literal for each of its lines."""
    lines = string.splitlines(keepends=True)
    if len(lines) < 2:
        return repr(str(string))
    return "\n".join(["(", *(f"    {line!r}" for line in lines), ")"])


def is_plain_name(name: str) -> bool:
    """Tell whether a name can follow a dot in Python."""
    return name.isascii() and name.isidentifier() and not keyword.iskeyword(name)


def attribute(source: str, name: str) -> str:
    """Spell the attribute of an object."""
    return f"{source}.{name}" if is_plain_name(name) else f"getattr({source}, {name!r})"


def mapping(sources: dict[str, str]) -> str:
    """Spell a dictionary, given the source of each value."""
    return _listing("{", [f"{str(key)!r}: {source}" for key, source in sources.items()], "}")


def call(function: str, *positional: str, **named: str | None) -> str:
    """Spell a call, given the source of each argument. Those that are None are left out."""
    arguments = [*positional, *(f"{key}={source}" for key, source in named.items() if source is not None)]
    return _listing(f"{function}(", arguments, ")")


def _listing(opening: str, items: list[str], closing: str) -> str:
    line = f"{opening}{', '.join(items)}{closing}"
    if len(line) <= 80 and "\n" not in line:
        return line
    return "\n".join([opening, *("    " + item.replace("\n", "\n    ") + "," for item in items), closing])
