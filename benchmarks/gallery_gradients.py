"""Is the gradient of a script right, and are its traces Brian2's?

The loss is the integral over 200 steps of the square of one state variable of each group (the threshold's, if
it has one). The trainables are those variables' starting values, two constants of each one's equation, the
synaptic weights, and a SpatialNeuron's Cm and Ri.

Central differences judge first. They fail where a script starts on a kink, and where chaos or single
precision leaves no step that is small enough. Then forward mode must give the same slopes there, and
differences must agree at values that are shifted off the kink, over a quarter of the steps, or by so few
elements that no spike moves to another step.
"""

import contextlib
import warnings

import brian2 as b2
import numpy as np
from brian2.utils.stringtools import get_identifiers

from brian2_gradsyn import DifferentiableNetwork, GradientWarning, IntegralLoss
from brian2_gradsyn._compiler.ir.expr import is_random

STEPS, TOLERANCE, FORWARD_TOLERANCE = 200, 1e-3, 1e-6
SHIFT, FEW = 1e-3, 10


def choose(captured):
    """The state variables for the loss, and all that could be trained."""
    objects = [obj for obj in captured.network.sorted_objects if obj.active]
    groups = [obj for obj in objects if isinstance(obj, b2.NeuronGroup | b2.Synapses) and len(obj)]
    states = []
    for group in groups:
        spatial = isinstance(group, b2.SpatialNeuron)
        names = ["v"] if spatial else sorted(group.equations.diff_eq_names)
        tested = get_identifiers(group.events.get("spike") or "")
        states += [(group, name) for name in sorted(names, key=lambda name: name not in tested)[:1]]
    trainable = [getattr(group, name) for group, name in states]
    for group, name in states:
        spatial = isinstance(group, b2.SpatialNeuron)
        trainable += [group.Cm, group.Ri] if spatial else []
        rates = dict(group.equations.get_substituted_expressions(include_subexpressions=spatial))
        rate = rates["Im" if spatial else name]
        names = {**captured.namespace, **group.namespace}
        free = sorted(rate.identifiers - set(group.variables) - set(vars(b2.units)) - {"pi", "e", "inf"})
        constants = [n for n in free if isinstance(names.get(n), int | float | b2.Quantity)]
        trainable += [n for n in constants[:2] if not any(isinstance(t, str) and t == n for t in trainable)]
    weighted = [g for g in groups if "w" in g.equations.parameter_names and isinstance(g, b2.Synapses)]
    return states, trainable + [group.w for group in weighted]


def loss_of(model, states, duration):
    loss = sum(IntegralLoss(g, f"{n}**2") / b2.Quantity(1, dim=g.variables[n].dim ** 2) for g, n in states)
    if any(np.any(g) for g in model.gradient(loss, duration, seed=0)[1].values()):
        return loss
    # The network rests at 0, where a square is flat.
    return sum(IntegralLoss(g, n) / b2.Quantity(1, dim=g.variables[n].dim) for g, n in states)


def difference_error(model, loss, duration, elements=None):
    """The largest relative error over the trainables, each at its best step size."""
    value, gradient = model.gradient(loss, duration, seed=0)
    assert any(np.any(g) for g in gradient.values()), "the gradient is 0"
    rng = np.random.default_rng(0)

    def moved(parameter, values):
        parameter.set(values)
        return float(model.loss(loss, duration, seed=0)), parameter.get()

    def error(parameter):
        start, slopes = parameter.get(), np.asarray(gradient[parameter])
        # Values of 0 have no scale, so take the one at which they would matter to the loss.
        scale = np.abs(start).mean() or min(abs(float(value)) / (np.abs(slopes).sum() or np.inf), 1)
        direction = (scale or 1e-3) * rng.uniform(0.5, 1.5, start.shape) * rng.choice([-1, 1], start.shape)
        if elements and start.size > elements:
            direction[np.argsort(np.abs(slopes))[:-elements]] = 0
        best = np.inf
        for step in (1e-6, 1e-8, 1e-4, 1e-10, 1e-12, 1e-14):
            try:
                sides = [moved(parameter, start + sign * step * direction) for sign in (1, -1)]
            except FloatingPointError:
                continue  # The step has left the model's domain, say with a negative concentration.
            finally:
                parameter.set(start)
            # The change that was stored counts, since a variable may have single precision.
            difference, change = ((up - down) / (2 * step) for up, down in zip(*sides, strict=True))
            if not change.any():
                continue
            slope = np.sum(slopes * change)
            # A slope below this floor is lost in the rounding of the loss.
            best = min(best, abs(difference - slope) / max(abs(slope), 1e-7 * abs(float(value)), 1e-300))
            if best < TOLERANCE / 10:
                break
        return best

    return max((error(parameter), parameter.name) for parameter in model.parameters)


