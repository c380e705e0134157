"""The course of a run: steps, validation, callbacks, checkpoints, and how it ends."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._warnings import warn
from ..errors import TrainingWarning
from . import _checkpoint
from ._activity import diagnose, is_flat, stuck_parameters, verdict
from ._batches import Task
from ._choice import redrawn
from ._descent import Descent
from ._history import History
from ._progress import Progress
from ._state import State
from ._validation import Validator

#: A shorter run is a trial of the script, and is not judged.
_FEWEST_JUDGED = 30


@dataclass(eq=False)
class Loop:
    descent: Descent
    state: State
    history: History
    validator: Validator
    validate_every: int
    keep_best: bool
    callbacks: Sequence[Callable[[History], Any]]
    checkpoint: Path | None
    checkpoint_every: float

    def __post_init__(self) -> None:
        self._space, self._engine = self.descent.space, self.descent.objective.engine
        self._task: Task | None = None
        self._saved = time.monotonic()
        self._looked = self._warned = False

    def run(self, tasks: Iterator[Task], progress: Progress) -> History:
        try:
            self._space.write(self.state.point.values)
            self.history.stopped = self._steps(tasks, progress)
        except BaseException:
            self._rescue()
            raise
        finally:
            progress.close()
        self._save()
        self._finish()
        self._explain_end()
        self._judge()
        return self.history

    def _steps(self, tasks: Iterator[Task], progress: Progress) -> str:
        first = self.state.step
        if first < self.descent.steps and (task := next(tasks, None)) is not None:
            tasks = itertools.chain([task], tasks)
            self.state, line = self.descent.begin(self.state, task)
            progress.say(line)
        elif self.state.direction is not None:
            self.descent.objective = self.descent.objective.following(self.state.direction)
        self.history.direction = self.state.direction
        self._validate_if_due()
        while self.state.step < self.descent.steps:
            if (task := next(tasks, None)) is None:
                return "batches"
            self._task = task
            self.state = self.descent.step(self.state, task, self.history)
            self._space.write(self.state.point.values)
            self._validate_if_due()
            progress.update(self.history._records)
            if self._call_back():
                return "callback"
            if self.state.rollback.exhausted:
                return "collapse"
            self._check_learning()
            if self.state.step == first + 1:
                self._save_first()
            elif time.monotonic() - self._saved >= self.checkpoint_every:
                self._save()
        return "steps"

    def _validate_if_due(self) -> None:
        if self.state.step % self.validate_every == 0:
            self.state = self.validator.validate(self.descent.objective, self.state, self.history)

    def _call_back(self) -> bool:
        """Whether a callback asks to stop. Values that they write are taken up."""
        if not self.callbacks:
            return False
        answers = [callback(self.history) for callback in self.callbacks]
        if not np.array_equal(values := self._space.read(), self.state.point.values):
            self._space.write(values := self._space.project(values))
            self.state = replace(self.state, point=replace(self.state.point, values=values))
        return any(answer is True or answer is np.True_ for answer in answers)

    def _write_checkpoint(self) -> None:
        # A file with no step in it would only tie the next attempt to this one's starting values.
        if self.checkpoint is not None and self.state.step:
            optimizer = self.descent.optimizer.name
            _checkpoint.save(self.checkpoint, self._engine, optimizer, self.state, self.history)

    def _save_first(self) -> None:
        """A path that cannot be written should fail now, not in an hour."""
        try:
            self._write_checkpoint()
        except OSError:
            self.checkpoint = None  # or the rescue would try again, and report the same
            raise

    def _save(self) -> None:
        """A disk that fills up should not cost the run, or hide an error that ended it."""
        try:
            self._write_checkpoint()
        except OSError as error:
            self._warn(
                f"The checkpoint '{self.checkpoint}' was not updated, and holds an earlier step: {error}"
            )
        self._saved = time.monotonic()

    def _rescue(self) -> None:
        """After an error or Ctrl-C, save the last whole step and leave the last good values."""
        self.history._records.cut(self.state.step, self.state.validations)
        try:
            self._space.write(self.state.point.values)
            self._save()
        finally:
            self._space.write(self.descent.good)

    def _finish(self) -> None:
        """Choose the values to leave. No step has seen the last update, so it is checked here."""
        values = self.descent.good
        try:
            if not self._last_update_holds():
                self.state = replace(self.state, point=self.state.rollback.safe)
                self._space.write(self.state.point.values)
            self.state = self.validator.validate(self.descent.objective, self.state, self.history)
            values = self.state.best if self.keep_best and self.state.validations else self.state.point.values
        finally:
            self._space.write(values)

    def _last_update_holds(self) -> bool:
        if self._task is None or self.descent.rollback is None:
            return True
        try:
            return not self.descent.collapsed(
                self.state, self._task, self.descent.objective.value(self._task).value
            )
        except FloatingPointError:
            return False

    def _check_learning(self) -> None:
        """Looking at the spikes costs a build, so it waits for a symptom."""
        if self._looked or self._task is None:
            return
        stuck = stuck_parameters(self.descent.idle, self.descent.objective.is_surrogate)
        if stuck or is_flat(
            self.history._records.loss, self.descent.steps, self.descent.objective.is_surrogate
        ):
            self._looked = True
            try:
                for message in diagnose(self.descent.objective, self._task, stuck):
                    self._warn(message)
            except FloatingPointError:  # the next step deals with that
                self._looked = False

    def _explain_end(self) -> None:
        causes = {
            "batches": "the batches ran out. A list is cycled, but an iterator is read only once",
            "collapse": "it kept collapsing, even with far smaller steps. The last good values are kept",
        }
        if self.history.stopped in causes:
            done = f"{self.state.step} of {self.descent.steps} steps"
            self._warn(f"Training ended after {done}, because {causes[self.history.stopped]}.")

    def _judge(self) -> None:
        """Hold the values that are left against those of the start, with hard spikes."""
        if self._task is None or self.state.step < _FEWEST_JUDGED:
            return
        objective, end = self.descent.objective, self._space.read()
        try:
            tasks = [self._task]
            for _ in range(2):
                self._space.write(self._space.project(self.state.start))
                before = [objective.hard_value(task) for task in tasks]
                self._space.write(end)
                message = verdict(objective, tasks, before, self.history, self._warned)
                # The noise of a few trials may be to blame, so other draws must confirm it.
                if not message or not (tasks := redrawn(self._task, len(before[0].values))):
                    break
        except FloatingPointError:  # with Brian2's own rounding, which says nothing about learning
            message = None
        finally:
            self._space.write(end)
        if message:
            self._warn(message)

    def _warn(self, message: str) -> None:
        self._warned = True
        warn(message, TrainingWarning)
