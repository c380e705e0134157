"""The paper's network, with its two neurons and with others, against differences and stock Brian2."""

import numpy as np
import pytest
from brian2 import TimedArray, ms
from oracles import assert_same_as_brian2, assert_same_as_differences

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss, paper_network
from brian2_gradsyn.paper import NIF, THETA


@pytest.mark.parametrize(
    ("f", "lower_threshold"),
    [(NIF, -1), (THETA, None), ("I - v/tau_v", None), ("I + (0.3*exp(4*(v - 1)) - tanh(v))/tau_v", -1)],
)
def test_every_parameter_of_the_papers_network(f, lower_threshold):
    rng = np.random.default_rng(0)
    shapes = {"U": (6, 2), "O": (2, 6), "W": (6, 6), "W_f": (6, 6)}
    paper = paper_network(
        f,
        **{name: rng.normal(0, 0.1, shape) for name, shape in shapes.items()},
        I_o=rng.uniform(0.05, 0.15, 6) * [1, 1, 1, 1, 1, -1],
        lower_threshold=lower_threshold,
        namespace={"tau_v": 25 * ms},
        monitors=True,
    )
    paper.namespace["stimulus"] = TimedArray(rng.normal(0, 0.5, (10, 2)), dt=6 * ms)
    paper.neurons.v = rng.uniform(0, 0.8, 6)
    constants = ["tau", "tau_f"] + ["tau_v"] * ("tau_v" in f)
    model = DifferentiableNetwork(paper.network, [*paper.trainable(), paper.neurons.v, *constants])
    loss = IntegralLoss(paper.readout, "(o - 20*Hz)**2") + IntegralLoss(paper.neurons, "s**2/10")
    assert_same_as_differences(model, loss, 60 * ms)
    assert assert_same_as_brian2(model, 60 * ms)[paper.spikes].num_spikes > 10
