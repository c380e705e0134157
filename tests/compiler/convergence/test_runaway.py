"""Loops of graded voltage jumps. The judge is the gradient itself, on ever finer grids."""

import warnings

import numpy as np
import pytest
from brian2 import Network, NeuronGroup, Synapses, defaultclock, ms, mV
from hypothesis import given, settings
from hypothesis import strategies as st

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss
from brian2_gradsyn.errors import GradientWarning

DURATION, RUNAWAY = 20 * ms, "charge runs away"


def network(weights, delay=None, active_zone=0.1):
    equations = "dv/dt = (drive - v)/(8*ms) : 1\ndy/dt = (v - y)/(4*ms) : 1\ndrive : 1 (constant)"
    cells = NeuronGroup(
        len(weights), equations, threshold="v > 1", reset="v = 0.1", refractory=1.3 * ms, method="euler"
    )
    links = Synapses(cells, cells, "w : 1", on_pre="v += w", delay=delay)
    links.connect("i != j")
    cells.drive, links.w = np.linspace(2.2, 2.1, len(weights)), np.array(weights)[links.i[:], links.j[:]]
    model = DifferentiableNetwork(Network(cells, links), [cells.drive], active_zone=active_zone, threads=1)
    return model, IntegralLoss(cells, "y")


def runaways(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GradientWarning)
        found = function()
    return found, [str(w.message) for w in caught if RUNAWAY in str(w.message)]


def scatter(model, loss):
    """The range of the gradient over several fine grids, as a share of its size."""
    slopes = []
    for steps in (70_001, 79_193, 88_079, 96_017, 107_119):
        defaultclock.dt = DURATION / steps
        slopes.append(np.asarray(model.gradient(loss, DURATION)[1][model.parameters[0]]))
    return np.ptp(slopes, axis=0).max() / np.abs(slopes).mean()


@pytest.mark.parametrize(
    ("options", "runs_away"),
    [
        ({"weights": np.full((2, 2), 0.3)}, True),
        ({"weights": np.full((8, 8), 0.04)}, True),
        ({"weights": np.full((8, 8), -0.04)}, True),
        ({"weights": np.full((2, 2), 0.05)}, False),
        ({"weights": np.full((8, 8), -0.01)}, False),
        ({"weights": [[0, 0.3], [0, 0]]}, False),
        ({"weights": np.full((2, 2), 0.3), "active_zone": 0}, False),
        ({"weights": np.full((2, 2), 0.3), "delay": 0.5 * ms}, False),
    ],
)
def test_a_gradient_that_has_no_limit_warns_once(options, runs_away):
    found, messages = runaways(lambda: scatter(*network(**options)))
    assert len(messages) == runs_away
    assert found > 0.05 if runs_away else found < 0.01


@settings(max_examples=15, derandomize=True, database=None, deadline=None)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0.9, 1.1]))
def test_the_warning_follows_the_spectral_radius_of_the_jumps(seed, gain):
    weights = np.random.default_rng(seed).normal(0.5, 1, (6, 6)) * (1 - np.eye(6))
    weights *= 0.1 * gain / np.abs(np.linalg.eigvals(np.abs(weights))).max()
    model, loss = network(weights)
    assert len(runaways(lambda: model.gradient(loss, 1 * ms))[1]) == (gain > 1)


def test_a_loop_through_two_groups_is_found_when_its_weights_have_grown():
    first = NeuronGroup(3, "dv/dt = -v/ms : volt", threshold="v > 10*mV", reset="v = 0*mV", name="first")
    second = NeuronGroup(4, "dv/dt = -v/ms : 1", threshold="v < -1", reset="v = 0", name="second")
    forth = Synapses(first[1:], second[2:], "w : 1", on_pre="v_post -= w")
    back = Synapses(second, first, "w : volt", on_pre="v_post += w")
    forth.connect(i=0, j=1)
    back.connect(i=[3, 2], j=[1, 1])
    forth.w, back.w, back.delay = 0.2, [0.4, 5] * mV, [0, 1] * ms
    model = DifferentiableNetwork(Network(first, second, forth, back), [forth.w])
    model.active_zone = {first: 1 * mV, second: 0.1}
    loss = IntegralLoss(second, "v")
    assert not runaways(lambda: model.gradient(loss, 1 * ms))[1]
    forth.w = 0.3
    (message,) = runaways(lambda: model.gradient(loss, 1 * ms))[1]
    assert "'first'" in message or "'second'" in message
