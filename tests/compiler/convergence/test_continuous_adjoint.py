"""The generated gradient converges to what SciPy makes of `model.equations` and `model.adjoint_equations`."""

import numpy as np
import pytest
from brian2 import Network, NeuronGroup, Synapses, defaultclock, linked_var, ms
from continuous_cases import CASES, Comparison
from equation_solver import Solver

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss

DURATION = 20 * ms


def circuit():
    """A subexpression, a sum, a link, refractoriness, graded and sharp writes, and plasticity."""
    equations = """
    dv/dt = (I - v - a)/tau : 1 (unless refractory)
    da/dt = -a/(20*ms) : 1
    dc/dt = -c/(4*ms) : 1
    I = drive + gap + c*(3 - v) : 1
    gap : 1
    drive : 1 (constant)
    """
    options = {"threshold": "v > vt", "reset": "v = 0.2*v; a += b", "refractory": "t_ref", "method": "euler"}
    neurons = NeuronGroup(2, equations, name="neurons", **options)
    neurons.drive, neurons.v = [2.3, 1.6], [0.3, 0.1]
    model = "w : 1 \n gap_post = 0.2*(v_pre - v_post) : 1 (summed)"
    recurrent = Synapses(neurons, neurons, model, on_pre="c_post += w", name="recurrent")
    recurrent.connect("i != j")
    recurrent.w = [0.15, 0.25]
    equations = "dy/dt = -y/(5*ms) : 1 \n dz/dt = (y + 0.2*seen - z)/(3*ms) : 1 \n seen : 1 (linked)"
    readout = NeuronGroup(2, equations, method="euler", name="readout")
    readout.seen = linked_var(neurons, "v")
    model = "k : 1 \n dd/dt = -d/(12*ms) : 1 (event-driven)"
    output = Synapses(
        neurons, readout, model, on_pre="y_post += k*(1 - d)*(2 - y_post); d += 0.3", name="output"
    )
    output.connect()
    output.k = [0.3, 0.5, 0.2, 0.4]
    constants = {"tau": 10 * ms, "vt": 1.0, "b": 0.2, "t_ref": 1.73 * ms}
    variables = {("neurons", "drive"): neurons.drive, ("neurons", "v"): neurons.v}
    variables |= {("recurrent", "w"): recurrent.w, ("output", "k"): output.k}
    keys = variables | {("", name): name for name in constants}
    network = Network(neurons, recurrent, readout, output)
    model = DifferentiableNetwork(network, keys.values(), gate="1 + x", namespace=constants, threads=1)
    return model, IntegralLoss(readout, "z**2") + IntegralLoss(neurons, "v**2/2"), keys, constants


@pytest.mark.parametrize("width", [0, 0.2])
def test_the_gradient_converges_to_the_solution_of_the_derived_equations(width):
    model, loss, keys, constants = circuit()
    model.active_zone = width
    parts = {"readout": lambda name: name("z") ** 2, "neurons": lambda name: name("v") ** 2 / 2}
    true, events = Solver(model, parts, constants | {"Delta_spike": width}).gradient(float(DURATION))
    assert events >= 8
    for steps in (401, 1009, 3001, 10007, 30011):
        defaultclock.dt = DURATION / steps
        gradient = model.gradient(loss, DURATION)[1]
        for name, key in keys.items():
            error = np.linalg.norm(np.asarray(gradient[key]) - true[name]) / np.linalg.norm(true[name])
            assert error < 50 / steps, (name, steps)


@pytest.mark.parametrize(
    "name, width",
    [
        ("trainable_delay", 0.2),
        ("delayed_saturation", 0),
        ("refractory_condition", 0),
        ("changing_rules", 0),
    ],
)
def test_the_derived_equations_give_the_continuous_gradient(name, width):
    """No time step is involved: both sides are SciPy's. test_convergence.py holds the step to the same."""
    comparison = Comparison(CASES[name])
    model, values = comparison.model, comparison.values
    model.active_zone = width
    (readout,) = (
        obj.name for obj in model.network.objects if "z" in obj.variables and isinstance(obj, NeuronGroup)
    )
    solver = Solver(model, {readout: lambda name: name("z") ** 2}, values | {"Delta_spike": width})
    found = {variable: x.sum() / 1e-3 for (_, variable), x in solver.gradient(0.042)[0].items()}
    found = [found[name] * values[name] * (1e-3 if name == "delay" else 1) for name in comparison.keys]
    true = comparison.true(width)
    np.testing.assert_allclose(found, true, rtol=1e-3, atol=1e-3 * np.abs(true).max())
