"""Show progress: a bar in a terminal or a notebook, and whole lines in a log file."""

from __future__ import annotations

import sys
import time

import numpy as np
from tqdm import tqdm

from ._history import Records

#: A log gets a line at each tenth of the run, and after this many seconds.
_LOG_INTERVAL = 60.0


class _Bar(tqdm):
    monitor_interval = 0  # or tqdm leaves a thread behind


class Progress:
    def __init__(self, shown: bool, start: int, steps: int) -> None:
        self._shown, self._steps = shown and sys.stderr is not None, steps
        self._started = self._logged = time.monotonic()
        self._bar = None
        if start:
            self.say(f"Resuming from the checkpoint at step {start}.")
        if self._shown and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")):
            self._bar = _Bar(total=steps, initial=start, desc="Training", unit="step", dynamic_ncols=True)

    def update(self, records: Records) -> None:
        done, now = len(records.loss), time.monotonic()
        if self._bar is not None:
            self._bar.set_postfix_str(_summary(records), refresh=False)
            self._bar.update()
        elif 10 * done // self._steps > 10 * (done - 1) // self._steps or now - self._logged > _LOG_INTERVAL:
            self._logged = now
            self.say(f"step {done}/{self._steps}, {now - self._started:.0f} s, {_summary(records)}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def say(self, line: str) -> None:
        if self._bar is not None:
            self._bar.write(line, file=sys.stderr)
        elif self._shown:
            print(line, file=sys.stderr, flush=True)


def _summary(records: Records) -> str:
    parts = [f"loss {np.mean(records.loss[-10:]):.4g}"]
    parts += [f"validation {records.validation[-1]:.4g}"] if records.validation else []
    parts += [f"rollbacks {len(records.rollbacks)}"] if records.rollbacks else []
    return ", ".join(parts)
