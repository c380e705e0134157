"""Trials of several runs: against stock Brian2, finite differences and training."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms, mV
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_close, assert_same_as_differences, assert_same_as_forward_mode

from brian2_gradsyn import (
    DifferentiableNetwork,
    Direction,
    IntegralLoss,
    Protocol,
    UnsupportedModelError,
    train,
)
from brian2_gradsyn.losses import RateLoss


class Circuit:
    def __init__(self):
        self.names = {"tau": 10 * ms, "E_L": 2 * mV, "gain": 1, "strength": 21 * mV}
        equations = """dv/dt = (gain*drive + g - v)/tau : volt (unless refractory)
                       dg/dt = -g/(4*ms) : volt
                       drive : volt (constant)"""
        self.cells = cells = b2.NeuronGroup(
            4, equations, threshold="v > 10*mV", reset="v = 0*mV", refractory=2 * ms, method="euler"
        )
        self.near = b2.Synapses(cells, cells, "w : volt", on_pre="g += w")
        self.far = b2.Synapses(cells, cells, "w : volt", on_pre="g += w")
        for synapses in (self.near, self.far):
            synapses.connect("i != j")
            synapses.w = "(1 + 0.3*i - 0.2*j)*mV"
        self.far.delay = "(1 + i + 0.5*j)*ms"
        self.kick = cells.run_regularly("g += 0.4*mV", dt=0.7 * ms)
        self.kick.active = False
        self.trace, self.spikes = b2.StateMonitor(cells, ["v", "g"], True), b2.SpikeMonitor(cells)
        self.net = b2.Network(cells, self.near, self.far, self.trace, self.spikes)
        trainable = [self.near.w, self.far.w, "tau", "E_L", "strength"]
        self.model = DifferentiableNetwork(self.net, trainable, namespace=self.names, threads=1)
        self.loss = IntegralLoss(cells, "(v/mV)**2 + g/mV")
        self.net.store()

    def protocol(self, times=(3, 14.3, 9, 12), gain=1.25):
        protocol = Protocol().set(self.cells, v="E_L + i*mV").run(times[0] * ms)
        protocol.set(self.cells, drive="strength*(1 + 0.13*i)").switch(self.kick, True).run(times[1] * ms)
        protocol.set(gain=gain, tau="0.8*tau").switch(self.near, False).set(self.cells, v="0.5*v + E_L")
        protocol.set(self.cells[1:3], g=[1, 2] * mV).set(self.far, w="1.5*w").run(times[2] * ms)
        return protocol.switch(self.near, True).switch(self.far, False).run(times[3] * ms)

    def by_hand(self, times=(3, 14.3, 9, 12)):
        cells, names = self.cells, dict(self.names)
        cells.v = (2 + np.arange(4)) * mV
        self.net.run(times[0] * ms, namespace=names)
        cells.drive, self.kick.active = 21 * mV * (1 + 0.13 * np.arange(4)), True
        self.net.run(times[1] * ms, namespace=names)
        names |= {"gain": 1.25, "tau": 8 * ms}
        self.near.active = False
        cells.v = "0.5*v + 2*mV"
        cells.g[1:3] = [1, 2] * mV
        self.far.w = "1.5*w"
        self.net.run(times[2] * ms, namespace=names)
        self.near.active, self.far.active = True, False
        self.net.run(times[3] * ms, namespace=names)

    def assert_recorded(self, result):
        for name in ("v_", "g_"):
            assert_close(getattr(result[self.trace], name)[0], getattr(self.trace, name), name)
        np.testing.assert_allclose(result[self.spikes].t_, self.spikes.t_)

    def restore(self):
        self.net.restore()
        self.kick.active, self.near.active, self.far.active = False, True, True


@pytest.fixture(scope="module")
def shared():
    return Circuit()


@pytest.fixture
def c(shared):
    yield shared
    shared.restore()


def test_a_protocol_is_stock_brian2s_runs(c):
    result = c.model.run(c.protocol(), spikes="brian2")
    assert not c.kick.active and c.near.active and c.net.t == 0 * ms and not c.cells.drive_[:].any()
    c.by_hand()
    assert c.spikes.num_spikes > 12
    c.assert_recorded(result)


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 300), min_size=4, max_size=4), st.floats(0.5, 2))
def test_play_agrees_at_any_times(shared, twentieths, gain):
    protocol = shared.protocol(np.add(twentieths, [0, 100, 0, 1]) / 20, gain)
    try:
        result = shared.model.run(protocol, spikes="brian2")
        protocol.play(shared.net, shared.names)
        shared.assert_recorded(result)
        assert shared.names["tau"] == 10 * ms
    finally:
        shared.restore()


def test_each_trial_may_have_its_own_times(c):
    both = c.model.run(c.protocol((3, [14.3, 6], 9, [12, 20.3])), spikes="brian2")[c.trace].v_
    for trial, times in enumerate([(3, 14.3, 9, 12), (3, 6, 9, 20.3)]):
        assert_close(both[trial], c.model.run(c.protocol(times), spikes="brian2")[c.trace].v_[0], "v")


def test_the_gradient_passes_through_all_runs(c):
    gradient = assert_same_as_differences(c.model, c.loss, c.protocol())
    assert_same_as_forward_mode(c.model, c.loss, c.protocol(), gradient)


def test_the_surrogate_has_the_slope_of_hard_spikes_even_with_a_horizon(c):
    protocol, loss, ends = c.protocol((3, 40, 30, 40)), IntegralLoss(c.cells, "g/mV"), []
    for strength in (23, 19, 21):
        c.names["strength"] = strength * mV
        ends.append(float(c.model.loss(loss, protocol, spikes="brian2")))
    for direction in ("surrogate", Direction("surrogate", horizon=25 * ms)):
        value, gradient = c.model.gradient(loss, protocol, direction=direction)
        assert float(value) == pytest.approx(ends[2])
        assert 0.5 < float(gradient["strength"] * 4 * mV) / (ends[0] - ends[1]) < 2


def continuous_loss(drive):
    """Of the protocol below, from the times at which the cell's exact solution reaches its threshold."""
    v, now, spikes = 0.0, 0.0, []
    for end, level in ((17, drive), (40, 2 * drive)):
        while (due := now + 10 * np.log((level - v) / (level - 1))) < end:
            v, now = 0.0, due
            spikes.append(due)
        v, now = 0.5 * (level + (v - level) * np.exp((now - end) / 10)), end
    return np.sum(20 * (1 - np.exp((np.array(spikes) - 40) / 20)))


