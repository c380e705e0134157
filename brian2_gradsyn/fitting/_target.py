"""What a model is fitted to: a recording on the model's time steps, and its spikes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from brian2 import Group, NeuronGroup, second

from .._compiler.ir.expr import is_linear, reads
from .._compiler.reading.description import Description, Recording, Reset, Threshold, Update
from .._compiler.reading.messages import label
from .._compiler.reading.probes import Probe, Spikes, Trace
from .._compiler.reading.scope import Scope
from .._compiler.reading.symbols import whole
from .._inputs.timing import warn
from .._inputs.units import positive_time
from .._parameters.parameter import with_units
from .._runtime.engine import Options
from .._runtime.trials import Trials
from ..losses._base import check_expression
from ..model import DifferentiableNetwork
from ._scores import PRECISION, Scores, pooled_coincidence
from ._spikes import find_spikes
from ._traces import Samples, bridged, read_trials


class Response(NamedTuple):
    """A run with hard spikes."""

    #: [sweep, step].
    traces: np.ndarray
    #: The steps of each sweep's spikes.
    spikes: list[np.ndarray]


class Target:
    """A sweep is one element in one trial. Arrays are [sweep, step], in SI base units."""

    def __init__(
        self,
        model: DifferentiableNetwork,
        group: Any,
        variable: str,
        recording: Any,
        dt: Any,
        inputs: Any,
        threshold: Any,
        seed: int,
        scope: Scope,
    ) -> None:
        if not isinstance(model, DifferentiableNetwork):
            raise TypeError(f"The model must be a DifferentiableNetwork, not {type(model).__name__}.")
        if not isinstance(group, Group) or not isinstance(whole(group), NeuronGroup):
            raise TypeError(f"A fit reads a NeuronGroup or a part of one, not {type(group).__name__}.")
        self.engine, self.group, self.variable, self.inputs = model._engine, group, variable, inputs
        self.seed, self.scope, self.dt = seed, scope, float(group.clock.dt_)
        self.probe = Trace(group, check_expression(variable), scope=scope, blended=False)
        description = self.engine.read([self.probe]).plan.description
        self.dim = recording_of(description).dimensions["value"]
        #: Whether a spike is the model's event. If not, it is a peak of the trace, as in the recording.
        self.resets = spike_threshold(description) is not None
        #: Whether it cannot spike at all, so that only the trace between spikes is fitted.
        self.passive = not self.resets and _is_linear(description)
        self.start = round(self.engine.network.t_ / self.dt) * self.dt
        period = self.dt if dt is None else positive_time(dt, "dt")
        trials = read_trials(recording, self.dim, period, self.start, len(group))
        self.trials = len(trials)
        ends = [round((trial.times[-1] + trial.period - self.start) / self.dt) for trial in trials]
        #: Each sweep's number of steps.
        self.steps = np.repeat(ends, len(group))
        if self.steps.min() < 2:
            raise ValueError(f"The recording ends before the trial of {label(group)} has taken two steps.")
        if self.start > trials[0].times[0] + self.dt / 2:
            warn(f"The network has already run, so the recording's first {self.start * second} are left out.")
        #: ``values`` is interpolated. ``known`` leaves out NaN, and ``sampled`` also all between samples.
        self.values, self.known, self.sampled = self._on_steps(trials)
        self._find_spikes(trials, threshold)

    def _on_steps(self, trials: Sequence[Samples]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        shape = len(self.steps), self.steps.max()
        values, known, sampled = np.zeros(shape), np.zeros(shape, bool), np.zeros(shape, bool)
        sweeps = [((trial.times - self.start) / self.dt, row) for trial in trials for row in trial.values]
        for k, (places, row) in enumerate(sweeps):
            steps = np.arange(self.steps[k])
            values[k] = np.interp(np.arange(shape[1]), places, bridged(row))
            known[k, steps] = np.interp(steps, places, np.isnan(row)) < 1e-3
            sampled[k, steps] = np.isin(steps, np.rint(places))
        if not (sampled & known).any():
            raise ValueError("The recording has no sample that is a number within the trial.")
        return values, known, sampled & known

    def _find_spikes(self, trials: Sequence[Samples], threshold: Any) -> None:
        found = find_spikes(trials, self.dim, threshold, self.resets)
        steps = [
            np.unique(np.floor((times - self.start) / self.dt + 1e-3).astype(int)) for times in found.times
        ]
        #: The steps in which the cell spikes.
        self.spikes = [each[(each >= 0) & (each < end)] for each, end in zip(steps, self.steps, strict=True)]
        self.count = sum(map(len, self.spikes))
        period = max(self.dt, *(trial.period for trial in trials))
        #: How many steps before and after its time belong to a spike.
        self.before = int(np.ceil(max(1e-3, min(found.width, 3e-3), period) / self.dt - 1e-3))
        self.after = int(np.ceil((3 * found.width + 2 * period) / self.dt - 1e-3))
        self.spiking = self.around(self.spikes)
        between = self.values[self.sampled & ~self.spiking]
        if not between.size:
            raise ValueError("The recording has no sample between its spikes. Give another threshold.")
        low, high = np.percentile(between, [0.1, 99.9])
        #: The range of the recording between spikes, and a value just beyond it.
        self.span = float(high - low or abs(high) or 1.0)
        self.ceiling = float(high + self.span * (0.1 if self.count else 1.0))
        #: Where a model without a reset counts as spiking.
        self.level = self.ceiling if found.level is None else found.level
        self.compared = self.sampled & ~self.spiking & (self.values < self.ceiling)

    def around(self, spikes: Sequence[np.ndarray], before: int | None = None) -> np.ndarray:
        """The steps that belong to spikes."""
        edges, end = np.zeros((len(spikes), self.values.shape[1] + 1), int), self.values.shape[1]
        for row, steps in zip(edges, spikes, strict=True):
            np.add.at(row, np.maximum(steps - (self.before if before is None else before), 0), 1)
            np.add.at(row, np.minimum(steps + self.after + 1, end), -1)
        return edges.cumsum(axis=1)[:, :-1] > 0

    @property
    def blind(self) -> np.ndarray:
        """The steps at which nobody knows whether the cell spiked."""
        return ~self.known & ~self.spiking

    def prepare(self, mode: str, probes: Sequence[Probe] = ()) -> Trials:
        """The user's own model on the recording's trials."""
        durations = self.steps[:: len(self.group)] * self.dt * second
        options = Options(trial_counts={"The recording": self.trials})
        same = (durations == durations[0]).all()
        probes = [replace(self.probe, blended=mode != "brian2"), *probes]
        return self.engine.prepare(
            probes, mode, durations[0] if same else durations, self.inputs, self.seed, options
        )

    def respond(self) -> Response:
        """Stock Brian2's step, with the present values."""
        outputs = self.prepare("brian2", [Spikes(self.group)] if self.resets else []).record()
        traces = by_sweep(outputs[0]["value"].values).astype(float)
        if self.resets:
            listed = {name: each.values for name, each in outputs[1].items()}
            spikes = [
                np.rint((t[:n][i[:n] == element] - self.start) / self.dt).astype(int)
                for i, t, n in zip(listed["i"], listed["t"], listed["_listed"][:, 0].astype(int), strict=True)
                for element in range(len(self.group))
            ]
        else:
            above = [row[:end] > self.level for row, end in zip(traces, self.steps, strict=True)]
            spikes = [np.flatnonzero(row[1:] & ~row[:-1]) for row in above]
        return Response(traces, spikes)

    def score(self, response: Response) -> Scores:
        spikes = [steps[~blind[steps]] for steps, blind in zip(response.spikes, self.blind, strict=True)]
        between = self.sampled & ~self.spiking & ~self.around(spikes)
        with np.errstate(all="ignore"):
            error = np.sqrt(np.square((response.traces - self.values)[between]).sum() / between.sum())
        wrong = sum(abs(len(a) - len(b)) for a, b in zip(spikes, self.spikes, strict=True))
        return Scores(
            pooled_coincidence(spikes, self.spikes, (~self.blind).sum(), float(PRECISION) / self.dt),
            wrong / self.count if self.count else float("nan"),
            with_units(error, self.dim),
            sum(map(len, spikes)),
            self.count,
        )

    def error(self) -> float:
        """The mean squared difference of the present model, spikes and all."""
        with np.errstate(all="ignore"):
            error = float(np.square((self.respond().traces - self.values)[self.sampled]).mean())
        return error if np.isfinite(error) else np.inf


def by_sweep(values: np.ndarray) -> np.ndarray:
    """[trial, step, element] as [sweep, step]."""
    return values.transpose(0, 2, 1).reshape(-1, values.shape[1])


def recording_of(description: Description) -> Recording:
    """The operation that reads the fitted expression."""
    return next(op for op in description.of_kind(Recording) if op.slot == 0)


def _is_linear(description: Description) -> bool:
    """Whether the whole network is linear equations, with no events and no other code."""
    changing = [op for op in description.operations if not isinstance(op, Recording) and op.targets()]
    rates = {x: rate for op in changing if isinstance(op, Update) for x, rate in op.rates.items()}
    return all(isinstance(op, Update) for op in changing) and all(is_linear(x, rates) for x in rates.values())


def spike_threshold(description: Description) -> Threshold | None:
    """The fitted group's threshold, if a spike acts back on it or on the trace. Otherwise it only watches."""
    recording = recording_of(description)
    for op in description.of_kind(Threshold):
        if op.group is recording.group and op.event.name == "spike":
            resets = [reset for reset in description.of_kind(Reset) if reset.event is op.event]
            written = {x.data for reset in resets for x in reset.changes}
            if written & reads(op.condition, recording.values["value"]):
                return op
    return None
