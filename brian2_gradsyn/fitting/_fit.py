"""`fit`: from a model and a recording to the best values."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from brian2 import Quantity

from .._compiler.reading.messages import refusal
from .._compiler.reading.scope import Scope
from .._parameters.preserving import preserved
from .._parameters.scales import delay_step
from .._parameters.settings import whole_number
from .._runtime.checks import check_for_loss, table_name
from ..model import DifferentiableNetwork
from ._guided import guided_misfit
from ._result import Fit
from ._search import Search
from ._space import Space
from ._target import Target


def fit(
    model: DifferentiableNetwork,
    group: Any,
    variable: str,
    recording: Any,
    *,
    dt: Quantity | None = None,
    inputs: Mapping[Any, Any] | None = None,
    bounds: Mapping[Any, Any] | None = None,
    seed: int = 0,
    threshold: Any = None,
    starts: int = 3,
    generations: int = 250,
) -> Fit:
    """Fit a neuron's trainable values to a recording: its spike times, its counts and its trace.

    The model is first guided by the recording, and then freed in stages. The values that do best with hard
    spikes are written to the Brian2 objects. Nothing else in them changes, and nothing at all if this fails
    or is interrupted.

    Parameters
    ----------
    model : DifferentiableNetwork
        Each trial starts from its present state, and lasts as long as the recording.
    group : NeuronGroup or Subgroup
    variable : str
        What was recorded: a variable such as ``"v"``, or an expression.
    recording : Quantity, TimedArray or neo.AnalogSignal
        As for `TraceLoss`: an array is [element, time], or [time] for one neuron, and NaN is left out. For
        several trials, a list or a first axis holds one recording for each.
    dt : Quantity, optional
        The time between the samples of an array. By default, the group's dt.
    inputs : dict, optional
        Each trial's stimulus, as for `DifferentiableNetwork.run`.
    bounds : dict, optional
        A pair ``(lower, upper)`` for some entries of ``trainable``. Where there is none, a value keeps its
        sign and stays within a factor of 100 of its start, and a voltage also within 50 mV.
    seed : int
        Fixes the random starts, the search and the model's noise.
    threshold : Quantity, optional
        For finding the recorded spikes, as in `detect_spikes`.
    starts : int
        How many guided fits begin: one at the present values, and the others at random ones.
    generations : int
        About how many generations of 32 runs with hard spikes follow them.

    Raises
    ------
    FloatingPointError
        If the model diverges with all values that were tried.
    """
    seed, starts = whole_number(seed, "seed"), whole_number(starts, "starts", least=1)
    generations = whole_number(generations, "generations")
    reader = functools.partial(
        Target, model, group, variable, threshold=threshold, seed=seed, scope=Scope(level=1)
    )
    target = reader(recording, dt, inputs)
    _check(model, target)
    space = Space(model.parameters, bounds, guided_misfit(target))
    with np.errstate(all="ignore"):
        search = Search(target, space, seed)
        x = search.run(starts, generations)
        undetermined = search.undetermined(x)
        with preserved(model.parameters):
            space.write(x)
            response = target.respond()
    result = Fit(target, response, space, x, undetermined, reader)
    space.write(x)
    return result


def _check(model: DifferentiableNetwork, target: Target) -> None:
    for parameter in model.parameters:
        if delay_step(parameter):
            problem = "fit runs Brian2's own step, in which a delay is a fixed number of steps"
            raise refusal(parameter.name, problem, "Leave it out of trainable, or use train")
    trials = target.prepare("brian2")
    name_of = functools.partial(table_name, model.network, trials.built.description, trials.values.names)
    check_for_loss(trials.values.batch, model.parameters, name_of)
