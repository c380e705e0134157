"""The distance between spike trains."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from brian2 import Quantity, get_dimensions

from .._compiler.reading.probes import ChargeTrace
from .._compiler.reading.scope import Scope
from .._inputs.spikes import read_spikes
from .._inputs.timing import Span, check_spikes
from .._inputs.units import positive_time
from .._runtime.trials import Measurement
from ._base import Context, Evaluated, Loss, Term
from ._depth import Depth, depth_probes
from ._weighting import ROUNDING, Weighting, check_weight


class _VanRossumTerm(Term):
    """Arrays are [trial, time, neuron]."""

    scores = "times"

    def __init__(self, weighting: Weighting, target: Any, tau: float, event: str) -> None:
        self.weighting, self.tau, self.event, self.takes_data = weighting, tau, event, target is None
        self.name, self.size = f"VanRossumLoss({weighting.group.name})", len(weighting.group)
        self.target, name = target, f"The target of {self.name}"
        self.spikes = None if target is None else read_spikes(target, self.size, name)
        charge = weighting.probe(ChargeTrace, event=event)
        self.probes = [charge, *depth_probes(weighting, event), *weighting.weight_traces()]

    def _wanted(self, charge: Measurement, context: Context) -> np.ndarray:
        """The target's charge. As in the model, a spike between two steps is split between them."""
        wanted = np.zeros(charge.values.shape)
        for k, trial in enumerate(wanted):
            indices, times = self.spikes or read_spikes(
                self.given(context, "targets")[k], self.size, f"The target of {self.name}, in trial {k},"
            )
            span = Span(charge.start, charge.start + charge.steps[k] * charge.dt, charge.dt)
            check_spikes(times, span, f"The target of {self.name}", charge.start)
            positions = (times - charge.start) / charge.dt
            before = np.floor(positions + ROUNDING).astype(int)
            late = np.where(positions - before < ROUNDING, 0, positions - before)
            for steps, share in ((before, 1 - late), (before + 1, late)):
                used = (before >= 0) & (steps < charge.steps[k])
                np.add.at(trial, (steps[used], indices[used]), share[used])
        return wanted

    def _filtered(self, charge: np.ndarray, dt: float) -> np.ndarray:
        from scipy.signal import lfilter  # it takes half a second to import

        return np.asarray(lfilter([1.0], [1.0, -np.exp(-dt / self.tau)], charge, axis=1))

    def evaluate(self, measured: Sequence[Measurement], context: Context) -> Evaluated:
        charge, dt, traces = measured[0].values.astype(float), measured[0].dt, measured[3:]
        first, last = self.weighting.steps(measured[0], self.name)
        steps = np.arange(charge.shape[1])[:, None]
        inside = (steps >= first) & (steps < last[:, None, None])
        # A step's share of the integral of a decaying square, so that a lone spike costs 1/2 at any dt.
        weight = measure = inside * -np.expm1(-2 * dt / self.tau) / 2
        for trace in traces:
            weight = weight * check_weight(trace.values, trace.dim, self.name)
        wanted = self._wanted(measured[0], context)
        goal = self._filtered(wanted, dt)
        error = self._filtered(charge, dt) - goal
        depth = Depth(measured[1:3], context, self.weighting.group, self.event)
        silent = (charge * inside).sum(axis=1) < 0.5
        missed = goal**2 * silent[:, None]
        # In the step of a spike at the fraction θ, the square is (1 - θ)² where 1 - θ is due. The rest is
        # the product of the spike's two charges. Left out, it would put an error in the gradient at any dt.
        split = charge * _shifted(charge, -1) + wanted * _shifted(wanted, -1)
        density = error**2 + split + missed * depth.values[:, None]
        by_charge = self._filtered((2 * weight * error)[:, ::-1], dt)[:, ::-1]
        by_charge = by_charge + weight * _shifted(charge, -1) + _shifted(weight * charge, 1)
        seeds = [by_charge, *depth.seeds((weight * missed).sum(axis=1)), *(measure * density for _ in traces)]
        return Evaluated((weight * density).sum(axis=(1, 2)), get_dimensions(1), seeds)


def _shifted(values: np.ndarray, steps: int) -> np.ndarray:
    """One step later or earlier, with zeros moving in."""
    moved = np.roll(values, steps, axis=1)
    moved[:, 0 if steps > 0 else -1] = 0
    return moved


class VanRossumLoss(Loss):
    """Van Rossum's squared distance to target spike trains, summed over neurons.

    Both trains are filtered by exp(-t/tau), and the loss is the integral of their squared difference over
    the trial, divided by tau. A missing or extra spike costs 1/2. For a silent neuron, the cost of its
    missing spikes grows with its mean distance below threshold, as a share of the way from reset to
    threshold.

    Parameters
    ----------
    group : NeuronGroup or Subgroup
    target : optional
        A pair ``(indices, times)``, a SpikeMonitor, a Neo SpikeTrain for each neuron, or a Tonic event array.
        With no target, the batch holds ``{loss: targets}``, with one for each trial.
    tau : Quantity
        Spikes attract each other over about this time.
    window, weight : optional
        As for `IntegralLoss`. They apply to the squared difference.
    event : str
    """

    def __init__(
        self,
        group: Any,
        target: Any = None,
        *,
        tau: Quantity,
        window: Any = None,
        weight: Any = None,
        event: str = "spike",
    ) -> None:
        weighting = Weighting(group, window, weight, Scope(level=1))
        super().__init__([(1.0, _VanRossumTerm(weighting, target, positive_time(tau, "tau"), event))])
