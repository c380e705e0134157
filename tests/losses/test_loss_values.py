"""Each loss against NumPy on stock Brian2's recordings, against finite differences, and in forward mode.

All losses are terms of one sum, in which every term but one is scaled by 0. So they share their kernels.
"""

import functools
from types import SimpleNamespace

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms, mV
from scipy.special import log_softmax

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss
from brian2_gradsyn.losses import (
    CrossEntropyLoss,
    FunctionLoss,
    ParameterLoss,
    RateLoss,
    TraceLoss,
    VanRossumLoss,
)

# The network has run, and one weight counts from t = 0 on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The weight of a loss starts before")
# The references are in ms and mV.
DT, START, DURATIONS = 0.1, 2.0, np.array([60.0, 45.0])
WINDOW = 7.0, 55.0
THRESHOLD = 10.0
BIAS = np.array([[0.0, 0, 0, 0], [-1, 1, 2, -3]])
LABELS, SOFT = [0, 2], np.array([[0.2, 0.3, 0.5], [1.0, 0, 0]])
RNG = np.random.default_rng(0)
RECORDINGS = [RNG.uniform(0, 10, (4, n)) for n in (300, 100)]
RECORDINGS[0][1, 20:90] = RECORDINGS[1][:, 50] = np.nan
SPIKES = [([0, 1, 1, 3], [20.0, 10.0, 30.5, 90.0]), ([0, 2], [12.0, 40.0])]
COUNTS = np.array([[2.0, 1, 0, 7], [0, 3, 3, 3]])


def make_network():
    """Neuron 0 never spikes. The network has already run, so a trial does not start at t = 0."""
    neurons = b2.NeuronGroup(
        4,
        """dv/dt = (drive + bias + g - v)/(10*ms) : volt
        dg/dt = -g/(5*ms) : volt
        drive : volt
        bias : volt""",
        threshold="v > 10*mV",
        reset="v = 0*mV",
        method="exact",
        dt=DT * ms,
    )
    neurons.drive = [4, 13, 16, 24] * mV
    synapses = b2.Synapses(neurons, neurons, "w : volt", on_pre="g_post += w", dt=DT * ms)
    synapses.connect("i != j")
    synapses.w = np.random.default_rng(1).normal(0, 1, 12) * mV
    network = b2.Network(neurons, synapses)
    network.run(START * ms, namespace={})
    return network, neurons, synapses


@functools.cache
def stock(trial):
    network, neurons, synapses = make_network()
    neurons.bias = BIAS[trial] * mV
    trace, spikes = b2.StateMonitor(neurons, "v", True), b2.SpikeMonitor(neurons)
    network.add(trace, spikes)
    network.run(DURATIONS[trial] * ms, namespace={})
    t, v = np.round(trace.t / ms, 6), trace.v / mV
    fired = np.zeros(v.shape)
    fired[spikes.i[:], np.round((spikes.t / ms - START) / DT).astype(int)] = 1
    assert not fired[0].any() and fired[1:].any(axis=1).all()
    inside = (t >= WINDOW[0]) & (t < WINDOW[1])
    return SimpleNamespace(
        k=trial, t=t, v=v, fired=fired, inside=inside, weight=inside * np.exp(-t / 40), w=synapses.w[:] / mV
    )


def entropy(scores, wanted):
    wanted = np.eye(len(scores))[wanted] if np.ndim(wanted) == 0 else wanted
    return -(wanted * log_softmax(scores)).sum()


def depth(r, weight):
    return np.average(1 - r.v / THRESHOLD, axis=1, weights=weight)


def first_spike(r):
    end = r.t[r.inside][-1] + DT
    times = np.where(r.fired * r.inside, r.t, np.inf).min(axis=1)
    times = np.where(np.isinf(times), end + 5 * depth(r, r.inside), times)
    return entropy(-np.append(times, end) / 5, LABELS[r.k])


def tapered(r, used, weight, share):
    """The rate in kHz, the depth, and the window's length."""
    length = used.sum() * DT
    x = (r.t - r.t[used][0]) / length
    taper = used * weight * np.sin(np.pi / 2 * np.clip(2 * np.minimum(x, 1 - x) / share, 0, 1)) ** 2
    return r.fired @ taper / taper.sum() / DT, depth(r, taper), length


def rate(r):
    found, below, length = tapered(r, r.t > 0, 1, 1.0)
    silence = np.clip(1 - found * length, 0, 1)
    return np.mean((1000 * found - 40) ** 2 + (40 * silence) ** 2 * below)


