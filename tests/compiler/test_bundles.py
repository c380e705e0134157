"""Trials of small groups run side by side in one vector, and give what they would give one by one."""

import os

import numpy as np
import pytest
from brian2 import Network, NeuronGroup, SpikeGeneratorGroup, Synapses, TimedArray, ms
from oracles import assert_close
from zoo import DETERMINISTIC, NOISY

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss
from brian2_gradsyn._compiler import pipeline

pytestmark = pytest.mark.filterwarnings("ignore::brian2_gradsyn.GradientWarning")
ALL = DETERMINISTIC | NOISY
CHOSEN = list(ALL) if os.environ.get("BUNDLE") == "all" else [next(iter(NOISY))]


def found_with(monkeypatch, bundled, model, loss, durations, inputs):
    model._engine._kernels.clear()
    monkeypatch.setattr(pipeline, "has_small_groups", lambda _: bundled)
    value, gradient = model.gradient(loss, durations, inputs, seed=1)
    return [float(value), *(np.asarray(x) for x in gradient.values())]


def assert_same_either_way(monkeypatch, *call):
    together, apart = (found_with(monkeypatch, bundled, *call) for bundled in (True, False))
    assert all(np.any(x) for x in apart[:2])
    for k, (ours, expected) in enumerate(zip(together, apart, strict=True)):
        assert_close(ours, expected, str(k), tolerance=1e-7)


@pytest.mark.parametrize("name", CHOSEN)
def test_trials_of_the_zoo(monkeypatch, name):
    case, rng = ALL[name](), np.random.default_rng(0)
    groups = [
        x for x in case.model.network.sorted_objects if isinstance(x, NeuronGroup) and "v" in x.variables
    ]
    trained = [parameter.subject for parameter in case.model.parameters]
    inputs = {
        x.v: x.v[:] * rng.uniform(0.98, 1.02, (7, len(x))) for x in groups if x.v.variable not in trained
    }
    durations = case.duration * np.array([1, 0.5, 1, 1, 1, 0.5, 1])
    assert_same_either_way(monkeypatch, case.model, case.loss, durations, inputs)


def small_network():
    stimulus = TimedArray(np.zeros(4), dt=10 * ms)
    equations = """dv/dt = (exp(5*(v - 1)) - v + drive + stimulus(t) + g)/tau : 1 (unless refractory)
                   dg/dt = -g/(5*ms) : 1
                   drive : 1"""
    cells = NeuronGroup(2, equations, threshold="v > 1.5", reset="v = 0", refractory=1 * ms, method="euler")
    source = SpikeGeneratorGroup(20, [], [] * ms)
    feeding = Synapses(source, cells, "w : 1", on_pre="g += w")
    recurrent = Synapses(cells, cells, "w : 1", on_pre="g += w")
    feeding.connect()
    recurrent.connect()
    cells.drive, feeding.w, recurrent.w, recurrent.delay = 1.2, 0.1, 0.2, "(1 + i + j)*ms"
    network, names = Network(cells, source, feeding, recurrent), {"tau": 10 * ms, "stimulus": stimulus}
    model = DifferentiableNetwork(network, [feeding.w, recurrent.w, "tau"], namespace=names, threads=2)
    return model, IntegralLoss(cells, "g**2"), cells, source, stimulus


@pytest.mark.parametrize("trials", [1, 4, 9])
def test_each_trial_has_its_own_inputs_and_duration(monkeypatch, trials):
    (model, loss, cells, source, stimulus), rng = small_network(), np.random.default_rng(trials)
    inputs = {
        cells.v: rng.uniform(0, 1, (trials, 2)),
        stimulus: rng.uniform(0, 0.5, (trials, 4)),
        source: [(rng.permutation(20)[:9], rng.uniform(0, 30, 9) * ms) for _ in range(trials)],
    }
    assert_same_either_way(monkeypatch, model, loss, rng.choice([30, 40], trials) * ms, inputs)


def test_a_fault_names_its_own_trial_and_element():
    model, loss, cells, *_ = small_network()
    start = np.zeros((7, 2))
    start[5, 1] = 1e3
    with pytest.raises(FloatingPointError, match="element 1 .* in trial 5"):
        model.gradient(loss, 20 * ms, {cells.v: start})
    (built,) = model._engine._kernels.values()
    assert "_trial" in dict(built.generated.project.files)["model.cpp"]
