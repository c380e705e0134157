"""The model, guided by the recording, which makes its error a smooth function of its values.

It spikes when the cell does and at no other time. A model with a reset has its threshold replaced by the
recorded spikes. One without is held to the recorded waveform during them. Between spikes the trace can be
pulled towards the recording.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from .._compiler.analysis.crossings import crossings
from .._compiler.ir.calculus import derivative
from .._compiler.ir.expr import IDX, ZERO, Node, is_linear, loads, maximum, minimum, substitute, where
from .._compiler.reading.description import Cable, Changes, Regular, Threshold, Update
from ._escape import deviance, escape_windows
from ._lanes import Draft, Lanes
from ._space import Space
from ._target import Target, spike_threshold

#: Differences are averaged over bins of this many seconds, or longer ones if there would be too many.
_BIN, _MOST_BINS = 0.5e-3, 6000
#: A cell's deviations from any model last about this long, so each such stretch counts as one observation.
_MEMORY = 20e-3
_EVALUATIONS = 12


def guided_misfit(target: Target) -> Callable[[], float]:
    """A function of the present values. Unlike the free model's error, it feels a reset even in silence."""
    parameters = target.engine.parameters
    build = functools.cache(lambda: Guided(target, Space.fixed(parameters), np.float64))

    def misfit() -> float:
        guided = build()
        guided.space = Space.fixed(parameters)
        guided.pull(_MEMORY)
        with np.errstate(all="ignore"):
            total = np.square(guided.residuals(guided.space.lower, target.span / 10, escape=True)[0]).sum()
        return float(total) if np.isfinite(total) else np.inf

    return misfit


