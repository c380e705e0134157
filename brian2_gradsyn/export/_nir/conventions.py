"""The conventions that a NIR graph leaves open."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
from brian2 import Quantity, check_units, second


@dataclass(frozen=True)
class Conventions:
    """A graph's step, its unit of time and the time integral of one of its spikes, all in seconds."""

    dt: float
    time_unit: float
    spike_area: float


@check_units(dt=second, time_unit=second, spike_area=second)
def conventions(dt: Quantity, time_unit: Quantity, spike_area: Quantity | None) -> Conventions:
    """Check the user's choice. By default a spike is a pulse of height 1 that lasts one step."""
    given = {"dt": dt, "time_unit": time_unit, "spike_area": dt if spike_area is None else spike_area}
    for name, value in given.items():
        if not 0 < float(value) < np.inf:
            raise ValueError(f"{name} must be a positive time, but is {value}.")
    return Conventions(**{name: float(value) for name, value in given.items()})


def import_nir() -> ModuleType:
    """Import the optional ``nir`` package."""
    try:
        import nir
    except ImportError as error:
        raise ImportError("NIR needs the package 'nir': pip install 'brian2_gradsyn[nir]'.") from error
    return nir
