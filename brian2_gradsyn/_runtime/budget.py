"""How much memory a call may use, and the refusal of one that cannot fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import psutil

from .._compiler.codegen.memory import Slot, padded
from .._compiler.ir.expr import Node, is_const
from .._compiler.ir.program import Block, Program
from .kernel import TAPE_SHARE, Argument

DEFAULT_BUDGET = 512 * 10**6
# With fewer, the time to run stretches again grows with the square of the trial's length.
_FEWEST_CHECKPOINTS = 4
# Asking the system takes longer than a small gradient.
_SURELY_AVAILABLE = 64 * 10**6
#: Held tapes leave room for what spikes add to them. An empty workspace takes some memory too.
_HELD_SHARE, _WORKSPACE = 0.25, 50_000


def _megabytes(size: float) -> str:
    return f"{size / 1e6:,.1f} MB" if size >= 1e5 else f"{size:,.0f} bytes"


def plan_memory(
    slots: Sequence[Slot],
    arguments: Sequence[Argument],
    trials: int,
    threads: int,
    tape: tuple[int, int],
    wanted: int | None,
) -> int:
    """Return the budget for tapes and checkpoints. ``tape`` is the bytes per step, and the steps."""
    sizes = [argument.size * argument.trials * np.dtype(argument.dtype).itemsize for argument in arguments]
    state = sum(size for size, slot in zip(sizes, slots, strict=True) if slot.role == "state")
    whole = threads * tape[0] * tape[1] / TAPE_SHARE
    least = min(whole, threads * max(tape[0] / TAPE_SHARE, _FEWEST_CHECKPOINTS * state / (1 - TAPE_SHARE)))
    if wanted is not None and wanted < least:
        raise MemoryError(
            f"The gradient needs at least {_megabytes(least)} for its tape and checkpoints on {threads} "
            f"threads, but model.memory is {_megabytes(wanted)}. Raise it, or use fewer threads."
        )
    needed = 0
    for size, slot, argument in zip(sizes, slots, arguments, strict=True):
        per_trial = argument.returns == "each" or (argument.data is not None and argument.data.ndim == 2)
        needed += size * (
            (-(-trials // argument.trials) if per_trial else 1)
            + threads * (slot.role != "borrowed" or argument.returns == "sum")
        )
    budget = int(max(DEFAULT_BUDGET, least) if wanted is None else wanted)
    if needed + min(budget, whole) > _SURELY_AVAILABLE:
        available = psutil.virtual_memory().available
        if needed + least > available:
            raise MemoryError(
                f"This call would need {_megabytes(needed + least)}, but only {_megabytes(available)} "
                "are available. Use fewer trials, threads or recorded values, or single precision."
            )
        budget = min(budget, int(available - needed))
    return budget


def can_hold(
    slots: Sequence[Slot], arguments: Sequence[Argument], trials: int, tape: int, budget: int
) -> bool:
    """Whether all trials can wait at once, each with its arrays and ``tape`` bytes."""
    own = [argument for slot, argument in zip(slots, arguments, strict=True) if slot.role != "borrowed"]
    each = tape + _WORKSPACE + sum(argument.size * np.dtype(argument.dtype).itemsize for argument in own)
    return trials * each <= _HELD_SHARE * min(budget, DEFAULT_BUDGET)


def dense_tape_bytes(program: Program, size_of: Callable[[Node], int], real_bytes: int) -> int:
    """Roughly what one step puts on the tape whether or not anything spikes."""
    values = 0
    for block in program.step:
        if isinstance(block, Block) and block in program.reverse and block.count is not None:
            stops, each = [loop.stop for loop in block.outer], sum(program.reverse[block].taped.values())
            if each and (not stops or all(map(is_const, [*stops, block.count]))):
                values += math.prod(stop.data for stop in stops) * padded(size_of(block.count)) * each
    return values * real_bytes
