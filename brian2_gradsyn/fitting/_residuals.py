"""The differences from a recording and their Jacobian, for SciPy's `least_squares`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from brian2 import Quantity
from scipy.optimize import Bounds

from .._compiler.reading.scope import Scope
from .._parameters.preserving import preserved
from .._parameters.settings import whole_number
from .._runtime.trials import Trials
from ..model import DifferentiableNetwork
from ._space import Space
from ._target import Target, by_sweep


class Residuals:
    """The gated model minus a recording, as a function of all trainable values in one vector ``x``.

    There is one residual for each time step that is nearest to a sample, as a share of the recording's
    range between spikes. ``x`` is 0 at the start, and is logarithmic in values that keep their sign.
    The model's values change only in `write`::

        residuals = Residuals(model, neuron, "v", recording)
        result = scipy.optimize.least_squares(residuals, residuals.x0, residuals.jacobian, residuals.bounds)
        residuals.write(result.x)

    Parameters
    ----------
    model, group, variable, recording, dt, inputs, bounds, seed, threshold
        As for `fit`.
    mask_spikes : bool
        Whether to leave out the samples around the recorded spikes.

    Attributes
    ----------
    x0 : ndarray
    bounds : scipy.optimize.Bounds
    """

    x0: np.ndarray
    bounds: Bounds

    def __init__(
        self,
        model: DifferentiableNetwork,
        group: Any,
        variable: str,
        recording: Any,
        *,
        dt: Quantity | None = None,
        inputs: Mapping[Any, Any] | None = None,
        bounds: Mapping[Any, Any] | None = None,
        seed: int = 0,
        threshold: Any = None,
        mask_spikes: bool = False,
    ) -> None:
        seed, scope = whole_number(seed, "seed"), Scope(level=1)
        self._target = target = Target(model, group, variable, recording, dt, inputs, threshold, seed, scope)
        self._space = space = Space(model.parameters, bounds, target.error)
        self._used = target.sampled & ~target.spiking if mask_spikes else target.sampled
        # SciPy wants room between the bounds even of a value that is fixed.
        self.x0, self.bounds = (
            np.zeros(space.size),
            Bounds(space.lower, np.maximum(space.upper, space.lower + 1e-3)),
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the residuals. They are inf where the model diverges, which sends SciPy's step back."""
        target = self._target
        with preserved(self._space.parameters):
            try:
                traces = by_sweep(self._trials(x).along({})[0][0].values)
            except FloatingPointError:
                return np.full(self._used.sum(), np.inf)
        return (traces - target.values)[self._used] / target.span

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Return their exact derivatives, [residual, entry of x]. Each column is one run in forward mode."""
        space = self._space
        with preserved(space.parameters):
            trials = self._trials(x)
            self._target.engine.warn(trials)
            directions = space.whole(np.diag(space.slopes(x)), present=False)
            moved = (
                trials.along({key: rows[k] for key, rows in directions.items()})[1][0]
                for k in range(space.size)
            )
            return np.column_stack([by_sweep(each)[self._used] for each in moved]) / self._target.span

    def parameters(self, x: np.ndarray) -> dict[str, Any]:
        """Return the values that ``x`` stands for, with units, by each parameter's name."""
        return self._space.named(self._checked(x))

    def write(self, x: np.ndarray) -> None:
        """Put the values that ``x`` stands for into the Brian2 objects."""
        self._space.write(self._checked(x))

    def _checked(self, x: np.ndarray) -> np.ndarray:
        if np.shape(x) != self.x0.shape:
            raise ValueError(f"x has shape {np.shape(x)}, but must be like x0, {self.x0.shape}.")
        return np.asarray(x, float)

    def _trials(self, x: np.ndarray) -> Trials:
        self.write(x)
        return self._target.prepare("tangent")
