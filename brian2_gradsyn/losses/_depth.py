"""How far below threshold a neuron stays. A silent neuron has no spike to move, but this has a gradient."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._compiler.reading.probes import DISTANCE, Integral, Probe
from .._runtime.trials import Measurement
from ._base import Context
from ._weighting import Weighting, reciprocal


def depth_probes(weighting: Weighting, event: str, shape: str = "1.0") -> list[Probe]:
    """The integrals of the weighted distance to threshold, and of the weight, which ``shape`` multiplies."""
    weighting.constants[DISTANCE + event] = 0.0
    integrands = (f"({shape})*{DISTANCE}{event}", shape)
    return [weighting.probe(Integral, weighting.windowed(x), each=True) for x in integrands]


class Depth:
    """The mean distance below threshold, as a share of the way from reset to threshold: [trial, neuron]."""

    def __init__(self, measured: Sequence[Measurement], context: Context, group: object, event: str) -> None:
        distance, self.time = (each.values for each in measured)
        self._slope = -reciprocal(self.time) / context.reach(group, event) * (distance < 0)
        self.values = self._slope * distance

    def seeds(self, by_depth: np.ndarray) -> list[np.ndarray]:
        return [by_depth * self._slope, -by_depth * self.values * reciprocal(self.time)]
