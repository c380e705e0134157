"""Numbers with the units of Brian2, or of the package `quantities`, as plain arrays in SI base units."""

from typing import Any

import numpy as np
from brian2 import DimensionMismatchError, Quantity, get_dimensions, second
from brian2.core.variables import VariableView
from brian2.units.fundamentalunits import get_or_create_dimension

from .containers import by_position, from_tensor, refuse_masked

_BASE_UNITS = ("m", "kg", "s", "A", "K", "mol", "cd")
#: The temperature of 0 on a scale, in kelvin. In a compound unit, such as mV/degC, it is a difference.
_ZEROS = {"degC": 273.15, "degF": 459.67 * 5 / 9}


def in_si_units(values: Any, dim: Any, name: str, allow_nan: bool = False) -> np.ndarray:
    """Numbers with the units ``dim``, as a plain array that may share memory with them."""
    if isinstance(values, VariableView):
        values = values[:]
    values = with_brian_units(by_position(from_tensor(values)), name)
    nested = isinstance(values, list | tuple) and any(
        hasattr(x, "__len__") for x in values if not isinstance(x, str)
    )
    if nested:
        values = [in_si_units(x, dim, name, allow_nan) for x in values]
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length.") from None
    if nested:
        return array
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but holds {array.dtype}.")
    # Comparing two dimensions by value takes longer than all the rest.
    if array.size and (found := get_dimensions(values)) is not dim and found != dim:
        problem = f"{name} has the wrong units; the first below were given, the second are needed"
        if isinstance(values, np.ma.MaskedArray):
            problem += ". A masked array loses its units: give array.filled(numpy.nan)*unit"
        raise DimensionMismatchError(problem, found, dim)
    if allow_nan and np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    else:
        refuse_masked(values, name)
    if array.dtype.kind == "f" and not (fine := ~np.isinf(array) if allow_nan else np.isfinite(array)).all():
        where = tuple(int(k) for k in np.argwhere(~fine)[0])
        place = f" at index {where}" if where else ""
        raise ValueError(f"{name} holds {array[where]}{place}. It must be finite, with no NaN.")
    return array


def dimensions_of(values: Any, name: str) -> Any:
    """The dimensions of an array, or of the first number in a list."""
    while isinstance(values := by_position(values), list | tuple) and values:
        values = values[0]
    return get_dimensions(with_brian_units(values, name))


def positive_time(time: Any, name: str) -> float:
    """In seconds."""
    seconds = in_si_units(time, second.dim, name)
    if seconds.shape != () or seconds <= 0:
        raise ValueError(f"{name} must be one positive time, not {time}.")
    return float(seconds)


def with_brian_units(values: Any, name: str) -> Any:
    """An array of the package `quantities` as a Brian2 Quantity. Anything else is returned as it is."""
    if not hasattr(getattr(values, "units", None), "simplified"):
        return values
    unit = values.units.simplified
    powers = {base.symbol: power for base, power in unit.dimensionality.items()}
    if not set(powers) <= set(_BASE_UNITS):
        raise ValueError(f"{name} is in {values.dimensionality}, which cannot be written in SI base units.")
    magnitude, zero = np.asarray(values.magnitude), _ZEROS.get(values.dimensionality.string, 0.0)
    return Quantity(
        magnitude.astype(np.result_type(magnitude, float)) * float(unit.magnitude) + zero,
        dim=get_or_create_dimension(**powers),
    )
