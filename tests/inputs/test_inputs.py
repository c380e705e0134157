"""Inputs in any clean form give one result, and bad ones an error that names them."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from brian2 import (
    DimensionMismatchError,
    Network,
    NeuronGroup,
    SpikeGeneratorGroup,
    SpikeMonitor,
    StateMonitor,
    Synapses,
    TimedArray,
    ms,
    mV,
    nA,
    second,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_close

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss


def make(table_dt=1 * ms, period=0 * ms, refractory=1 * ms):
    stimulus = TimedArray(np.zeros((1, 3)) * mV, dt=table_dt)
    source = SpikeGeneratorGroup(2, [], [] * ms, period=period, name="source")
    equations = "dv/dt = (stimulus(t, i) - v)/(5*ms) : volt (unless refractory)"
    options = dict(threshold="v > 10*mV", reset="v = 0*mV", refractory=refractory, method="euler")
    cells = NeuronGroup(3, equations, name="cells", **options)
    links = Synapses(source, cells, "w : volt", on_pre="v += w", delay=0.5 * ms)
    links.connect()
    links.w = "(1 + i + j)*mV"
    trace, spikes = StateMonitor(cells, "v", True), SpikeMonitor(cells)
    network = Network(source, cells, links, trace, spikes)
    model = DifferentiableNetwork(network, [links.w], namespace={"stimulus": stimulus})
    return SimpleNamespace(**locals(), loss=IntegralLoss(cells, "v**2"))


@pytest.fixture(scope="module")
def net():
    return make()


VALUES = np.random.default_rng(0).integers(0, 30, (2, 6, 3))
APART = NeuronGroup(1, "x : 1", name="apart")
START = np.array([[1, 2, 3], [4, 5, 6]])
TRAINS = [([1, 0, 1], [4, 2, 1] * ms), ([], [] * ms)]


def gradient(net, batch, duration=10 * ms):
    value, found = net.model.gradient(net.loss, duration, batch)
    return np.r_[float(value), np.asarray(found[net.links.w])]


@pytest.mark.parametrize(
    "form",
    [
        lambda x: np.asfortranarray(x * 1.0) * mV,
        lambda x: (np.repeat(x, 2, axis=-1) * mV)[..., ::2],
        lambda x: x.astype(np.float32) * mV,
        lambda x: list(x * mV),
        lambda x: [list(row) for row in x * mV],
    ],
)
def test_any_clean_form_gives_the_same_result(net, form):
    clean = gradient(
        net, {net.stimulus: VALUES * 1.0 * mV, net.cells.v: START * 1.0 * mV, net.source: TRAINS}
    )
    other = gradient(net, {net.stimulus: form(VALUES), net.cells.v: form(START), net.source: TRAINS})
    np.testing.assert_allclose(other, clean, rtol=1e-5)
    assert clean.all()


def test_a_batch_is_the_mean_of_its_trials_in_any_order(net):
    batch = {net.stimulus: VALUES * mV, net.cells[1:].v: START[:, 1:] * mV, net.source: TRAINS[:1] * 2}
    durations = [10, 4.25] * ms
    alone = [gradient(net, {key: x[k : k + 1] for key, x in batch.items()}, durations[k]) for k in range(2)]
    np.testing.assert_allclose(gradient(net, batch, durations), np.mean(alone, 0), rtol=1e-12)
    swapped = {key: x[::-1] for key, x in batch.items()}
    np.testing.assert_allclose(gradient(net, swapped, durations[::-1]), np.mean(alone, 0), rtol=1e-12)
    trace = net.model.run(durations, batch)[net.trace].v_
    assert np.isfinite(trace[0]).all() and np.isfinite(trace[1]).all(0).sum() == 43


def with_nan():
    values = VALUES * 1.0
    values[1, 2, 0] = np.nan
    return values * mV


@pytest.mark.parametrize(
    ("batch", "error", "message"),
    [
        (lambda n: {n.stimulus: VALUES}, DimensionMismatchError, "'stimulus' has the wrong units"),
        (lambda n: {n.stimulus: VALUES * nA}, DimensionMismatchError, "'stimulus' has the wrong units"),
        (lambda n: {n.stimulus: VALUES.swapaxes(1, 2) * mV}, ValueError, r"'stimulus' has shape \(2, 3, 6\)"),
        (lambda n: {n.stimulus: VALUES[..., :2] * mV}, ValueError, "'stimulus'.*3 channels"),
        (lambda n: {n.stimulus: VALUES[0] * mV}, ValueError, r"'stimulus'.*\[trial, time"),
        (lambda n: {n.stimulus: with_nan()}, ValueError, r"'stimulus' holds nan at index \(1, 2, 0\)"),
        (lambda n: {n.stimulus: VALUES[:0] * mV}, ValueError, "empty.*'stimulus'"),
        (lambda n: {n.stimulus: VALUES * mV, n.cells.v: START[:1] * mV}, ValueError, "has 2.*cells.v has 1"),
        (lambda n: {n.cells.v: START.T * mV}, ValueError, r"cells.v has shape \(3, 2\)"),
        (lambda n: {n.cells.v: START}, DimensionMismatchError, "cells.v"),
        (lambda n: {n.cells.i: START}, ValueError, "cells.i cannot be used"),
        (lambda n: {n.links.delay: [1] * ms}, ValueError, "delay cannot be used"),
        (lambda n: {n.links.w: np.ones((1, 6)) * mV}, ValueError, "trainable"),
        (lambda n: {n.source: [([2], [1] * ms)]}, ValueError, "'source', in trial 0.*out of range"),
        (lambda n: {n.source: [([0], [-1] * ms)]}, ValueError, "'source'.*negative"),
        (lambda n: {n.source: [([0], [1])]}, DimensionMismatchError, "'source'"),
        (lambda n: {n.source: [([0, 1], [1] * ms)]}, ValueError, "'source'.*one length"),
        (lambda n: {n.source: [([1, 1], [1, 1.04] * ms)]}, ValueError, "'source'.*neuron 1 spikes twice"),
        (lambda n: {"stimulus": VALUES * mV}, TypeError, "key of type str"),
        (lambda n: {TimedArray([0], dt=1 * ms, name="stray"): [[1]]}, ValueError, "'stray'"),
        (
            lambda n: {APART.x: [[1]]},
            ValueError,
            "apart.x.*not in the network",
        ),
        (lambda n: [VALUES], TypeError, "dictionary"),
    ],
)
def test_a_bad_input_is_named(net, batch, error, message):
    with pytest.raises(error, match=message):
        gradient(net, batch(net))


def test_bad_arguments_are_named(net):
    with pytest.raises(DimensionMismatchError, match="duration"):
        net.model.run(10)
    with pytest.raises(ValueError, match="not negative"):
        net.model.run(-1 * ms)
    with pytest.raises(ValueError, match=r"2\*\*31 steps"):
        net.model.loss(net.loss, 1e6 * second)
    with pytest.raises(ValueError, match="seed"):
        net.model.run(1 * ms, seed=0.5)
    with pytest.raises(ValueError, match="'gated' or 'brian2'"):
        net.model.run(1 * ms, spikes="hard")
    with pytest.raises(DimensionMismatchError, match="active_zone.*'cells'"):
        net.model.active_zone = 0.1
    with pytest.raises(ValueError, match="not negative"):
        net.model.active_zone = -1 * mV
    with pytest.raises(ValueError, match="threads"):
        net.model.threads = 0


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    table_dt=st.sampled_from([0.03, 0.1, 0.25, 1, 1.3]),
    duration=st.floats(3, 12),
    refractory=st.floats(0, 2),
    period=st.sampled_from([0, 5]),
    seed=st.integers(0, 99),
)
def test_times_between_grid_points_behave_as_in_brian2(table_dt, duration, refractory, period, seed):
    net, rng = make(table_dt * ms, period * ms, refractory * ms), np.random.default_rng(seed)
    values = rng.uniform(0, 40, (7, 3)) * mV
    indices, times = [0, 1, 1, 0], (rng.permutation(4) + rng.uniform(0, 0.8, 4)) * ms
    batch = {net.stimulus: values[None], net.source: [(indices, times)]}
    result = net.model.run(duration * ms, batch, spikes="brian2")
    net.source.set_spikes(indices, times, period=period * ms)
    net.network.run(duration * ms, namespace={"stimulus": TimedArray(values, dt=table_dt * ms)})
    assert_close(result[net.trace].v_[0], net.trace.v_, "v")
    assert_close(result[net.spikes].t_, net.spikes.t_[:], "t")


@pytest.mark.parametrize("period", [0, 5])
def test_generated_spikes_take_no_memory_for_each_step(period):
    net = make(period=period * ms)

    def peak(duration):
        tracemalloc.start()
        net.model.loss(net.loss, duration, {net.source: TRAINS})
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    net.model.loss(net.loss, 0 * ms)
    assert peak(20 * second) < peak(10 * ms) + 1e5


def test_slips_in_the_form_of_a_batch_are_named(net):
    with pytest.raises(ValueError, match=r"one pair \(indices, times\) for each trial"):
        gradient(net, {net.source: TRAINS[0]})
    with pytest.raises(TypeError, match="first axis for the trial"):
        gradient(net, {net.stimulus: net.stimulus})
