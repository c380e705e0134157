"""Wide differences of the loss with hard spikes: the slope that a user of stock Brian2 would see."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from ._parameters.parameter import Parameter
from ._parameters.preserving import preserved
from ._parameters.scales import delay_step

#: The step to either side, as a share of a parameter's size.
SHARE = 0.05


def uphill(parameter: Parameter, gradient: np.ndarray) -> np.ndarray:
    """A change that moves each element by the parameter's size, the way that its gradient says is up."""
    values = parameter.get()
    return np.sign(gradient) * np.sqrt(np.square(values).sum() / max(values.size, 1))


def predicted_slope(
    gradient: Mapping[Parameter, np.ndarray], change: Mapping[Parameter, np.ndarray]
) -> float:
    return float(sum(np.sum(gradient[parameter] * x) for parameter, x in change.items()))


def wide_slope(loss: Callable[[], float], change: Mapping[Parameter, np.ndarray]) -> float:
    """NaN if the model diverges at either end."""
    ends = []
    for share in (SHARE, -SHARE):
        with preserved(list(change)):
            for parameter, x in change.items():
                values = parameter.get() + share * x
                parameter.set(np.maximum(values, 0) if delay_step(parameter) else values)
            try:
                ends.append(loss())
            except FloatingPointError:
                return np.nan
    return (ends[0] - ends[1]) / (2 * SHARE)
