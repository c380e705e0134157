"""The model on its own, with hard spikes: one number for how far many sets of values are from a recording."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._compiler.ir.expr import IDX, Array, minimum, where
from .._compiler.reading.description import Event, Recording, Regular, Threshold
from .._compiler.reading.probes import Spikes
from ._lanes import Draft, Lanes
from ._space import Space
from ._target import Target, spike_threshold

WIDTH = 32
#: In seconds: a spike this far from its partner counts 1/e, and counts are compared in windows this long.
_JITTER, _WINDOW = 5e-3, 0.25
#: A window slides by its length over this number.
_PARTS = 5
#: The share by which a cell's spike count varies between repeats.
_VARIATION = 0.05
#: The weights of the counts in sweeps and in windows, and of the logarithm of the error between spikes.
#: That of timing is 1.
_SWEEPS, _WINDOWS, _TRACE = 3.0, 1.5, 0.5
#: Nothing else makes up for an error between spikes of this share of the recording's range.
_GROSS = 0.25


class Free:
    def __init__(self, target: Target, space: Space, dtype: Any) -> None:
        self.target, self.space, draft = target, space, Draft(target)
        self._squares = draft.output("squares", 1, wide=True)
        draft.insert(draft.recording, [self._compare(draft)])
        threshold = spike_threshold(draft.description) or _watch_for_peaks(draft)
        read = draft.recording
        listing = Recording(
            "fit",
            draft.group,
            draft.clock,
            Spikes(target.group),
            0,
            {},
            {},
            read.start,
            read.count,
            threshold.event,
        )
        draft.description.operations.insert(draft.description.operations.index(threshold) + 1, listing)
        self.lanes = Lanes(draft, WIDTH, dtype)
        self._listed = self.lanes.built.step.outputs[0]
        # A list this long is enough to tell that a model fires far too much.
        most = np.reshape([len(steps) for steps in target.spikes], (target.trials, -1)).sum(axis=1).max()
        capacity = self._listed["i"].width
        assert isinstance(capacity, Array)
        draft.give(capacity, 2 * most + 32)
        self._lay_out()

    def _compare(self, draft: Draft) -> Regular:
        """A misplaced spike counts only up to the ceiling, but a trace that stays above it counts in full."""
        target, ceiling = self.target, draft.number("ceiling", self.target.ceiling)
        steps_above, total = Array("steps_above", "float", draft.size)[IDX], self._squares[IDX]
        value = where(
            steps_above > draft.number("longest", target.after), draft.value, minimum(draft.value, ceiling)
        )
        error = value - draft.table("recorded", target.values, 0)
        square = where(draft.table("compared", target.compared, 0) > 0, error * error, 0.0)
        return draft.code(
            {total: total + square, steps_above: where(draft.value > ceiling, steps_above + 1, 0.0)}
        )

    def error_of(self, traces: np.ndarray) -> float:
        """What `error` gives for a run with these traces."""
        target, steps = self.target, np.arange(traces.shape[1])
        steps_above = steps - 1 - np.maximum.accumulate(np.where(traces > target.ceiling, -1, steps), axis=1)
        values = np.where(steps_above > target.after, traces, np.minimum(traces, target.ceiling))
        return float(np.sqrt(np.square(values - target.values)[target.compared].mean()))

    def _lay_out(self) -> None:
        """Put the sweeps end to end, with gaps that no spike reaches across."""
        target = self.target
        self._jitter, self._part = _JITTER / target.dt, max(round(_WINDOW / target.dt / _PARTS), 1)
        self._stride = (target.values.shape[1] // self._part + _PARTS + 2) * self._part
        self._length = self._stride * len(target.spikes)
        self._recorded = np.concatenate([steps + k * self._stride for k, steps in enumerate(target.spikes)])
        self._counts = np.array([len(steps) for steps in target.spikes])
        self._blind = target.blind
        self._nearness = self._near(np.arange(self._length), self._recorded)
        by_sweep = self._nearness.reshape(-1, self._stride)[:, : self._blind.shape[1]]
        self._chance = min(float(by_sweep[~self._blind].mean()), 0.9)
        self._parts = self._binned(self._recorded, 1)

    def _near(self, steps: np.ndarray, others: np.ndarray) -> np.ndarray:
        """1 at one of the other spikes, and 0 far from them all."""
        padded, k = np.concatenate([[-np.inf], others, [np.inf]]), np.searchsorted(others, steps)
        return np.exp(-np.minimum(steps - padded[k], padded[k + 1] - steps) / self._jitter)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The cost of each row, which is inf where the model diverges."""
        rows = [np.take(x, np.arange(k, k + WIDTH), axis=0, mode="clip") for k in range(0, len(x), WIDTH)]
        return np.concatenate([self._costs(each) for each in rows])[: len(x)]

    def error(self, x: np.ndarray) -> float:
        """The root mean square difference between spikes."""
        return float(self._run(np.tile(x, (WIDTH, 1)))[0][0])

    def _run(self, x: np.ndarray) -> tuple[np.ndarray, dict[Array, np.ndarray]]:
        outputs = self.lanes.run(self.space.whole(self.space.values(x), present=True), {})
        squares = self.lanes.by_sweep(outputs[self._squares]).sum(axis=(0, 1))
        return np.sqrt(squares / self.target.compared.sum()), outputs

    def _costs(self, x: np.ndarray) -> np.ndarray:
        target, (error, outputs) = self.target, self._run(x)
        error = error / target.span
        costs = _TRACE * np.log(error + 1e-5) + np.square(error / _GROSS)
        if not target.passive:
            lane, steps, counts = self._spikes(outputs)
            costs += _SWEEPS * np.log1p(self._in_sweeps(counts))
            costs += _WINDOWS * np.log1p(self._in_windows(lane, steps))
            costs += 1 - self._timing(lane, steps, counts.sum(axis=0)) if target.count else 0
        return np.where(np.isfinite(costs), costs, np.inf)

    def _spikes(self, outputs: dict[Array, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lane and the laid-out step of each listed spike, and all counts as [sweep, lane]."""
        target = self.target
        i, t, listed, counts = (outputs[self._listed[name].array] for name in ("i", "t", "_listed", "count"))
        trial, place, lane = np.nonzero(np.arange(i.shape[1])[:, None] < listed)
        sweep = trial * len(target.group) + i[trial, place, lane]
        steps = np.rint((t[trial, place, lane] - target.start) / target.dt).astype(int)
        # A peak shows at the start of the next step.
        steps = np.maximum(steps - (not target.resets), 0)
        counts, unseen = counts.reshape(-1, WIDTH).copy(), self._blind[sweep, steps]
        np.subtract.at(counts, (sweep[unseen], lane[unseen]), 1)
        return lane[~unseen], (sweep * self._stride + steps)[~unseen], counts

    def _in_sweeps(self, counts: np.ndarray) -> np.ndarray:
        """The error of the counts. One that is as small as the cell's own variation hardly matters."""
        wanted = self._counts[:, None]
        errors = np.hypot(counts - wanted, _VARIATION * wanted) - _VARIATION * wanted
        return errors.sum(axis=0) / max(self.target.count, 1)

    def _in_windows(self, lane: np.ndarray, steps: np.ndarray) -> np.ndarray:
        surplus = self._binned(lane * self._length + steps, WIDTH) - self._parts
        totals = np.pad(surplus, ((0, 0), (_PARTS, 0))).cumsum(axis=1)
        return np.abs(totals[:, _PARTS:] - totals[:, :-_PARTS]).sum(axis=1) / (
            _PARTS * max(self.target.count, 1)
        )

    def _binned(self, steps: np.ndarray, lanes: int) -> np.ndarray:
        """A spike is shared between two bins, so that the counts change smoothly as it moves."""
        bins, rest = np.divmod(steps, self._part)
        size, late = lanes * self._length // self._part, rest / self._part
        return (np.bincount(bins, 1 - late, size) + np.bincount(bins + 1, late, size)).reshape(lanes, -1)

    def _timing(self, lane: np.ndarray, steps: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Like the coincidence factor, but a spike gains as it comes nearer to its partner."""
        offsets = np.arange(WIDTH)[:, None] * self._length
        found = self._near(self._recorded + offsets, np.sort(lane * self._length + steps)).sum(axis=1)
        matched = np.minimum(found, np.bincount(lane, self._nearness[steps], WIDTH))
        return (matched - self._chance * counts) / ((counts + self.target.count) / 2 * (1 - self._chance))


def _watch_for_peaks(draft: Draft) -> Threshold:
    """Add an event for the upward crossings of the level of the recorded spikes."""
    was_below = Array("was_below", "bool", draft.size)[IDX]
    above = draft.value > draft.number("level", draft.target.level)
    event = Event(draft.group, "_peak")
    event.source = threshold = Threshold("fit", draft.group, draft.clock, event, was_below & above, None, {})
    draft.insert(draft.recording, [threshold, draft.code({was_below: ~above})])
    return threshold