def counts(r):
    found, below, length = tapered(r, r.inside, r.weight, 0.5)
    count, wanted = found * length, COUNTS[r.k]
    return np.mean((count - wanted) ** 2 + (wanted * np.clip(1 - count, 0, 1)) ** 2 * below)


def rate_range(r):
    found = 1000 * tapered(r, r.t > 0, 1, 1.0)[0][1:]
    return np.mean((found - np.clip(found, 0, [30, 500, 50])) ** 2)


def population(r):
    return (1000 * tapered(r, r.t > 0, 1, 1.0)[0].mean() - 120) ** 2


def trace(r, recording, period, weight):
    times = START + period * np.arange(recording.shape[1])
    error = np.array([np.interp(times, r.t, v, right=np.nan) for v in r.v]) - recording
    weights = ~np.isnan(error) * weight(times)
    return np.average(np.nan_to_num(error) ** 2, weights=weights)


def trace_weight(t):
    return (t >= WINDOW[0]) * (t < WINDOW[1]) * np.exp(-t / 40)


def van_rossum(r, spikes, weight):
    def filtered(indices, times):
        lag = np.round(r.t - np.asarray(times)[:, None], 6)
        return np.equal.outer(np.arange(4), indices) @ ((lag >= 0) * np.exp(-np.abs(lag) / 5))

    indices, steps = np.nonzero(r.fired)
    goal = filtered(*spikes)
    density = (filtered(indices, r.t[steps]) - goal) ** 2
    density[0] += goal[0] ** 2 * depth(r, weight)[0]
    return (density * weight).sum() * (1 - np.exp(-2 * DT / 5)) / 2


def variance(v):
    return 1e6 * v.var(), 2e6 * (v - v.mean()) / v.size


def overlap(v, charge, factor):
    product = factor * v[:1] * charge
    return product.sum(), lambda seed: (
        seed * factor * np.vstack([charge.sum(axis=0), 0 * v[1:]]),
        seed * factor * v[:1] + 0 * charge,
    )


def make_cases(neurons, synapses):
    """For each name: the loss, its entry in the batch, and its value for one trial."""
    window = {"window": WINDOW * ms}
    both = window | {"weight": "exp(-t/(40*ms))"}
    steps = b2.TimedArray([1.0, 3.0, 0.5], dt=20 * ms)
    spikes = [(i, t * ms) for i, t in SPIKES]
    return {
        "integral": (
            IntegralLoss(neurons, "v**2", **both) / (mV**2 * ms),
            None,
            lambda r: (r.v**2 * r.weight).sum() * DT,
        ),
        "integral with a table": (
            IntegralLoss(neurons, "v", weight=steps, window=(None, 50 * ms)) / (mV * ms),
            None,
            lambda r: (r.v * steps(r.t * ms) * (r.t < 50)).sum() * DT,
        ),
        "mean": (
            CrossEntropyLoss(neurons, "v", scale=2 * mV, **both),
            LABELS,
            lambda r: entropy(np.average(r.v, axis=1, weights=r.weight) / 2, LABELS[r.k]),
        ),
        "mean of a subgroup": (
            CrossEntropyLoss(neurons[1:], "v/mV"),
            SOFT,
            lambda r: entropy(r.v[1:].mean(axis=1), SOFT[r.k]),
        ),
        "max": (
            CrossEntropyLoss(neurons, "v", readout="max", scale=mV, **both),
            LABELS,
            lambda r: entropy((r.v * r.weight).max(axis=1), LABELS[r.k]),
        ),
        "last": (
            CrossEntropyLoss(neurons, "v", readout="last", scale=mV, **window),
            LABELS,
            lambda r: entropy(r.v[:, r.inside][:, -1], LABELS[r.k]),
        ),
        "first spike": (
            CrossEntropyLoss(neurons, readout="first_spike", scale=5 * ms, **window),
            LABELS,
            first_spike,
        ),
        "rate": (RateLoss(neurons, 40 * Hz) / Hz**2, None, rate),
        "counts": (RateLoss(neurons, taper=0.5, **both), COUNTS, counts),
        "range": (RateLoss(neurons[1:], low=0, high=[30, 500, 50] * Hz) / Hz**2, None, rate_range),
        "population": (RateLoss(neurons, low=120 * Hz, population=True) / Hz**2, None, population),
        "trace": (
            TraceLoss(neurons, "v", RECORDINGS[0] * mV) / mV**2,
            None,
            lambda r: trace(r, RECORDINGS[0], DT, np.ones_like),
        ),
        "traces between steps": (
            TraceLoss(neurons, "v", dt=0.25 * ms, **both) / mV**2,
            [x * mV for x in RECORDINGS],
            lambda r: trace(r, RECORDINGS[r.k], 0.25, trace_weight),
        ),
        "van Rossum": (
            VanRossumLoss(neurons, spikes[0], tau=5 * ms),
            None,
            lambda r: van_rossum(r, SPIKES[0], np.ones_like(r.t)),
        ),
        "van Rossum for each trial": (
            VanRossumLoss(neurons, tau=5 * ms, **both),
            spikes,
            lambda r: van_rossum(r, SPIKES[r.k], r.weight),
        ),
        "decay": (ParameterLoss(synapses.w) / mV**2, None, lambda r: (r.w**2).sum()),
        "sparse": (ParameterLoss(synapses.w, 0.5 * mV, power=1) / mV, None, lambda r: abs(r.w - 0.5).sum()),
        "function": (
            FunctionLoss(variance, (neurons, "v"), **both),
            None,
            lambda r: (r.v * r.weight)[:, r.inside].var(),
        ),
        "function of spikes": (
            FunctionLoss(overlap, (neurons, "v/mV"), (neurons, "spike"), takes_data=True),
            [2.0, -1.0],
            lambda r: [2, -1][r.k] * (r.v[0] * r.fired).sum(),
        ),
        # A weight that depends on the state has a derivative too.
        "moving weights": (
            TraceLoss(neurons, "v", RECORDINGS[0] * mV, weight="exp(g/(5*mV))") / mV**2
            + VanRossumLoss(neurons, spikes[0], tau=5 * ms, weight="exp(g/(5*mV))")
            + RateLoss(neurons, 3, weight="exp(g/(5*mV))")
            + FunctionLoss(variance, (neurons, "v"), weight="exp(g/(5*mV))")
            + CrossEntropyLoss(neurons, "v", scale=mV, weight="exp(g/(5*mV))"),
            LABELS,
            None,
        ),
    }


