"""Jumps that fall on one moment at every dt: through an autapse, or where one spike sets off another.

Their order is Brian2's, so the continuous model is taken to be hard spikes on a very fine grid.
"""

import warnings

import numpy as np
import pytest
from brian2 import Network, NeuronGroup, Synapses, defaultclock, ms
from oracles import assert_same_as_differences

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss
from brian2_gradsyn.errors import GradientWarning

DURATION = 7 * ms
AUTAPSES, KICKS = {"to": "i == j", "v": [0.6, 0.3]}, {"to": "i != j", "v": [0.6, 0.5]}
CASES = {
    "an increment reads what the reset changes": AUTAPSES | {"on_pre": "g += w*(2 - v_post)", "loss": "g"},
    "the reset undoes a jump": AUTAPSES | {"on_pre": "v += w"},
    "the reset takes up a jump": AUTAPSES
    | {"on_pre": "g += w*(1 - g)", "reset": "v = g/2; g = 0", "loss": "g + v"},
    "a jump in what the reset affects": AUTAPSES | {"on_pre": "a += w*(1 - a)", "rate": "v", "loss": "a"},
    "the product of a reset and a jump": AUTAPSES | {"on_pre": "g += w*(1 - g)", "loss": "g*v"},
    "a kick over a bent threshold": KICKS | {"on_pre": "v += w", "threshold": "v**5 > 1"},
    "a kick in a bent flow": KICKS | {"on_pre": "v += w", "flow": "sin(2*pi*v)"},
    "a kick with a current": KICKS | {"on_pre": "v += w; g += 5*w", "flow": "-g*v"},
    "the product of a reset and an increment": AUTAPSES | {"on_pre": "g += w", "loss": "g*v"},
    "a squared sum of a reset": KICKS | {"on_pre": None, "summed": "v_pre", "loss": "total**2"},
    "a squared sum of an increment": KICKS | {"on_pre": "a += w", "summed": "a_pre", "loss": "total**2"},
    "a sum times its term": KICKS | {"on_pre": "g += w*(1 - g)", "summed": "g_post", "flow": "9*total*g"},
}


def pair(on_pre, to, v, loss="v", flow="0", rate="0", threshold="v > 1", reset="v = 0.1", summed=""):
    equations = f"""dv/dt = (drive - v + {flow} + g)/(8*ms) : 1
                    dg/dt = -g/(4*ms) : 1
                    da/dt = ({rate} - a)/(4*ms) : 1
                    total : 1
                    drive : 1 (constant)"""
    cells = NeuronGroup(2, equations, threshold=threshold, reset=reset, method="euler")
    links = Synapses(
        cells, cells, "w : 1\n" + (summed and f"total_post = {summed} : 1 (summed)"), on_pre=on_pre
    )
    links.connect(to)
    cells.drive, cells.v, links.w = 2.2, v, 0.3
    model = DifferentiableNetwork(Network(cells, links), [cells.drive], active_zone=0, threads=1)
    return model, IntegralLoss(cells, loss)


def errors(model, loss):
    """At several dt, so that the spikes land anywhere within their steps. The unit is the loss itself."""
    (drive,), step = model.parameters, np.array([2e-3, 0])
    start, sides, slopes = drive.get(), [], []
    defaultclock.dt = DURATION / 1_000_000
    for sign in (1, -1):
        drive.set(start + sign * step)
        sides.append(float(model.loss(loss, DURATION, spikes="brian2")))
    drive.set(start)
    for steps in (7001, 7919, 8807, 9601, 10711):
        defaultclock.dt = DURATION / steps
        slopes.append(float(model.gradient(loss, DURATION)[1][drive][0]))
    return np.abs(np.array(slopes) - (sides[0] - sides[1]) / (2 * step[0])) / np.mean(sides)


@pytest.mark.filterwarnings("error::brian2_gradsyn.errors.GradientWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_that_of_hard_spikes_on_a_fine_grid(name):
    model, loss = pair(**CASES[name])
    np.testing.assert_array_less(errors(model, loss), 3e-3)
    defaultclock.dt = 0.1 * ms
    assert_same_as_differences(model, loss, DURATION)
    # The kicks are larger than this zone. The gradient has no limit then, but is still that of the step.
    model.active_zone = 0.1
    warnings.filterwarnings("ignore", ".*charge runs away", GradientWarning)
    assert_same_as_differences(model, loss, DURATION)


def test_a_held_value_with_a_past_of_its_own_warns():
    model, loss = pair(**KICKS, on_pre=None, loss="total**2")
    (cells,) = (obj for obj in model.network.objects if isinstance(obj, NeuronGroup))
    cells.run_regularly("total = 0.1*total + v")
    with pytest.warns(GradientWarning, match="is not linear in 'total'"):
        assert errors(model, loss).max() > 0.01
