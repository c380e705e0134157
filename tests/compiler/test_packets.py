"""What crosses delayed synapses ahead of time, or in packets, arrives as if it had been sent step by step."""

import numpy as np
import pytest
from brian2 import Network, Synapses, ms
from oracles import assert_close, assert_same_as_differences, assert_same_as_forward_mode
from zoo import leaky

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss
from brian2_gradsyn._compiler.step import buffers, surrogate_effects


def delayed_network(shortest, longest, dtype=np.float64):
    rng, cells = np.random.default_rng(0), leaky(70, "dh/dt = -h/(3*ms) : 1", refractory=2 * ms)
    # One increment is a quotient, and one is the same for all synapses.
    links = Synapses(cells[5:], cells[:66], "w : 1", on_pre="g += w/scale; h += 0.1")
    links.connect(i=rng.integers(65, size=400), j=rng.integers(66, size=400))
    links.w, links.delay = (
        rng.normal(0, 0.2, 400),
        np.resize(np.arange(shortest, longest + 1), 400) * 0.1 * ms,
    )
    trainable, names = [links.w, cells.drive, "scale"], {"scale": 2.0}
    model = DifferentiableNetwork(Network(cells, links), trainable, namespace=names, dtype=dtype, threads=1)
    return model, IntegralLoss(cells, "(g + h)**2")


def flat_gradient(model, loss, **options):
    value, gradient = model.gradient(loss, 30.3 * ms, **options)
    return np.r_[float(value), *(np.ravel(x) for x in gradient.values())]


# The shortest delay that packets can serve, one step less, and rings that are just full.
@pytest.mark.parametrize("lags", [(8, 9), (7, 20), (8, 14), (9, 30), (25, 63)])
def test_packets_change_nothing(monkeypatch, lags):
    model, loss = delayed_network(*lags)
    in_packets = flat_gradient(model, loss)
    assert "send packets" in model.step_program(loss)
    monkeypatch.setattr(buffers, "_FEWEST_TARGETS", 1000)
    assert_close(in_packets, flat_gradient(*delayed_network(*lags)), "gradient", tolerance=1e-10)


def test_packets_have_the_right_derivatives_and_survive_checkpoints():
    model, loss = delayed_network(8, 30)
    gradient = assert_same_as_differences(model, loss, 30.3 * ms)
    assert_same_as_forward_mode(model, loss, 30.3 * ms, gradient)
    whole = flat_gradient(model, loss)
    model.memory = 1e6
    np.testing.assert_array_equal(flat_gradient(model, loss), whole)
    assert model._engine._kernels.popitem()[1].kernel.steps_run > 303


@pytest.mark.parametrize("lags", [(0, 6), (9, 30)])
def test_a_surrogate_is_the_same_when_spikes_are_sent_ahead(monkeypatch, lags):
    model, loss = delayed_network(*lags)
    ahead = flat_gradient(model, loss, direction="surrogate")
    assert ahead[0] == pytest.approx(float(model.loss(loss, 30.3 * ms, spikes="brian2")), rel=1e-10)
    monkeypatch.setattr(surrogate_effects, "can_send_ahead", lambda *_: {})
    on_arrival = flat_gradient(*delayed_network(*lags), direction="surrogate")
    assert_close(ahead, on_arrival, "gradient", tolerance=1e-10)
    assert not np.array_equal(ahead, on_arrival), "both took the same way"