class Guided:
    def __init__(self, target: Target, space: Space, dtype: Any) -> None:
        self.target, self.space, self.draft = target, space, (draft := Draft(target))
        recorded = draft.table("recorded", target.values, 0)
        self._gain = draft.table("gain", np.zeros(target.values.shape), 0)
        draft.insert(draft.recording, [self._compare(recorded), draft.code(self._guide(recorded))])
        # A model with an upswing of its own is spiking once it is above all that lies between spikes.
        beyond = draft.value - draft.number("ceiling", target.ceiling)
        if (threshold := spike_threshold(draft.description)) is None:
            draft.insert(draft.recording, [self._watch(beyond)])
        else:
            draft.insert(threshold, [self._watch(self._distance(threshold, beyond))])
            self._force(threshold)
        self.lanes = Lanes(draft, 8 if space.size <= 8 else 16, dtype, tangents=True)
        self._last: tuple[Any, Any] = None, None
        self.pull(np.inf)

    def _compare(self, recorded: Node) -> Regular:
        target, draft = self.target, self.draft
        steps = target.values.shape[1]
        length = max(round(_BIN / target.dt), -(-int(target.steps.sum()) // _MOST_BINS), 1)
        counts = np.add.reduceat(target.compared, np.arange(0, steps, length), axis=1, dtype=int)
        self._used, self._counts = counts > 0, counts[counts > 0]
        seconds = self._counts * target.dt * target.known.sum() / target.sampled.sum()
        # Even a short recording says something.
        self._weights = np.sqrt(seconds / min(_MEMORY, seconds.sum() / 50))
        self._sums = draft.output("sums", counts.shape[1])
        row = draft.table("bin", np.broadcast_to(np.arange(steps) // length, target.values.shape), 0, "int")
        total = self._sums[row * draft.size + IDX]
        error = minimum(draft.value, draft.number("ceiling", target.ceiling)) - recorded
        return draft.code({total: total + where(draft.table("compared", target.compared, 0) > 0, error, 0.0)})

    def _guide(self, recorded: Node) -> Changes:
        """Move the state variable that the trace is made of. A trace of several is left as it is."""
        draft, target = self.draft, self.target
        flowing = [x for op in draft.description.of_kind(Update) for x in op.rates if op.group is draft.group]
        flowing += [op.voltage for op in draft.description.of_kind(Cable) if op.group is draft.group]
        # In a subgroup, an index has been shifted there and back.
        found = [x for x in loads(draft.value) if x.data[IDX] in flowing]
        if len(found) != 1 or not is_linear(draft.value, found):
            return {}
        # With its threshold taken away, a model with a reset might run off to infinity.
        ceiling = draft.table(
            "ceilings", np.where(target.blind | (not target.resets), np.inf, target.ceiling), np.inf
        )
        below = minimum(draft.value, ceiling)
        wanted = below + self._gain * (recorded - below)
        offset, slope = substitute(draft.value, {found[0]: ZERO}), derivative(draft.value, found[0])
        return {found[0].data[IDX]: (wanted - offset) / slope}

    def _distance(self, threshold: Threshold, beyond: Node) -> Node:
        written = {x.data for op in self.draft.description.operations for x in op.targets()}
        found = crossings(threshold.condition, written)
        if len(found) == 1 and threshold.dimensions.get(found[0].test) == self.target.dim:
            return maximum(found[0].distance, beyond)
        return beyond

    def _watch(self, distance: Node) -> Regular:
        """Keep the highest distance to the threshold in each window."""
        target, draft = self.target, self.draft
        silent = target.known & ~target.spiking
        windows = [escape_windows(*each, target.dt) for each in zip(target.spikes, silent, strict=True)]
        rows = np.array([row for row, _ in windows])
        self._signs = np.zeros((len(rows), rows.max() + 1))
        for signs, (_, own) in zip(self._signs, windows, strict=True):
            signs[: len(own)] = own
        self._distances = draft.output("distances", self._signs.shape[1])
        first = draft.table("first", np.diff(rows, prepend=-1) != 0, 1) > 0
        highest = self._distances[draft.table("window", rows, 0, "int") * draft.size + IDX]
        return draft.code({highest: where(first | (highest < distance), distance, highest)})

    def _force(self, threshold: Threshold) -> None:
        target, draft = self.target, self.draft
        # 1 forces a spike, -1 forbids one, and 0 leaves it to the model.
        orders = np.where(target.blind, 0, -1)
        for row, steps in zip(orders, target.spikes, strict=True):
            row[steps] = 1
        order = draft.table("order", orders, 0)
        threshold.condition = (order > 0) | ((order >= 0) & threshold.condition)

    def pull(self, tau: float) -> None:
        """Set the time constant of the pull, in seconds."""
        target = self.target
        gain = np.where(target.spiking, 0, -np.expm1(-target.dt / tau))
        if not (target.resets or target.passive):
            gain[target.around(target.spikes, before=-1)] = 1
        self.draft.fill(self._gain.data, gain * target.known, 0)
        self._last = None, None

    def _measure(self, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each bin's mean difference and each window's highest distance, with their Jacobians."""
        if np.array_equal(x, self._last[0]):
            return self._last[1]
        space, lanes = self.space, self.lanes
        picks = [(self._sums, self._used), (self._distances, self._signs != 0)]
        values = space.whole(np.tile(space.values(x), (lanes.width, 1)), present=True)
        columns: list[list[np.ndarray]] = [[] for _ in picks]
        for first in range(0, space.size, lanes.width):
            directions = np.eye(lanes.width, space.size, first) * space.slopes(x)
            outputs = lanes.run(values, space.whole(directions, present=False))
            for parts, (array, used) in zip(columns, picks, strict=True):
                moved = outputs.get(lanes.built.program.derivatives.get(array, array.like("")))
                parts.append(lanes.by_sweep(0 * outputs[array] if moved is None else moved)[used])
        found = [
            (
                lanes.by_sweep(outputs[array])[used][:, 0].astype(float),
                np.hstack(parts)[:, : space.size].astype(float),
            )
            for parts, (array, used) in zip(columns, picks, strict=True)
        ]
        found[0] = found[0][0] / self._counts, found[0][1] / self._counts[:, None]
        self._last = x.copy(), found
        return found

    def error(self, x: np.ndarray) -> float:
        """The typical size of a difference."""
        return max(1.25 * float(np.abs(self._measure(x)[0][0]).mean()), 1e-5 * self.target.span)

    def residuals(self, x: np.ndarray, error: float, escape: bool) -> tuple[np.ndarray, np.ndarray]:
        """Half their sum of squares is a negative log likelihood, if differences have the size ``error``."""
        (differences, jacobian), distances = self._measure(x)
        # Large differences count as their size and not its square, as in a Huber loss.
        u = differences / (2 * error)
        root = np.sqrt(1 + u**2)
        shrink = np.sqrt(2 / (1 + root))
        parts = [
            (self._weights * 2 * u * shrink, (self._weights / (error * root * shrink))[:, None] * jacobian)
        ]
        if escape and not self.target.passive:
            distance, jacobian = distances
            signs, reach = self._signs[self._signs != 0], self.target.span
            softness = error / 2
            residuals, slopes = deviance(signs * np.minimum(distance, reach) / softness)
            slopes = (signs * slopes / softness)[:, None]
            parts.append((residuals, np.where(distance[:, None] < reach, slopes * jacobian, 0)))
        return np.concatenate([r for r, _ in parts]), np.vstack([j for _, j in parts])

    def descend(self, start: np.ndarray, escape: bool) -> np.ndarray:
        """Fit by Gauss-Newton steps. A start at which the model diverges is returned as it is."""
        space, error = self.space, self.error(start)
        free = space.upper > space.lower
        # A weak prior keeps what the recording does not determine where it is.
        prior = 0.3 * np.eye(free.sum())

        def evaluate(moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x = start.copy()
            x[free] = moved
            residuals, jacobian = self.residuals(x, error, escape)
            residuals = residuals if np.isfinite(jacobian).all() else np.full(len(residuals), np.inf)
            return np.append(residuals, prior @ (x - start)[free]), np.vstack([jacobian[:, free], prior])

        # SciPy sizes its first step by the distance from 0, and starts strictly inside the bounds.
        lower, upper = space.lower[free], space.upper[free]
        first = np.clip(start[free], lower + 1e-6, upper - 1e-6)
        shift = first - 1 / np.sqrt(max(len(first), 1))
        if not free.any() or not np.isfinite(evaluate(first - shift + shift)[0]).all():
            return start
        found = least_squares(
            lambda y: evaluate(y + shift)[0],
            first - shift,
            lambda y: evaluate(y + shift)[1],
            (lower - shift, upper - shift),
            ftol=2e-3,
            max_nfev=_EVALUATIONS,
        )
        x = start.copy()
        x[free] = found.x + shift
        return x

    def information(self, x: np.ndarray, escape: bool, least_error: float = 0.0) -> np.ndarray:
        """The inverse of the covariance of ``x``, as far as the guided model tells."""
        jacobian = self.residuals(x, max(self.error(x), least_error), escape)[1]
        return jacobian.T @ jacobian if np.isfinite(jacobian).all() else np.zeros((len(x), len(x)))
