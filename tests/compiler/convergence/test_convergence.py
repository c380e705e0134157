"""The third oracle: as dt shrinks, the step's gradient becomes the continuous model's.

The continuous gradients are central differences of SciPy solutions with located events.
"""

import warnings

import numpy as np
import pytest
from brian2 import Network, NeuronGroup, ms
from continuous_cases import CASES, CHAIN, DURATION, STEPS, Comparison

from brian2_gradsyn import DifferentiableNetwork, check_gradient
from brian2_gradsyn.errors import GradientWarning

DTS = DURATION / np.array(STEPS)
#: The error may be this many times dt, in ms. It is larger where a gradient is a difference of large terms.
BOUNDS = dict.fromkeys(CASES, 1.0) | dict.fromkeys(
    ["squared_voltage", "spike_caused_by_jump", "delayed_jump", "fitzhugh_nagumo", "stdp", "conductance"], 6.0
)


@pytest.mark.filterwarnings("error::brian2_gradsyn.errors.GradientWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_error_falls_in_step_with_dt(name):
    comparison = Comparison(CASES[name])
    for width in (0, CASES[name].width):
        np.testing.assert_array_less(comparison.errors(width).max(axis=1), BOUNDS[name] * DTS, f"Δ = {width}")


def test_a_closed_form():
    """The spike times of a LIF neuron are known. This also checks the SciPy solver."""
    comparison = Comparison(CASES["refractory_period"])

    def loss(I, vt, vr, t_ref, w):
        first, period = 10 * np.log(I / (I - vt)), t_ref + 10 * np.log((I - vr) / (I - vt))
        left = DURATION - first - period * np.arange(4)
        assert 0 < left[-1].real < period.real
        # z is a sum of exponentials, so its square is integrated pair by pair.
        terms = [(sign * 2.5 * w, tau, time) for sign, tau in ((1, 5), (-1, 3)) for time in left]
        total = 0
        for a, tau_a, time_a in terms:
            for b, tau_b, time_b in terms:
                both, decay = min(time_a, time_b, key=np.real), 1 / tau_a + 1 / tau_b
                start = np.exp((both - time_a) / tau_a + (both - time_b) / tau_b)
                total += a * b * start * -np.expm1(-decay * both) / decay
        return total

    values = comparison.values
    true = [loss(**values | {name: x * (1 + 1e-20j)}).imag / 1e-20 for name, x in values.items()]
    np.testing.assert_allclose(comparison.true(0), true, rtol=1e-4)
    np.testing.assert_allclose(comparison.generated(0, 42000), true, rtol=5e-4)


def test_jumps_that_are_blended_jointly_agree_with_finite_differences():
    comparison = Comparison(CASES["product_of_jumps"])
    assert check_gradient(comparison.model, comparison.loss, DURATION * ms).passed


@pytest.mark.parametrize("name", ["switch_in_equation", "sliding_along_a_switch"])
def test_a_switch_agrees_with_finite_differences(name):
    comparison = Comparison(CASES[name])
    comparison.clock.dt = 0.11 * ms
    assert check_gradient(comparison.model, comparison.loss, DURATION * ms).passed


def test_the_surrogate_moves_a_switch_too():
    comparison = Comparison(CASES["sliding_along_a_switch"])
    comparison.clock.dt = 0.011 * ms
    found = comparison.model.gradient(comparison.loss, DURATION * ms, direction="surrogate")[1]
    found = [float(found[name]) * value for name, value in comparison.values.items()]
    # Brian2's own step chatters about the level, so the slope by the drive's end is right only on average.
    np.testing.assert_allclose(found[:2], comparison.true(0)[:2], rtol=0.05)


def test_a_method_with_stages_warns_of_a_switch():
    group = NeuronGroup(1, "dv/dt = (I*int(v < 1) - v)/(10*ms) : 1", method="rk4")
    model = DifferentiableNetwork(Network(group), ["I"], namespace={"I": 2.0})
    assert "method='euler'" in model._engine.step.warnings[0]


def errors_and_warnings(comparison, width):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GradientWarning)
        errors = comparison.errors(width).max(axis=1)
    return errors, [str(w.message) for w in caught if w.category is GradientWarning]


def test_a_chain_of_jumps_with_a_zone_warns_once_and_its_remedy_works():
    comparison = Comparison(CHAIN)
    errors, messages = errors_and_warnings(comparison, 0)
    np.testing.assert_array_less(errors, 3 * DTS)
    assert not messages
    errors, (message,) = errors_and_warnings(comparison, 0.2)
    assert errors[-3:].max() > 0.1
    assert "an active zone of width 0" in message
