"""Find a scale for a parameter that starts at zero, by trying how large it must be to matter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from brian2 import Synapses

from .._brian import internals
from .parameter import Parameter
from .preserving import preserved

#: In SI base units: from far below a femtofarad to above a gigaohm.
_SIZES = 10.0 ** np.arange(-18, 13)
#: Values matter once they change the loss by this share.
_SHARE = 0.25


def delay_step(parameter: Parameter) -> float | None:
    """The dt of a parameter that is a synaptic delay, and otherwise None."""
    owner: Any = getattr(parameter.subject, "owner", None)
    for pathway in internals.pathways(owner) if isinstance(owner, Synapses) else [owner]:
        if hasattr(pathway, "prepost") and internals.delay_variable(pathway) is parameter.subject:
            return float(pathway.source.clock.dt_)
    return None


def try_scale(
    parameter: Parameter, loss: Callable[[], float], lower: Any = -np.inf, upper: Any = np.inf
) -> float:
    """`find_scale` for one parameter that is all 0, with the others as they are."""
    shape = parameter.get().shape
    draw = np.random.default_rng(0).choice([-1.0, 1.0], shape).ravel()

    def loss_at(size: float) -> float:
        parameter.set(np.clip(size * draw, lower, upper).reshape(shape))
        try:
            return loss()
        except FloatingPointError:
            return np.inf

    with preserved([parameter]):
        return find_scale(loss_at)


def find_scale(losses: Callable[[float], Any]) -> float:
    """The size of values that change the loss by a quarter.

    ``losses`` gives each trial's loss with random values of a size added, and inf where that diverges.
    """
    before = losses(0)
    enough = _SHARE * float(np.abs(before).mean())

    def effect(size: float) -> float:
        return max(float(np.abs(losses(x) - before).mean()) for x in (size, -size))

    # Going upwards stops short of absurd values, at which a trial may be slow.
    effects = []
    for size in _SIZES:
        effects.append(effect(size))
        if effects[-1] > enough:
            break
    else:  # the effect levels off
        if not (enough := max(effects) / 2):
            return 1.0
    size = _SIZES[np.argmax(np.array(effects) > enough)]
    for ratio in 10 ** (0.5 ** np.arange(1, 4)):
        size = size / ratio if effect(size / ratio) > enough else size
    return float(size)
