"""Choose between the exact gradient and the surrogate, and the step sizes that suit each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._compiler.analysis.rough_estimates import thresholds_after_draws
from .._evaluation import Outcome
from .._growth import Damping, find_damping, has_exploded, is_rough
from .._parameters.parameter import Parameter
from .._wide import predicted_slope, uphill, wide_slope
from ..losses._base import terms_of
from ._batches import Task
from ._layers import synapses_of
from ._objective import Objective

#: As shares of a parameter's scale. A surrogate stays true over the larger steps that many weights need.
_STEP, _SURROGATE_WEIGHT_STEP = 0.01, 0.03
#: Two gradients are the same, as they are by a readout's weights, if their cosine is above this.
_SAME = 0.98
#: The surrogate wins if it lowers the hard loss this much faster, or if the exact slope is off by the second.
_FASTER, _OFF = 1.5, 3.0


class Choice(NamedTuple):
    name: str
    reason: str


def default_step_size(parameter: Parameter, surrogate: bool) -> float:
    is_weight = synapses_of(parameter) is not None and not parameter.subject.scalar
    return _SURROGATE_WEIGHT_STEP if surrogate and is_weight else _STEP


def choose(objective: Objective, task: Task, tuned_for_exact: bool) -> Choice:
    engine = objective.engine
    scored = {term.scores for _, term in terms_of(objective.loss) if term.probes}
    if not engine.step.plan.zones or not scored:
        return Choice("exact", "no threshold lies in its way")
    if tuned_for_exact:
        return Choice("exact", "there are settings for it")
    if scored == {"counts"}:
        return Choice("surrogate", "the loss needs spikes to appear and vanish")
    if thresholds_after_draws(engine.step.plan):
        return Choice("surrogate", "random events whose probability is trained drive a threshold")
    evaluation = objective.following("exact", quiet=True).evaluation(task)
    try:
        exact = evaluation.gradient()
    except FloatingPointError:
        evaluation.loss()  # raises if the fault is not the gradient's
        return Choice("surrogate", "the exact gradient overflows")
    if has_exploded(evaluation, exact):
        return Choice("surrogate", "the exact gradient explodes")
    if "times" in scored and all(x.any() for x in exact.gradient.values()):
        return Choice("exact", "the loss depends on precise times")
    if evaluation.trials.built.unresolved and is_rough(evaluation, exact):
        return Choice("surrogate", "dt is too coarse for the exact gradient")
    return _by_trying(objective.following("surrogate", quiet=True), task, exact)


def _by_trying(hard: Objective, task: Task, exact: Outcome) -> Choice:
    """Hold each direction to wide differences with hard spikes, where the two differ."""
    surrogate = find_damping(hard.evaluation(task), Damping())[0]
    if any(x.any() and not exact.gradient[p].any() for p, x in surrogate.gradient.items()):
        return Choice("surrogate", "the exact gradient does not reach all that is trainable")
    differing = [p for p, x in exact.gradient.items() if not _same(x, surrogate.gradient[p])]
    slopes, errors = [], []
    for outcome in (exact, surrogate):
        change = {p: uphill(p, outcome.gradient[p]) for p in differing}
        slopes.append(wide_slope(lambda: hard.value(task).value, change) if change else 0.0)
        errors.append(_factor_between(predicted_slope(outcome.gradient, change), slopes[-1]))
    if slopes[1] > 0 and (slopes[1] > _FASTER * slopes[0] or errors[0] > max(_OFF, errors[1])):
        return Choice("surrogate", "it tells better how the loss changes with hard spikes")
    return Choice("exact", "it does as well as the surrogate with hard spikes")


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether they agree in both direction and size."""
    return bool(2 * np.sum(a * b) >= _SAME * (np.sum(a * a) + np.sum(b * b)))


def _factor_between(a: float, b: float) -> float:
    return max(a / b, b / a) if a > 0 and b > 0 else np.inf
