"""The likelihood of recorded spikes under a noisy threshold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from brian2 import Quantity, get_dimensions, ms
from scipy.special import expit

from .._compiler.reading.probes import Trace
from .._compiler.reading.scope import Scope
from .._inputs.spikes import read_spikes
from .._inputs.timing import check_spikes, step_of
from .._inputs.units import in_si_units, positive_time
from .._runtime.trials import Measurement
from ..losses._base import Context, Evaluated, Loss, Term, check_expression
from ..losses._weighting import ROUNDING, Weighting

#: In seconds: the windows in which the cell is silent, and the one that leads up to a spike.
_SILENCE, _APPROACH = 5e-3, 2e-3


def escape_windows(spikes: np.ndarray, silent: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Number the windows of one sweep, from the steps of its spikes and a mask of those without.

    This returns each step's window, and each window's sign: 1 if it is silent, and -1 if it ends with a
    spike. Window 0 holds the steps that do not count, and has the sign 0.
    """
    steps = np.arange(len(silent))
    following = np.searchsorted(spikes, steps)
    approaching = np.append(spikes, np.inf)[following] - steps < max(round(_APPROACH / dt), 1)
    labels = np.where(approaching, -1 - following, silent * (1 + steps // max(round(_SILENCE / dt), 1)))
    begins = (np.diff(labels, prepend=0) != 0) & (labels != 0)
    return begins.cumsum() * (labels != 0), np.append(0, np.sign(labels[begins]))


def deviance(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Residuals of which half the square is softplus(z), and their derivatives."""
    residuals = np.sqrt(2 * np.logaddexp(0, z))
    return residuals, expit(z) / np.maximum(residuals, 1e-150)


class _EscapeTerm(Term):
    def __init__(self, weighting: Weighting, distance: str, spikes: Any, softness: Any, dead: float) -> None:
        self.weighting, self.spikes, self.softness, self.dead = weighting, spikes, softness, dead
        self.name, self.takes_data = f"EscapeLoss({weighting.group.name}, {distance!r})", spikes is None
        self.probes = [weighting.probe(Trace, distance)]

    def evaluate(self, measured: Sequence[Measurement], context: Context) -> Evaluated:
        trace = measured[0]
        softness = in_si_units(self.softness, trace.dim, f"The softness of {self.name}")
        if softness.shape != () or softness <= 0:
            raise ValueError(f"The softness of {self.name} must be one positive value, not {self.softness}.")
        given = self.given(context, "spikes") if self.takes_data else [self.spikes] * context.trials
        values, seed = np.zeros(context.trials), np.zeros(trace.values.shape)
        first, ends = self.weighting.steps(trace, self.name)
        for trial, end in enumerate(ends):
            name = f"The spikes of {self.name}, in trial {trial},"
            indices, times = read_spikes(given[trial], len(self.weighting.group), name)
            check_spikes(times, self.weighting.span(trace, trial), f"The spikes of {self.name}", trace.start)
            steps = step_of(times, trace.dt) - round(trace.start / trace.dt) - first
            for element in range(len(self.weighting.group)):
                place = trial, slice(first, end), element
                z = trace.values[place] / softness
                peaks, signs = self._peaks(z, np.unique(steps[indices == element]), trace.dt)
                values[trial] += np.logaddexp(0, signs * z[peaks]).sum()
                seed[place][peaks] = signs * expit(signs * z[peaks]) / softness
        return Evaluated(values, get_dimensions(1), [seed])

    def _peaks(self, z: np.ndarray, spikes: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """The step of each window's highest value, and the window's sign."""
        steps = np.arange(len(z))
        since = steps - np.append(-np.inf, spikes)[np.searchsorted(spikes, steps)]
        inside = spikes[(spikes >= 0) & (spikes < len(z))]
        windows, signs = escape_windows(inside, since > self.dead / dt + ROUNDING, dt)
        order = np.lexsort((-z, windows))
        return order[np.searchsorted(windows[order], np.arange(1, len(signs)))], signs[1:]


class EscapeLoss(Loss):
    """The negative log likelihood of recorded spikes, if the threshold is noisy. It has no unit.

    With z the highest ``distance/softness`` in a window, the 2 ms up to each spike add softplus(-z), and each
    5 ms without a spike add softplus(z). So it has a gradient whether or not the model spikes. Use it on a
    group that is made to spike at the recorded times, so that it has the cell's history.

    Parameters
    ----------
    group : NeuronGroup or Subgroup
    distance : str
        An expression that is negative below the threshold, such as ``"v - theta"``.
    spikes : (indices, times), SpikeMonitor or Neo spike trains, optional
        Without them, the batch holds ``{loss: spikes}``, with one entry for each trial.
    softness : Quantity
        The size of the threshold's noise, in the units of ``distance``.
    dead_time : Quantity, optional
        The time after each spike that does not count. By default, 4 ms.
    window : (start, stop), optional
        As for `IntegralLoss`.
    """

    def __init__(
        self,
        group: Any,
        distance: str,
        spikes: Any = None,
        *,
        softness: Any,
        dead_time: Quantity = 4 * ms,
        window: Any = None,
    ) -> None:
        weighting, dead = (
            Weighting(group, window, None, Scope(level=1)),
            positive_time(dead_time, "dead_time"),
        )
        super().__init__([(1.0, _EscapeTerm(weighting, check_expression(distance), spikes, softness, dead))])
