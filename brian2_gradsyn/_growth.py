"""Notice that a derivative has grown out of all use on its way back through a trial, and damp a surrogate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ._compiler.ir.program import SETTINGS
from ._evaluation import Evaluation, Outcome
from ._parameters.scales import delay_step

#: Halving the loop gain divides a derivative by 2 for each round that it has made. More than two rounds
#: on average are the mark of a loop that amplifies.
_MOST_AMPLIFICATION = 4.0
_LEAST_GAIN = 1 / 64
#: A gradient is suspect if, by its word, changing the parameters by this share changes the whole loss.
_SUSPECT = 1e-3
#: It has exploded if a change by the first share does less than the second share of what it predicts.
_WIDE, _KEPT = 0.02, 0.01
_MOST_HALVINGS = 10


class Damping(NamedTuple):
    """The share of a surrogate that passes a synapse on a loop, and the horizon in seconds."""

    loop_gain: float = 1.0
    horizon: float = np.inf


def gradient(evaluation: Evaluation) -> Outcome:
    """A surrogate with the damping that it needs, or the exact gradient with the warning that it needs."""
    if evaluation.options.shape is not None:
        return find_damping(evaluation, Damping())[0]
    outcome = evaluation.gradient()
    if "explosion" not in evaluation.engine.warned and has_exploded(evaluation, outcome):
        evaluation.engine.warn_once(
            "explosion",
            "The exact gradient has exploded: it is over 100 times the slope that changing the parameters by "
            "2% shows. The network is chaotic over this trial, or a neuron only grazes its threshold. "
            "Use direction='surrogate', or a Direction with a horizon.",
        )
    return outcome


def find_damping(evaluation: Evaluation, last: Damping) -> tuple[Outcome, Damping]:
    """The least damping that serves, starting a little below the ``last`` that did."""
    damping = Damping(min(1.0, 2 * last.loop_gain), 2 * last.horizon)
    outcome = _try(evaluation, damping)
    while evaluation.trials.built.step.recurrent and damping.loop_gain > _LEAST_GAIN:
        halved = damping._replace(loop_gain=damping.loop_gain / 2)
        calmer = _try(evaluation, halved)
        if outcome and calmer and not _amplifies(outcome, calmer):
            break
        damping, outcome = halved, calmer
    # What still grows does so in the equations themselves, where only a horizon can reach it.
    duration = float(evaluation.trials.values.batch.durations.max())
    for _ in range(_MOST_HALVINGS):
        if outcome and not has_exploded(evaluation, outcome):
            break
        damping = damping._replace(horizon=min(damping.horizon, duration) / 2)
        outcome = _try(evaluation, damping)
    damping = damping if damping.horizon < duration else damping._replace(horizon=np.inf)
    return outcome or damped(evaluation, damping), damping


def damped(evaluation: Evaluation, damping: Damping, per_trial: bool = False) -> Outcome:
    given = evaluation.trials.values.given
    given["loop_gain", SETTINGS] = np.array([damping.loop_gain])
    given["horizon", SETTINGS] = np.array([min(damping.horizon, evaluation.options.horizon)])
    return evaluation.gradient(per_trial)


def _try(evaluation: Evaluation, damping: Damping) -> Outcome | None:
    try:
        return damped(evaluation, damping)
    except FloatingPointError:
        evaluation.loss()  # raises if the fault is not the derivative's
        return None


def _size(x: np.ndarray) -> float:
    """The root mean square, of numbers whose squares may overflow."""
    largest = float(np.abs(x).max(initial=0))
    return largest and largest * float(np.sqrt(np.square(x / largest).mean()))


def _amplifies(outcome: Outcome, calmer: Outcome) -> bool:
    return any(
        _size(x) > _MOST_AMPLIFICATION * _size(calmer.summed[key]) for key, x in outcome.summed.items()
    )


def has_exploded(evaluation: Evaluation, outcome: Outcome) -> bool:
    """This runs the trials again only if the gradient is suspect."""
    uphill, slope = {}, 0.0
    for parameter in evaluation.engine.parameters:
        summed = outcome.summed.get(parameter.subject)
        if summed is not None and summed.any() and not delay_step(parameter):
            summed = summed.sum(0) if summed.ndim == 2 else summed
            uphill[parameter.subject] = summed / (_size(summed) or 1.0) * _size(parameter.get())
            slope += float(np.dot(summed.astype(float), uphill[parameter.subject])) / len(outcome.values)
    if _SUSPECT * slope <= np.abs(outcome.values).mean():
        return False
    try:
        ends = [evaluation.moved({k: step * x for k, x in uphill.items()}).value for step in (_WIDE, -_WIDE)]
    except FloatingPointError:
        return False
    return 0 < max(abs(end - outcome.value) for end in ends) < _KEPT * _WIDE * slope
