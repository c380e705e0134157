"""The surrogate direction: against stock spikes, a second implementation, and wide differences."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, Network, NeuronGroup, SpikeGeneratorGroup, Synapses, ms, mV, second
from cells import CELLS, inhibited, model_of, traub_miles
from hypothesis import given, settings
from hypothesis import strategies as st
from zoo import DETERMINISTIC, NOISY

from brian2_gradsyn import DifferentiableNetwork, Direction, GradientWarning, IntegralLoss, check_gradient
from brian2_gradsyn.losses import CrossEntropyLoss, RateLoss
from brian2_gradsyn.optimize import Objective

STEPS, INPUTS, HIDDEN = 120, 4, 6


@pytest.mark.filterwarnings("ignore::brian2_gradsyn.GradientWarning")
@pytest.mark.parametrize("name", DETERMINISTIC | NOISY)
def test_every_model_has_hard_spikes_and_a_direction(name):
    case = (DETERMINISTIC | NOISY)[name]()
    value, found = case.model.gradient(case.loss, case.duration, seed=1, direction="surrogate")
    hard = case.model.loss(case.loss, case.duration, seed=1, spikes="brian2")
    assert float(value) == pytest.approx(float(hard), rel=1e-9)
    assert all(np.isfinite(x).all() and np.any(x != 0) for x in found.values() if np.size(x))


def two_layers(unit=1.0):
    """Inputs, LIF neurons and a readout. ``unit`` is the way from reset to threshold."""
    b2.defaultclock.dt = 1 * ms
    kind, names = "1" if b2.is_dimensionless(unit) else "volt", {"way": unit, "rest": -3 * unit}
    equations = f"dv/dt = (rest + I - v)/(10*ms) : {kind}\ndI/dt = -I/(5*ms) : {kind}"
    source = SpikeGeneratorGroup(INPUTS, [], [] * ms)
    cells = NeuronGroup(HIDDEN, equations, threshold="v > rest + way", reset="v = rest", method="euler")
    readout = NeuronGroup(1, "dy/dt = -y/(20*ms) : 1", method="euler")
    feed = Synapses(source, cells, f"w : {kind}", on_pre="I += w")
    out = Synapses(cells, readout, on_pre="y += 0.2*(1 + i)")
    feed.connect(), out.connect()
    cells.v = names["rest"]
    model = DifferentiableNetwork(Network(source, cells, readout, feed, out), [feed.w], namespace=names)
    return model, source, feed, IntegralLoss(readout, "(y - 1)**2")


def by_hand(weights, arriving, gate):
    """The loss of `two_layers` and its surrogate, by forward mode, one neuron and one step at a time."""
    unit = np.eye(weights.size).reshape(INPUTS, HIDDEN, -1)
    sent, d_sent = np.zeros(STEPS), np.zeros((STEPS, weights.size))
    for n in range(HIDDEN):
        zero = np.zeros(weights.size)
        u, du, current, d_current = -1.0, zero, 0.0, zero
        low, d_low, since = u, zero, 0
        for step in range(STEPS):
            before, d_before = u, du
            u, du = u + (current - 1 - u) / 10, du + (d_current - du) / 10
            current, d_current = 0.8 * current, 0.8 * d_current
            risen, falls, spiked = before - low, u < before, u > 0
            low, d_low, since = (before, d_before, 1) if before < low else (low, d_low, since + 1)
            due = (step + 1) % (STEPS // 6) == 0
            if spiked or ((not falls or risen > 0) if due else (falls and risen > 0.05)):
                top, d_top = (before, d_before) if falls and not spiked else (u, du)
                span = np.clip((u - before) * since, 0.1, 1) if spiked else 1
                born = (gate(-abs(top)) * d_top - gate(low) * d_low) / (1 + gate(-abs(top))) / span
                sent[step] += 0.2 * (1 + n) * spiked
                d_sent[step] += 0.2 * (1 + n) * born
                u, du, since = (-1.0, zero, 0) if spiked else (u, du + born * (-1 - u), since)
                low, d_low = u, du
            current, d_current = (
                current + arriving[step] @ weights[:, n],
                d_current + arriving[step] @ unit[:, n],
            )
    y, dy, loss, slope = 0.0, 0.0, 0.0, 0.0
    for step in range(STEPS):
        loss, slope = loss + 1e-3 * (y - 1) ** 2, slope + 2e-3 * (y - 1) * dy
        y, dy = 0.95 * y + sent[step], 0.95 * dy + d_sent[step]
    return loss, slope


@pytest.mark.parametrize(
    ("unit", "shape", "gate"),
    [(1.0, None, lambda u: 10 / (1 - 10 * u) ** 2), (12 * mV, "2*exp(3*u)", lambda u: 2 * np.exp(3 * u))],
)
def test_a_second_implementation_agrees_in_any_unit(unit, shape, gate):
    model, source, feed, loss = two_layers(unit)

    @settings(max_examples=15, deadline=None, derandomize=True, database=None)
    @given(st.integers(0, 10**6), st.sampled_from([0.3, 2.0, 5.0]))
    def agrees(seed, strength):
        rng = np.random.default_rng(seed)
        weights, arriving = strength * rng.normal(0.3, 1, (INPUTS, HIDDEN)), rng.random((STEPS, INPUTS)) < 0.1
        feed.w = weights.ravel() * unit
        batch, direction = {source: arriving[None]}, Direction("surrogate", shape=shape)
        value, found = model.gradient(loss, STEPS * ms, batch, direction=direction)
        wanted, slope = by_hand(weights, arriving, gate)
        assert value / second == pytest.approx(wanted)
        np.testing.assert_allclose(found[feed.w] * unit / second, slope, atol=1e-9 * np.abs(slope).max())

    agrees()


def over_wide_difference(model, cells):
    loss = RateLoss(cells, 0 * Hz, population=True)
    objective = Objective(model, loss, np.ones(4) * 320 * ms, direction="surrogate")
    wide = (objective.value(1.05 * objective.x0) - objective.value(0.95 * objective.x0)) / 0.1
    return objective(objective.x0)[1][0] / wide


@pytest.mark.parametrize("name", CELLS)
def test_the_slope_of_a_rate_is_within_a_factor_of_two(name):
    assert 0.5 < over_wide_difference(*model_of(name)) < 2


@pytest.mark.parametrize("name", ["tonic", "evoked", "poisson_conductances", "white_noise"])
def test_the_slope_does_not_depend_on_dt(name):
    coarse, fine = (over_wide_difference(*model_of(name, dt * ms)) for dt in (0.4, 0.02))
    assert 0.7 < coarse / fine < 1.4


def test_the_exact_gradient_of_an_evoked_rate_is_warned_of():
    model, cells = model_of("evoked")
    with pytest.warns(GradientWarning, match="one side of its window"):
        model.gradient(RateLoss(cells, 0 * Hz, population=True), 320 * ms)


def test_delays_and_refractory_periods_have_a_slope():
    cells = NeuronGroup(
        30, "dv/dt = (2 + i/N - v)/(10*ms) : 1 (unless refractory)", threshold="v > 1", reset="v = 0",
        refractory="pause", method="euler",
    )  # fmt: skip
    total = NeuronGroup(1, "y : 1")
    links = Synapses(cells, total, on_pre="y += 1")
    links.connect()
    links.delay = "(20 + i/3)*ms"
    model = DifferentiableNetwork(
        Network(cells, total, links), ["pause", links.delay], namespace={"pause": 8 * ms}
    )
    report = check_gradient(model, IntegralLoss(total, "y"), 150 * ms, directions=1, wide=True)
    pause, delay = (each.wide["surrogate"] / each.wide["hard"] for each in report.parameters)
    assert 0.5 < pause < 2 and delay == pytest.approx(1, abs=0.1)
    assert "surrogate" in repr(report) and "hard spikes" in repr(report)


def test_a_flat_readout_gives_silent_neurons_a_direction():
    cells = NeuronGroup(
        2, "dv/dt = (drive - v)/(10*ms) : 1\ndrive : 1", threshold="v > 1", reset="v = 0", method="euler"
    )
    readout = NeuronGroup(2, "dy/dt = -y/(20*ms) : 1", method="euler")
    links = Synapses(cells, readout, on_pre="y += 1")
    links.connect(j="i")
    cells.drive = 0.4
    model, loss = (
        DifferentiableNetwork(Network(cells, readout, links), [cells.drive]),
        CrossEntropyLoss(readout, "y", readout="max"),
    )
    slope = model.gradient(loss, 50 * ms, {loss: [1]}, direction="surrogate")[1][cells.drive]
    assert slope[1] < 0 < slope[0]


def test_chaos_is_warned_of_and_the_surrogate_damps_itself():
    model, cells = inhibited()
    loss = RateLoss(cells, 0 * Hz, population=True)
    with pytest.warns(GradientWarning, match="exploded"):
        model.gradient(loss, 400 * ms)
    assert 0.3 < over_wide_difference(model, cells) < 20


def test_a_given_loop_gain_is_kept():
    """A spike excites the next neuron of a chain, so the derivative at its end has passed four synapses."""
    chain = NeuronGroup(
        5, "dv/dt = (drive - v)/(10*ms) : 1\ndrive : 1", "euler", threshold="v > 1", reset="v = 0"
    )
    chain.drive = [1.5, 0.9, 0.9, 0.9, 0.9]
    links = Synapses(chain, chain, on_pre="v += 0.4")
    links.connect(j="i + 1", skip_if_invalid=True)
    model, loss = DifferentiableNetwork(Network(chain, links), [chain.drive]), RateLoss(chain[4:], 0 * Hz)
    whole, half = (
        model.gradient(loss, 200 * ms, direction=Direction("surrogate", loop_gain=gain))[1][chain.drive][0]
        for gain in (1, 0.5)
    )
    assert whole != 0 and float(half / whole) == pytest.approx(1 / 16)


@pytest.mark.parametrize(("name", "gain"), [("exact", 1), ("surrogate", 2), ("surrogate", "1")])
def test_a_bad_loop_gain_is_refused(name, gain):
    with pytest.raises(ValueError, match="loop_gain"):
        Direction(name, loop_gain=gain)


def test_chaos_without_spikes_gets_a_horizon():
    equations = "dx/dt = 10*(y - x)/ms : 1\ndy/dt = (x*(rho - z) - y)/ms : 1\ndz/dt = (x*y - 8*z/3)/ms : 1"
    lorenz = NeuronGroup(1, equations, method="rk4", dt=0.01 * ms)
    lorenz.x = 1
    model, loss = (
        DifferentiableNetwork(Network(lorenz), ["rho"], namespace={"rho": 28.0}),
        IntegralLoss(lorenz, "z"),
    )
    with pytest.warns(GradientWarning, match="exploded"):
        assert abs(model.gradient(loss, 100 * ms)[1]["rho"]) > 1e10 * ms
    # The mean of z rises by about 1 for each unit of rho.
    assert abs(model.gradient(loss, 100 * ms, direction="surrogate")[1]["rho"]) < 1e3 * 100 * ms


@pytest.mark.parametrize("name", ["exact", "surrogate"])
def test_a_horizon_cuts_the_derivative(name):
    cell = NeuronGroup(1, "dv/dt = a/ms : 1\na : 1", method="euler", dt=1 * ms)
    model, loss = DifferentiableNetwork(Network(cell), [cell.a, cell.v]), IntegralLoss(cell, "v")
    found = model.gradient(loss, 12 * ms, direction=Direction(name, horizon=4 * ms))[1]
    assert found[cell.a][0] / ms == pytest.approx(3 * (0 + 1 + 2 + 3))
    assert found[cell.v][0] / ms == pytest.approx(4)


def test_a_step_that_is_too_coarse_is_warned_of(recwarn):
    for dt, warnings in ((0.005 * ms, 0), (0.05 * ms, 1)):
        cell = traub_miles(1, "gain", dt)
        model = DifferentiableNetwork(Network(cell), ["gain"], namespace={"gain": 1.3})
        model.gradient(RateLoss(cell, 20 * Hz), 400 * ms)
        assert sum("too coarse" in str(each.message) for each in recwarn) == warnings


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Direction("superspike"), ValueError, "'exact' or 'surrogate'"),
        (lambda: Direction("exact", shape="exp(u)"), ValueError, "shape is for the surrogate"),
        (lambda: Direction("surrogate", shape="exp(v)"), ValueError, "reads 'v'"),
        (lambda: Direction("surrogate", shape="1 + u"), ValueError, "not negative"),
        (lambda: Direction("surrogate", shape="exp(u"), ValueError, "not an expression"),
        (lambda: Direction("surrogate", horizon=20), b2.DimensionMismatchError, "horizon"),
        (lambda: Direction("exact", horizon=0 * ms), ValueError, "horizon"),
    ],
)
def test_a_bad_direction_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()