def test_the_gradient_converges_to_that_of_the_continuous_protocol():
    equations = "dv/dt = (I - v)/(10*ms) : 1\nds/dt = -s/(20*ms) : 1\nI : 1"
    cell = b2.NeuronGroup(1, equations, threshold="v > 1", reset="v = 0; s += 1", method="euler", dt=ms)
    model = DifferentiableNetwork(b2.Network(cell), ["drive"], namespace={"drive": 1.5}, active_zone=0)
    protocol = Protocol().set(cell, I="drive").run(17 * ms).set(cell, I="2*I", v="0.5*v").run(23 * ms)
    slope, errors = (continuous_loss(1.5 + 1e-6) - continuous_loss(1.5 - 1e-6)) / 2e-6, []
    for dt in (0.2, 0.01):
        cell.clock.dt = dt * ms
        errors.append(abs(model.gradient(IntegralLoss(cell, "s"), protocol)[1]["drive"] / ms / slope - 1))
    assert errors[1] < min(errors[0] / 4, 3e-3)


def test_a_starting_value_follows_a_parameter_in_a_bundle():
    names = {"E_L": -70 * mV}
    cell = b2.NeuronGroup(1, "dv/dt = -v/tau : volt\ntau : second", method="exact")
    model = DifferentiableNetwork(b2.Network(cell), ["E_L"], namespace=names, threads=1)
    taus, protocol = np.array([5, 10, 20]), Protocol().set(cell, v="E_L").run(10 * ms)
    _, gradient = model.gradient(IntegralLoss(cell, "v"), protocol, {cell.tau: taus * ms})
    sums = 0.1 * np.exp(-0.1 * np.arange(100) / taus[:, None]).sum(1)
    assert float(gradient["E_L"] / ms) == pytest.approx(sums.mean())


