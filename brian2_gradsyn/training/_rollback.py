"""Remember a safe point, and tell when training has collapsed."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ._optimizers import Point

#: Steps between two safe points, and the number of steps that the loss is smoothed over.
_PERIOD = 10
#: After a rollback has halved the steps, they take about 140 steps to recover.
_RECOVERY = 1.005
#: Ten rollbacks in a row. Smaller steps are then not the cure.
_LEAST_DAMPING = 1e-3


@dataclass(frozen=True, eq=False)
class Rollback:
    #: Where a rollback goes. It lags a period behind ``recent``, which may be on the brink already.
    safe: Point
    recent: Point
    #: The smoothed loss, and its level in good times, which is slow to rise.
    smooth: float = 0.0
    level: float = 0.0
    #: Multiplies all step sizes.
    damping: float = 1.0

    @property
    def exhausted(self) -> bool:
        return self.damping < _LEAST_DAMPING

    def after(self, step: int, point: Point, loss: float) -> Rollback:
        """Take in the loss at a point that was accepted."""
        smooth = self.smooth + (loss - self.smooth) / min(step + 1, _PERIOD)
        level = min(smooth, self.level + (smooth - self.level) / _PERIOD**2) if step else smooth
        rollback = replace(self, smooth=smooth, level=level, damping=min(1.0, self.damping * _RECOVERY))
        if step % _PERIOD == 0 and smooth <= level + abs(level) / 4:
            return replace(rollback, safe=self.recent, recent=point)
        return rollback

    def rolled_back(self) -> Rollback:
        return replace(self, recent=self.safe, smooth=self.level, damping=self.damping / 2)


def is_collapse(loss: float, before: float, first_loss: float, factor: float) -> bool:
    """Whether a loss is ``factor`` times that before. Ripples on a loss near zero do not count."""
    return loss - before > max((factor - 1) * abs(before), abs(first_loss) / 10)
