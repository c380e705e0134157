"""Figure 1 of the paper: what a depolarisation delivers."""

import numpy as np
import pytest
from brian2 import Network, NeuronGroup, StateMonitor, Synapses, defaultclock, ms
from scipy.integrate import quad

from brian2_gradsyn import DifferentiableNetwork

WIDTH = 0.2
GATES = {None: lambda x: 1, "x**2*(1 - x)": lambda x: x**2 * (1 - x), "exp(3*x)": lambda x: np.exp(3 * x)}


class Depolarisation:
    """v rises to ``peak`` at the time ``rise``, and falls again, with no reset. A counter sums the charge."""

    def __init__(self, gate):
        equations = """
        dv/dt = peak/rise*(int(t < rise - dt/2) - int(t > 20*ms - dt/2)*int(t < 20*ms + rise - dt/2)) : 1
        peak : 1 (constant)
        rise : second (constant)
        """
        self.neuron = NeuronGroup(1, equations, threshold="v > 1", refractory="v > 1", method="euler")
        counter = NeuronGroup(1, "charge : 1")
        synapse = Synapses(self.neuron, counter, on_pre="charge_post += 1")
        synapse.connect()
        self.monitor = StateMonitor(counter, "charge", record=True)
        network = Network(self.neuron, counter, synapse, self.monitor)
        self.model = DifferentiableNetwork(network, active_zone=WIDTH, gate=gate, namespace={}, threads=1)

    def charge(self, peak, rise):
        """The charge so far, [trial, time]."""
        peak, rise = np.broadcast_arrays(peak, rise)
        inputs = {self.neuron.peak: peak[:, None], self.neuron.rise: rise[:, None] * ms}
        return np.asarray(self.model.run(40 * ms, inputs)[self.monitor].charge[:, 0])


@pytest.mark.parametrize("gate", GATES)
def test_a_full_depolarisation_delivers_exactly_one(gate):
    trial = Depolarisation(gate)
    for dt in (1, 0.25, 0.01):
        defaultclock.dt = dt * ms
        for width in (WIDTH, 0):
            trial.model.active_zone = width
            # The quickest passes the whole zone within a step.
            charge = trial.charge([1.01, 1.3, 1.7, 5, 1.1], [16, 9, 3, 1, 1])
            np.testing.assert_allclose(charge[:, -1], 1, rtol=1e-12)
            assert np.diff(charge).min() > -1e-12, "the falling flank takes nothing back"


@pytest.mark.parametrize("gate", GATES)
def test_a_partial_depolarisation_is_graded_and_one_below_the_zone_is_silent(gate):
    depths = np.array([0.1, 0.4, 0.75, 0.99])
    charge = Depolarisation(gate).charge([*(1 - WIDTH * (1 - depths)), 0.79, 0.3], 10)
    wanted = [quad(GATES[gate], 0, depth)[0] / quad(GATES[gate], 0, 1)[0] for depth in depths]
    np.testing.assert_allclose(charge[:4, 150], wanted, rtol=1e-9)
    # What went up the zone comes down it again, as in the paper's panels C and D.
    np.testing.assert_allclose(charge[:4, -1], 0, atol=1e-12)
    assert not charge[4:].any()