@pytest.mark.filterwarnings("ignore:The gradient by strength is zero")  # once the loss is 0
def test_training_reaches_a_count_in_stock_brian2():
    names = {"strength": 1.3}
    equations = "dv/dt = (drive - v)/(10*ms) : 1\ndrive : 1"
    cells = b2.NeuronGroup(4, equations, threshold="v > 1", reset="v = 0", method="exact")
    spikes = b2.SpikeMonitor(cells)
    model = DifferentiableNetwork(b2.Network(cells, spikes), ["strength"], namespace=names, threads=1)
    protocol = Protocol().run(50 * ms).set(cells, drive="strength").run(100 * ms)
    protocol.set(cells, drive=0).run(50 * ms)
    train(model, RateLoss(cells, 60 * Hz), protocol, steps=100)
    protocol.play(model.network, model.namespace)
    assert list(spikes.count) == [12] * 4 and 50 * ms < spikes.t[0] and spikes.t[-1] < 150 * ms


@pytest.mark.parametrize(
    "change, error, words",
    [
        (lambda c, p: p.switch(c.cells, False), UnsupportedModelError, "repeats the last spikes"),
        (lambda c, p: p.switch(c.trace, False), UnsupportedModelError, "whole trial"),
        (lambda c, p: p.switch(c.far, False).run(ms).switch(c.far, True), UnsupportedModelError, "delays"),
        (lambda c, p: p.set(c.far, delay=ms), UnsupportedModelError, "delays"),
        (lambda c, p: p.set(gain="rand()"), UnsupportedModelError, "rand"),
        (lambda c, p: p.set(c.cells, vv=mV), KeyError, "no variable 'vv'"),
        (lambda c, p: p.set(drive=mV), KeyError, "is a variable"),
        (lambda c, p: p.set(gian=2), KeyError, "no namespace"),
        (lambda c, p: p.set(tau=mV), b2.DimensionMismatchError, "'tau'"),
        (lambda c, p: p.set(tau="E_L"), b2.DimensionMismatchError, "'tau'"),
        (lambda c, p: p.set(c.cells, v="tau"), b2.DimensionMismatchError, "'v'"),
        (lambda c, p: p.set(c.cells, v=[1, 2] * mV), ValueError, "shape"),
        (lambda c, p: p.set(b2.NeuronGroup(1, "x : 1"), x=1), ValueError, "not in the network"),
    ],
)
def test_what_cannot_be_done_is_named(c, change, error, words):
    with pytest.raises(error, match=words):
        c.model.run(change(c, Protocol().run(ms)).run(ms))
    assert c.far.active and not c.kick.active


def test_a_protocol_ends_with_a_run(c):
    with pytest.raises(ValueError, match="after the last run"):
        c.model.run(Protocol().run(ms).set(gain=2))


def test_pieces_that_go_on_from_a_state_are_stock_brian2s_long_run(c):
    first = Protocol().set(c.cells, drive="strength*(1 + 0.13*i)").set(tau="0.8*tau")
    first.switch(c.kick, True).run(5.5 * ms)
    state, pieces, in_flight = c.model.state_after(first), [], 0
    # Some pieces are shorter than the delays.
    for duration in [0.7, 1.1, 6.3, 0.4, 9] * ms:
        in_flight += sum(len(queue[0][0]) for queue in state._queues.values())
        pieces.append(c.model.run(duration, {c.net: state}, spikes="brian2")[c.trace].g_[0])
        state = c.model.state_after(duration, {c.net: state})
    first.run(17.5 * ms).play(c.net, c.names)
    assert in_flight > 10 and float(state.t) == pytest.approx(c.net.t_)
    assert_close(np.hstack(pieces), c.trace.g_[:, 55:], "g")
    assert_close(state[c.cells.v][0] / mV, c.cells.v / mV, "v")


def test_each_trial_has_its_own_state_and_the_gradient_takes_it_as_given(c):
    drives = {c.cells.drive: np.outer([20, 26, 33], [1, 1.1, 1.25, 1.4]) * mV}
    state = c.model.state_after(12 * ms, drives)
    whole = c.model.run(25 * ms, drives, spikes="brian2")[c.trace].v_
    assert_close(c.model.run(13 * ms, {c.net: state}, spikes="brian2")[c.trace].v_, whole[..., 120:], "v")
    part = c.model.run(ms, {c.net: state, c.cells[:1].v: [0, 0, 0] * mV}, spikes="brian2")[c.trace].v_
    assert_close(part[..., 0], whole[..., 120] * [0, 1, 1, 1], "v")
    model = DifferentiableNetwork(c.net, [c.far.w, "tau"], namespace=c.names, threads=1)
    assert_same_as_differences(model, c.loss, 13 * ms, {c.net: state})
    with pytest.raises(ValueError, match="The state has 3"):
        c.model.run(ms, {c.net: state, c.cells.v: np.zeros((2, 4)) * mV})
    with pytest.raises(TypeError, match="state_after"):
        c.model.run(ms, {c.net: None})
    with pytest.raises(ValueError, match="one time"):
        c.model.state_after([1, 2] * ms)


