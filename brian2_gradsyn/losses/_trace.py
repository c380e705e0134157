"""The distance to a recorded trace."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from brian2 import Quantity, TimedArray

from .._compiler.reading.probes import Trace
from .._compiler.reading.scope import Scope
from .._inputs import neo, timing
from .._inputs.containers import by_position
from .._inputs.units import in_si_units, positive_time
from .._runtime.trials import Measurement
from ._base import Context, Evaluated, Loss, Term, check_expression
from ._weighting import ROUNDING, Weighting, check_weight


class _Sampling:
    """Reads a [time, element] trace at positions that may lie between steps, by linear interpolation."""

    def __init__(self, positions: np.ndarray) -> None:
        self.before = (positions + ROUNDING).astype(int)
        share = positions - self.before
        self.share = np.where(share < ROUNDING, 0, share)[:, None]
        self.sides = [(self.before, 1 - self.share)]
        if self.share.any():
            self.sides.append((self.before + (self.share[:, 0] > 0), self.share))

    def read(self, trace: np.ndarray) -> np.ndarray:
        return np.asarray(sum(trace[rows] * share for rows, share in self.sides))

    def add_transposed(self, seed: np.ndarray, values: np.ndarray) -> None:
        for rows, share in self.sides:
            places = rows[:, None] * seed.shape[1] + np.arange(seed.shape[1])
            seed += np.bincount(places.ravel(), (values * share).ravel(), seed.size).reshape(seed.shape)


class _TraceTerm(Term):
    scores = "times"

    def __init__(self, weighting: Weighting, expression: str, target: Any, dt: float | None) -> None:
        self.weighting, self.target, self.dt, self.takes_data = weighting, target, dt, target is None
        self.name = f"TraceLoss({weighting.group.name}, {expression!r})"
        self.probes = [weighting.probe(Trace, expression), *weighting.weight_traces()]

    def _recording(self, target: Any, trace: Measurement, trial: int) -> tuple[np.ndarray, np.ndarray]:
        """The times of a target's samples, and the samples as [time, element]."""
        size, name = trace.values.shape[2], f"The target of {self.name}, in trial {trial},"
        target = by_position(target)
        if isinstance(target, TimedArray):
            values = in_si_units(Quantity(target.values, dim=target.dim), trace.dim, name, allow_nan=True)
            times = np.arange(len(values)) * target.dt
        elif neo.is_recording(target):
            times, values = neo.samples(target, trace.dim, name)
        else:
            values = np.atleast_1d(in_si_units(target, trace.dim, name, allow_nan=True)).T
            times = trace.start + np.arange(len(values)) * (self.dt or trace.dt)
        if values.shape[1:] != (size,) and (values.ndim, size) != (1, 1):
            raise ValueError(
                f"{name} has shape {values.T.shape} as [element, time], but the group has {size} elements."
            )
        timing.check_samples(times, self.weighting.span(trace, trial), f"The target of {self.name}")
        return times, values.reshape(len(values), size)

    def evaluate(self, measured: Sequence[Measurement], context: Context) -> Evaluated:
        trace = measured[0]
        targets = self.given(context, "targets") if self.takes_data else [self.target] * context.trials
        values, seeds = np.zeros(context.trials), [np.zeros(each.values.shape) for each in measured]
        compared = False
        for k, target in enumerate(targets):
            times, wanted = self._recording(target, trace, k)
            if (value := self._compare(measured, k, times, wanted, seeds)) is not None:
                compared, values[k] = True, value
        if not compared:
            raise ValueError(
                f"{self.name} has nothing to compare: no sample is within a trial and the window."
            )
        return Evaluated(values, trace.dim**2, seeds)

    def _compare(
        self,
        measured: Sequence[Measurement],
        trial: int,
        times: np.ndarray,
        wanted: np.ndarray,
        seeds: list[np.ndarray],
    ) -> float | None:
        """One trial's loss, or None if no sample counts. This adds its derivatives to ``seeds``."""
        trace, *weights = measured
        positions = (times - trace.start) / trace.dt
        used = (positions > -ROUNDING) & (positions < trace.steps[trial] - 1 + ROUNDING)
        used &= self.weighting.covers(times, trace.dt)
        sampling, known = _Sampling(positions[used]), ~np.isnan(wanted[used])
        error, weight = np.where(known, sampling.read(trace.values[trial]) - wanted[used], 0), 1.0 * known
        for each in weights:
            weight *= check_weight(sampling.read(each.values[trial]), each.dim, self.name)
        if not (total := weight.sum()):
            return None
        value = float((weight * error**2).sum() / total)
        by_trace, by_weight = 2 * weight * error, known * (error**2 - value)
        for seed, derivative in zip(seeds, (by_trace, by_weight), strict=False):
            sampling.add_transposed(seed[trial], derivative / total)
        return value


class TraceLoss(Loss):
    """The mean squared difference between an expression and a recording, over its samples and elements.

    The model is interpolated at the times of the samples. Those that are NaN, masked or outside the trial
    are left out. The loss has the expression's unit squared.

    Parameters
    ----------
    group : NeuronGroup, Subgroup or Synapses
    expression : str
        A variable such as ``"v"``, or any expression.
    target : Quantity, TimedArray, neo.AnalogSignal or list of signals, optional
        An array is [element, time], like ``monitor.v``, and starts with the trial. For one element it may
        be [time]. The others start at t = 0, and have a channel for each element. With no target, the batch
        holds ``{loss: targets}``, with one for each trial. They may differ in length.
    dt : Quantity, optional
        The time between the samples of an array. By default, the group's dt.
    window, weight : optional
        As for `IntegralLoss`. The loss is a weighted mean.
    """

    def __init__(
        self,
        group: Any,
        expression: str,
        target: Any = None,
        *,
        dt: Quantity | None = None,
        window: Any = None,
        weight: Any = None,
    ) -> None:
        weighting = Weighting(group, window, weight, Scope(level=1))
        period = None if dt is None else positive_time(dt, "dt")
        super().__init__([(1.0, _TraceTerm(weighting, check_expression(expression), target, period))])