def forward_error(model, loss, duration):
    gradient, rng, errors = model.gradient(loss, duration, seed=0)[1], np.random.default_rng(0), []
    for parameter in model.parameters:
        change = rng.uniform(0.5, 1.5, parameter.get().shape)
        direction = {parameter: b2.Quantity(change, dim=parameter.dim)}
        forward = float(model.derivative(loss, duration, direction=direction, seed=0)[1])
        terms = np.asarray(gradient[parameter]) * change
        errors.append(abs(forward - terms.sum()) / (np.abs(terms).sum() or 1e-300))
    return max(errors)


@contextlib.contextmanager
def shifted(parameters):
    rng, starts = np.random.default_rng(1), {parameter: parameter.get() for parameter in parameters}
    for parameter, start in starts.items():
        parameter.set(start + SHIFT * (np.abs(start).mean() or SHIFT) * rng.uniform(0.5, 1.5, start.shape))
    yield
    for parameter, start in starts.items():
        parameter.set(start)


def judge(model, loss, duration):
    """Whether the gradient is right, and who says so."""
    error, worst = difference_error(model, loss, duration)
    detail = f"differences {error:.0e} ({worst})"
    if error <= TOLERANCE:
        return True, detail
    forward = forward_error(model, loss, duration)
    with shifted(model.parameters):
        error = difference_error(model, loss, duration)[0]
    detail += f", forward mode {forward:.0e}, shifted {error:.0e}"
    if error > TOLERANCE:
        error = difference_error(model, loss, duration / 4)[0]
        detail += f", {STEPS // 4} steps {error:.0e}"
    if error > TOLERANCE:
        error = difference_error(model, loss, duration, FEW)[0]
        detail += f", {FEW} elements {error:.0e}"
    return forward <= FORWARD_TOLERANCE and error <= TOLERANCE, detail


def is_noisy(model):
    operations = model._engine.step.plan.description.operations
    return is_random(*(expression for operation in operations for expression in operation.expressions()))


def trace_error(captured, states, duration):
    """The largest deviation from stock Brian2, or None if the network is noisy."""
    network = captured.network
    traces = [b2.StateMonitor(group, name, record=np.arange(min(len(group), 200))) for group, name in states]
    spikes = [b2.SpikeMonitor(group) for group, _ in states if "spike" in group.events and len(group.events)]
    network.add(traces, spikes)
    model = DifferentiableNetwork(network, namespace=captured.namespace, threads=1)
    if is_noisy(model):
        return None
    ours, pairs = model.run(duration, spikes="brian2"), list(zip(traces, states, strict=True))
    network.run(duration, namespace=captured.namespace)
    for monitor in spikes:
        assert np.array_equal(ours[monitor].i, monitor.i[:]), "the spikes differ"
        assert np.allclose(ours[monitor].t_, monitor.t_[:], rtol=1e-12, atol=0), "the spike times differ"
    both = [(getattr(ours[m], f"{n}_")[0], getattr(m, f"{n}_")) for m, (_, n) in pairs]
    return max(float(np.abs(a - b).max() / (np.abs(b).max() or 1)) for a, b in both)


def examine(captured, cap):
    states, trainable = choose(captured)
    duration = STEPS * min(group.clock.dt for group, _ in states)
    model = DifferentiableNetwork(captured.network, trainable, namespace=captured.namespace, threads=1)
    with warnings.catch_warnings(record=True) as caught:
        right, detail = judge(model, loss_of(model, states, duration), duration)
    deviation = trace_error(captured, states, duration)
    detail += ", noisy" if deviation is None else f", traces {deviation:.0e}"
    detail += ", warns" * any(issubclass(w.category, GradientWarning) for w in caught)
    return "passed" if right and (deviation is None or deviation < 1e-6) else "failed", detail