@pytest.mark.filterwarnings("ignore:The gradient by drive is zero")
def test_a_long_recording_trains_in_pieces():
    names, times = {"drive": 1.3}, []
    cell = b2.NeuronGroup(
        1,
        "dv/dt = (drive - v - a)/(10*ms) : 1\nda/dt = -a/(50*ms) : 1",
        threshold="v > 1",
        reset="v = 0",
        method="exact",
    )
    adaptation = b2.Synapses(cell, cell, on_pre="a += 0.1", delay=3 * ms)
    adaptation.connect()
    spikes = b2.SpikeMonitor(cell)
    model = DifferentiableNetwork(b2.Network(cell, adaptation, spikes), ["drive"], namespace=names, threads=1)

    def pieces():
        state = model.state_after(100 * ms)
        while True:
            times.append(float(state.t))
            yield {model.network: state}
            state = model.state_after(200 * ms, {model.network: state})

    train(model, RateLoss(cell, 80 * Hz), 200 * ms, pieces(), steps=100)
    model.network.run(500 * ms, namespace=names)
    assert times[50] == pytest.approx(10.1) and abs(np.sum(spikes.t >= 100 * ms) - 32) <= 2


def test_plasticity_and_a_slower_clock_are_switched_as_in_brian2():
    cells = b2.NeuronGroup(
        3, "dv/dt = (1.5 + 0.4*i - v)/(5*ms) : 1", threshold="v > 1", reset="v = 0", method="exact"
    )
    plastic = b2.Synapses(
        cells,
        cells,
        "w : 1\ndx/dt = -x/(9*ms) : 1 (event-driven)",
        on_pre="v_post += w; x += rate",
        on_post="w += x",
    )
    plastic.connect("i < j")
    plastic.w = 0.05
    slow = b2.NeuronGroup(1, "dy/dt = (k - y)/(7*ms) : 1\nk : 1 (shared)", method="exact", dt=0.3 * ms)
    weights, trace = b2.StateMonitor(plastic, "w", True), b2.StateMonitor(slow, "y", True)
    network = b2.Network(cells, plastic, slow, weights, trace)
    model = DifferentiableNetwork(network, ["rate"], namespace={"rate": 0.01}, threads=1)
    protocol = Protocol().switch(plastic.post, False).set(slow, k="100*rate").run(7.1 * ms)
    protocol.switch(plastic.post, True).switch(slow, False).set(rate="2*rate").run(11.3 * ms)
    protocol.switch(slow, True).switch(plastic, False).set(slow, k=3, y="2*y").run(6 * ms)
    assert_same_as_differences(model, IntegralLoss(plastic, "w") + IntegralLoss(slow, "y"), protocol)
    result = model.run(protocol, spikes="brian2")
    protocol.play(network, model.namespace)
    assert plastic.w[:].min() > 0.05
    assert_close(result[weights].w[0], weights.w, "w")
    assert_close(result[trace].y[0], trace.y, "y")


def test_a_poisson_input_has_a_slope_only_while_it_is_on():
    cells = b2.NeuronGroup(50, "x : 1")
    noise = b2.PoissonInput(cells, "x", 10, 100 * Hz, weight="size")
    model = DifferentiableNetwork(
        b2.Network(cells, noise), ["size", (noise, "rate")], namespace={"size": 0.5}, threads=1
    )
    protocol = Protocol().switch(noise, False).run(30 * ms).switch(noise, True).run(20 * ms)
    protocol.switch(noise, False).run(50 * ms)
    assert model.state_after(protocol, seed=0)[cells.x].mean() == pytest.approx(10, rel=0.1)
    value, gradient = model.gradient(IntegralLoss(cells, "x"), protocol, seed=0)
    assert float(gradient["size"]) == pytest.approx(2 * float(value))
    assert float(gradient[noise, "rate"] * 100 * Hz) == pytest.approx(float(value), rel=0.15)
