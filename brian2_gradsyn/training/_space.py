"""All trainable values as one vector: where each may lie, and what its steps are measured in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from brian2 import Synapses, get_dimensions, second

from .._parameters.parameter import Parameter
from .._parameters.scales import delay_step
from .._parameters.settings import bounds_of, by_parameter, per_element, scale_of

_NO_UNIT = get_dimensions(1)


class Space:
    def __init__(
        self, parameters: Sequence[Parameter], scales: Any, bounds: Any, masks: Any, dale: Any
    ) -> None:
        self.parameters = parameters
        self.shapes = {p: p.get().shape for p in parameters}
        ends = np.cumsum([0, *(p.get().size for p in parameters)])
        self.parts = {p: slice(a, b) for p, a, b in zip(parameters, ends, ends[1:], strict=False)}
        self.free = np.ones(ends[-1], bool)
        self.lower, self.upper = np.full(ends[-1], -np.inf), np.full(ends[-1], np.inf)
        self.given_scales = {p: scale_of(p, x) for p, x in by_parameter(scales, parameters, "scales").items()}
        for setting, name, apply in (
            (masks, "masks", self._mask),
            (bounds, "bounds", self._bound),
            (dale, "dale", self._keep_signs),
        ):
            for parameter, given in by_parameter(setting, parameters, name).items():
                apply(parameter, given)
        #: The parameters that move by factors.
        self.logarithmic: list[Parameter] = []

    def start_from(self, values: np.ndarray, dt: float) -> None:
        """Add the bounds of times, which depend on the values that the run first started from."""
        for parameter, part in self.parts.items():
            if delay_step(parameter):
                self.lower[part] = np.maximum(self.lower[part], 0)
            elif parameter.dim == second.dim and (values[part] > 0).all():
                # Below dt, explicit methods diverge. A bound of the user's own takes precedence.
                floor = np.minimum(np.minimum(values[part], dt), self.upper[part])
                self.lower[part] = np.where(np.isinf(self.lower[part]), floor, self.lower[part])
                if parameter not in self.given_scales and (self.lower[part] >= 0).all():
                    self.logarithmic.append(parameter)
            if (self.lower[part] > self.upper[part]).any():
                raise ValueError(f"The bounds and signs of {parameter.name} leave it no value.")

    def read(self) -> np.ndarray:
        values = {parameter: parameter.get() for parameter in self.parameters}
        for parameter, found in values.items():
            if found.shape != self.shapes[parameter]:
                raise ValueError(f"{parameter.name} changed its size during training. Call train anew.")
        return np.concatenate([found.ravel() for found in values.values()])

    def write(self, values: np.ndarray) -> None:
        try:
            for parameter, part in self.parts.items():
                parameter.set(values[part].reshape(self.shapes[parameter]))
        except ValueError:
            self.read()  # names the cause, if that is new synapses
            raise

    def spread(self, numbers: Any) -> np.ndarray:
        """From one number for each parameter to one for each element."""
        return np.asarray(numbers).repeat([part.stop - part.start for part in self.parts.values()])

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """The root mean square of each parameter's free elements."""
        free = [values[part][self.free[part]] for part in self.parts.values()]
        return np.array([np.sqrt(np.square(x).sum() / max(len(x), 1)) for x in free])

    def scales(self, values: np.ndarray, least: np.ndarray) -> np.ndarray:
        """The scale of each element. It is 0 where masked, and while a parameter's ``least`` scale is 0."""
        scales = self.spread(np.maximum(least, self.sizes(values)))
        for parameter in self.logarithmic:
            scales[self.parts[parameter]] = values[self.parts[parameter]]
        for parameter, given in self.given_scales.items():
            scales[self.parts[parameter]] = given
        return scales * self.free

    def move(self, values: np.ndarray, change: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Take a step that is measured in scales."""
        change = change.copy()
        for parameter in self.logarithmic:
            change[self.parts[parameter]] = np.expm1(change[self.parts[parameter]])
        return self.project(values + change * scales)

    def project(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.free, np.minimum(np.maximum(values, self.lower), self.upper), values)

    def _mask(self, parameter: Parameter, given: Any) -> None:
        mask = per_element(given, _NO_UNIT, self.shapes[parameter], f"The mask of {parameter.name}")
        if not np.isin(mask, (0, 1)).all():
            raise ValueError(f"The mask of {parameter.name} must hold only True and False.")
        self.free[self.parts[parameter]] = mask

    def _bound(self, parameter: Parameter, given: Any) -> None:
        part = self.parts[parameter]
        self.lower[part], self.upper[part] = bounds_of(parameter, given)

    def _keep_signs(self, parameter: Parameter, given: Any) -> None:
        synapses = None if isinstance(parameter.key, str) else parameter.subject.owner
        if not isinstance(synapses, Synapses) or parameter.subject.scalar:
            raise ValueError(
                f"dale is for variables with a value for each synapse, which {parameter.name} is not."
            )
        name = f"The signs for {parameter.name}, one for each presynaptic neuron,"
        signs = per_element(given, _NO_UNIT, (len(synapses.source),), name)
        if not np.isin(signs, (-1, 0, 1)).all():
            raise ValueError(f"{name} must be 1, -1, or 0 for either sign.")
        signs, part = signs[parameter.select(synapses.i[:])], self.parts[parameter]
        self.lower[part] = np.maximum(self.lower[part], np.where(signs > 0, 0, -np.inf))
        self.upper[part] = np.minimum(self.upper[part], np.where(signs < 0, 0, np.inf))
