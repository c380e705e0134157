"""Small networks drawn from all features, held to stock Brian2 and to finite differences."""

import os

import numpy as np
import pytest
from brian2 import Network, NeuronGroup, SpikeGeneratorGroup, Synapses, ms
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from oracles import assert_same_as_brian2, assert_same_as_differences
from zoo import watched

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss

pytestmark = pytest.mark.filterwarnings("ignore::brian2_gradsyn.GradientWarning")

FLOWS = ["drive - v", "drive - 0.7 + v*(v - 0.4)", "drive - v + 0.1*exp((v - 0.8)/0.3)", "drive - v - g*v/2"]
THRESHOLDS = ["v > top", "v > top + a/2", "v >= top and t > 3.33*ms", "v > top or a < -5", "not (v < top)"]
RESETS = ["v = low", "v -= 0.9*top", "v = low; a += 0.2", "a = 0.5*a + 0.1*v; v = low", "v = 0.93; a += 1"]
REFRACTORINESS = [False, 1.57 * ms, "pause", "t - lastspike < pause"]
SYNAPSES = [
    ("", "g_post += w", None),
    ("", "v_post += w", None),
    ("", "g_post += w*(1 - g_post)", None),
    ("", "g_post += w*(2 - v_post)", None),
    ("", "a_post = w", None),
    ("dx/dt = -x/(9*ms) : 1 (event-driven)", "g_post += w*(1 - x); x += 0.3*(1 - x)", None),
    ("dx/dt = -x/(9*ms) : 1 (event-driven)", "g_post += w; x += 0.05", "w += x"),
    ("dx/dt = -x/(4*ms) : 1 (clock-driven)\nsummed_post = x*(2 - v_post) : 1 (summed)", "x += w", None),
    ("summed_post = w*(v_pre - v_post) : 1 (summed)", None, None),
]
CONNECTIONS = [
    {},
    {"condition": "i != j"},
    {"condition": "(i + 2*j) % 3 == 0", "n": 2},
    {"i": [2, 0, 1], "j": [0, 1, 1]},
]
LOSSES = ["v**2", "g*v + a", "tanh(v - summed)"]


@st.composite
def networks(draw):
    def pick(options):
        return draw(st.sampled_from(options))

    rng = np.random.default_rng(draw(st.integers(0, 999)))
    refractory, size = pick(REFRACTORINESS), pick([4, 6, 11, 17])
    clamp = "(unless refractory)" if refractory is not False and draw(st.booleans()) else ""
    equations = f"""dv/dt = ({pick(FLOWS)} + g + summed - a)/(8*ms) : 1 {clamp}
                    dg/dt = -g/tau : 1
                    da/dt = ({pick(["0", "0.2*v"])} - a)/(15*ms) : 1
                    drive : 1\nsummed : 1"""
    options = dict(threshold=pick(THRESHOLDS), reset=pick(RESETS), method=pick(["euler", "rk2", "rk4"]))
    cells = NeuronGroup(size, equations, refractory=refractory, **options)
    cells.drive, cells.v = rng.uniform(1.6, 2.6, size), rng.uniform(0, 0.95, size)
    source = SpikeGeneratorGroup(3, [0, 1, 2, 0], [2, 5, 11, 17] * ms)
    objects, trainable = [cells, source, *watched(cells, "v", "g", "a")], [cells.drive, "tau", "top"]
    kinds = [pick(SYNAPSES), pick(SYNAPSES[:7])]
    for sender, (model, on_pre, on_post) in zip([cells, pick([source, cells[1:]])], kinds, strict=True):
        links = Synapses(sender, cells, f"w : 1\n{model}", on_pre=on_pre, on_post=on_post, method="euler")
        links.connect(**pick(CONNECTIONS))
        links.w = rng.uniform(0.1, 0.6, len(links)) / size
        objects.append(links)
        trainable.append(links.w)
        if on_pre and (delays := pick([None, "fixed", "trained"])):
            links.delay = rng.uniform(0.1, 2, len(links)) * ms
            trainable += [links.delay] * (delays == "trained")
    names = dict(tau=4 * ms, top=1.0, low=0.1, pause=1.23 * ms)
    settings = dict(active_zone=pick([0, 0.02, 0.2]), gate=pick([None, "x*(1 - x)"]), namespace=names)
    return DifferentiableNetwork(Network(objects), trainable, **settings), IntegralLoss(cells, pick(LOSSES))


@settings(
    max_examples=int(os.environ.get("RANDOM_NETWORKS", 8)),
    deadline=None,
    derandomize=True,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],
)
@given(networks())
def test_a_random_network(network):
    model, loss = network
    assert_same_as_differences(model, loss, 25 * ms, may_vanish=True)
    assert_same_as_brian2(model, 25 * ms)
