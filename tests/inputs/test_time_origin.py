"""Every time is the network's, after `run` and `restore` too, and what misses the trial is named."""

import functools
import warnings
from types import SimpleNamespace

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms, second
from hypothesis import given, settings
from hypothesis import strategies as st

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss, train
from brian2_gradsyn._brian import internals
from brian2_gradsyn._inputs.batch import Batch
from brian2_gradsyn._runtime.values import Values
from brian2_gradsyn.losses import TraceLoss, VanRossumLoss

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::DeprecationWarning", "ignore::brian2_gradsyn.GradientWarning"
)
PULSE = np.repeat([0.0, 3, 0, 1], 5)


@functools.cache
def resting(argument="t", method="euler"):
    """It stays at rest when it runs, so that only the time changes."""
    stimulus, clock = b2.TimedArray([0.0], dt=1 * ms), b2.Clock(0.5 * ms)
    source = b2.SpikeGeneratorGroup(1, [], [] * ms, clock=clock)
    equations = f"dv/dt = (gain*stimulus({argument}) - v)/(5*ms) : 1\ngain : 1 (constant)"
    options = dict(threshold="v > 1", reset="v = 0", method=method, namespace={"stimulus": stimulus})
    cell = b2.NeuronGroup(1, equations, clock=clock, **options)
    cell.gain = 1
    feed = b2.Synapses(source, cell, on_pre="v += 0.01", clock=clock)
    feed.connect()
    network = b2.Network(source, cell, feed)
    network.store()
    return SimpleNamespace(**locals(), model=DifferentiableNetwork(network, [cell.gain]))


def after(wait, *options):
    net = resting(*options)
    net.network.restore()
    net.cell.namespace["stimulus"] = net.stimulus
    net.network.run(wait * ms, namespace={})
    return net


def value(net, shift):
    """``shift`` has, for each kind of data, the time in ms from which it counts."""

    def padded(kind):
        return np.r_[np.zeros(shift[kind]), PULSE]

    def spikes(kind):
        return [0, 0], (shift[kind] + np.array([0.0, 12])) * ms

    loss = (
        TraceLoss(net.cell, "v", b2.TimedArray(padded("trace"), dt=1 * ms))
        + TraceLoss(net.cell, "v", PULSE, dt=1 * ms)
        + VanRossumLoss(net.cell, spikes("train"), tau=2 * ms)
        + IntegralLoss(net.cell, "v/second", window=tuple((shift["window"] + np.array([0, 15])) * ms))
    )
    return net.model.loss(loss, 20 * ms, {net.stimulus: [padded("table")], net.source: [spikes("spikes")]})


NAMES = {
    "table": "TimedArray 'stimulus'",
    "spikes": "input for SpikeGeneratorGroup",
    "trace": "target of TraceLoss",
    "train": "target of VanRossumLoss",
    "window": "window",
}


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 60), st.sampled_from(list(NAMES)))
def test_data_that_move_with_the_network_give_one_result_and_others_are_named(wait, forgotten):
    wanted = value(after(0), dict.fromkeys(NAMES, 0))
    net, moved = after(wait), dict.fromkeys(NAMES, wait)
    assert value(net, moved) == pytest.approx(wanted, rel=1e-9)
    with pytest.raises(UserWarning, match=f"{NAMES[forgotten]}.*already run.*t = {wait}\\. ms"):
        value(net, moved | {forgotten: 0})


@pytest.mark.parametrize("method", ["euler", "rk4", "exponential_euler"])
@pytest.mark.parametrize("wait", [5, 50])
def test_the_networks_own_table_is_named(method, wait):
    net = after(wait, "t", method)
    net.cell.namespace["stimulus"] = b2.TimedArray(PULSE, dt=1 * ms)
    with pytest.raises(UserWarning, match="The TimedArray 'stimulus'.*already run"):
        net.model.run(20 * ms)