NAMES = [
    *("integral", "integral with a table", "mean", "mean of a subgroup", "max", "last", "first spike"),
    *("rate", "counts", "range", "population", "trace", "traces between steps", "van Rossum"),
    *("van Rossum for each trial", "decay", "sparse", "function", "function of spikes", "moving weights"),
]


@functools.cache
def prepared():
    network, neurons, synapses = make_network()
    model = DifferentiableNetwork(network, [neurons.drive, synapses.w], namespace={}, threads=1)
    cases = make_cases(neurons, synapses)
    assert list(cases) == NAMES
    batch = {loss: data for loss, data, _ in cases.values() if data is not None}
    return model, cases, batch | {neurons.bias: BIAS * mV}


def only(name):
    model, cases, batch = prepared()
    loss = sum(float(key == name) * case[0] for key, case in cases.items())
    return model, (loss, DURATIONS * ms, batch)


@pytest.mark.parametrize("name", NAMES[:-1])
def test_the_value_is_that_of_numpy_on_stock_brian2(name):
    model, call = only(name)
    expected = np.mean([prepared()[1][name][2](stock(trial)) for trial in range(2)])
    assert expected != 0
    assert model.loss(*call, spikes="brian2") == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*is not linear in .g.")
@pytest.mark.parametrize("width", [0 * mV, 1 * mV], ids=["hard", "graded"])
@pytest.mark.parametrize("name", NAMES)
def test_the_gradient_is_that_of_finite_differences_and_forward_mode(name, width):
    model, call = only(name)
    model.active_zone = width
    rng, start = np.random.default_rng(2), {p: p.get() for p in model.parameters}
    direction = {p: rng.normal(0, 1e-3, x.shape) for p, x in start.items()}

    def loss_at(step):
        for parameter, values in start.items():
            parameter.set(values + step * direction[parameter])
        return model.loss(*call)

    difference = (loss_at(1e-6) - loss_at(-1e-6)) / 2e-6
    value = loss_at(0)
    same, gradient = model.gradient(*call)
    slope = sum(np.asarray(gradient[p.key]) @ x for p, x in direction.items())
    along = model.derivative(*call, direction={p.key: x * b2.volt for p, x in direction.items()})
    assert slope != 0 and slope == pytest.approx(difference, rel=1e-4)
    assert (same, *along) == pytest.approx((value, value, slope), rel=1e-8)