def test_what_does_not_depend_on_the_origin_is_not_named():
    net = after(0)
    loss = IntegralLoss(net.cell, "v/second", window=(0 * ms, None))
    pulse, steady = (net.model.loss(loss, 20 * ms, {net.stimulus: [x]}) for x in (PULSE, [2.0, 2.0]))
    assert after(50).model.loss(loss, 20 * ms, {net.stimulus: [[2.0, 2.0]]}) == pytest.approx(steady)
    net = after(50, "t - 50*ms")
    found = net.model.loss(IntegralLoss(net.cell, "v/second"), 20 * ms, {net.stimulus: [PULSE]})
    assert found == pytest.approx(pulse)


def test_what_lies_after_the_trial_is_named():
    net = after(0)
    with pytest.raises(UserWarning, match="window.*after the end"):
        net.model.loss(IntegralLoss(net.cell, "v/second", window=(2 * second, None)), 20 * ms)
    with pytest.raises(UserWarning, match="all come after its end"):
        net.model.run([20, 10] * ms, {net.source: [([0], [15] * ms)] * 2})


def test_training_warns_once_and_from_the_users_line():
    net = after(50)
    loss = IntegralLoss(net.cell, "v/second")
    with warnings.catch_warnings(record=True, action="default") as caught:
        train(net.model, loss, 20 * ms, {net.stimulus: [PULSE]}, steps=3, progress=False)
    assert [w.filename for w in caught if "already run" in str(w.message)] == [__file__]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.sampled_from([1e-4, 3e-5]), st.integers(0, 999), st.sampled_from([0, 5e-5, 2e-4, -5e-5, 0.5]))
def test_durations_of_single_trials_are_rounded_as_brian2_does(dt, start, offset):
    clock, durations = b2.Clock(dt * second), (np.arange(1, 50) + offset) * dt
    values = Values(start * dt, None, Batch(len(durations), durations), None, {}, {}, None)
    wanted = [internals.time_step_at(clock, start * dt + duration) - start for duration in durations]
    assert list(values.steps(clock)) == wanted


@functools.cache
def relay():
    source = b2.SpikeGeneratorGroup(4, [], [] * ms, dt=1 * ms)
    cell = b2.NeuronGroup(1, "x : 1", dt=1 * ms)
    links = b2.Synapses(source, cell, on_pre="x = i + 1", dt=1 * ms)
    links.connect()
    trace, spikes = b2.StateMonitor(cell, "x", True), b2.SpikeMonitor(source)
    network = b2.Network(source, cell, links, trace, spikes)
    network.store()
    return DifferentiableNetwork(network), source, trace, spikes


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.permutations(range(4)), st.lists(st.sampled_from([1.0, 1.2, 1.7, 2.1]), min_size=4, max_size=4))
def test_spikes_of_one_step_are_sent_in_brian2s_order(indices, times):
    model, source, trace, spikes = relay()
    model.network.restore()
    results = [model.run(4 * ms, {source: [(indices, times * ms)]}, spikes="brian2")]
    source.set_spikes(indices, times * ms)
    results.append(model.run(4 * ms, spikes="brian2"))
    model.network.run(4 * ms, namespace={})
    for result in results:
        assert list(result[spikes].i) == list(spikes.i)
        assert result[trace].x[0, 0, -1] == spikes.i[-1] + 1  # the last jump stays


@pytest.mark.parametrize("dt", [0.05, 0.2, 0.25, 0.5])
def test_spikes_in_transit_arrive_as_in_brian2_when_dt_changes(dt):
    clock = b2.Clock(0.1 * ms)
    source = b2.NeuronGroup(1, "", threshold="t < 0.75*ms", clock=clock)
    cell = b2.NeuronGroup(2, "x : 1", clock=clock)
    links = b2.Synapses(source, cell, on_pre="x += 1", clock=clock)
    links.connect()
    links.delay = [1.3, 2] * ms
    network = b2.Network(source, cell, links)
    network.run(1 * ms, namespace={})
    clock.dt = dt * ms
    network.add(trace := b2.StateMonitor(cell, "x", True))
    ours = DifferentiableNetwork(network).run(3 * ms, spikes="brian2")[trace].x[0]
    network.run(3 * ms, namespace={})
    assert np.array_equal(ours, trace.x) and ours.any()
