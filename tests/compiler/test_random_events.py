"""Gradients by the probabilities of random events. The judge is the slope of the mean loss."""

import functools
import warnings

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, Network, NeuronGroup, PoissonGroup, Synapses, ms, second
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_same_as_forward_mode

from brian2_gradsyn import (
    DifferentiableNetwork,
    GradientWarning,
    IntegralLoss,
    UnsupportedModelError,
    check_gradient,
    train,
)
from brian2_gradsyn.losses import CrossEntropyLoss, RateLoss

pytestmark = pytest.mark.filterwarnings("error::brian2_gradsyn.errors.GradientWarning")
SIZE, STEPS, DT = 200, 400, 1e-4
TRIALS = np.full(30, STEPS * DT) * second


def model_of(objects, trainable=("gain",), **names):
    return DifferentiableNetwork(Network(objects), trainable, namespace={"gain": 1.0} | names, threads=1)


def traces(equations="dy/dt = -y/(10*ms) : 1", **options):
    return NeuronGroup(SIZE, equations, method="euler", **options)


def paired(source, target, code, model="", **options):
    links = Synapses(source, target, model, on_pre=code, **options)
    links.connect(j="i")
    return [target, source, links]


def fed(cells, rate, code, **options):
    return paired(PoissonGroup(SIZE, f"gain*{rate}*Hz"), cells, code, **options)


def leaky(equations="dv/dt = (g*(6 - v) - v)/(20*ms) : 1\ndg/dt = -g/(5*ms) : 1"):
    return traces(equations, threshold="v > 1", reset="v = 0")


def mean_square(mean, variance):
    """That of ∫ y² dt for one trace, whose input in each step has these two moments."""
    first = second_moment = total = 0
    for _ in range(STEPS):
        total += second_moment * DT
        first, second_moment = 0.99 * first, 0.99**2 * second_moment
        first, second_moment = first + mean, second_moment + 2 * first * mean + mean**2 + variance
    return total


def slope_of_mean_square(moments, at):
    return SIZE * mean_square(*moments(at + 1e-20j)).imag / 1e-20


def slope(model, loss, trials=TRIALS, **options):
    return float(np.sum(model.gradient(loss, trials, seed=1, **options)[1][model.parameters[0]]))


def wide_slope(model, loss, trials):
    ends = []
    for gain in (0.9, 1.1, 1.0):
        model.parameters[0].set(gain)
        ends.append(float(model.loss(loss, trials, seed=2, spikes="brian2")))
    return (ends[1] - ends[0]) / 0.2


@pytest.fixture(scope="module")
def shot_noise():
    source = PoissonGroup(SIZE, 50 * Hz, dt=DT * second)
    objects = paired(source, traces(dt=DT * second), "y += 1", dt=DT * second)
    return model_of(objects, [source.rates]), IntegralLoss(objects[0], "y**2")


@settings(max_examples=8, derandomize=True, database=None, deadline=None)
@given(
    st.sampled_from([0, 20, 300, 5000, 10000]) | st.floats(20, 9900), st.sampled_from(["exact", "surrogate"])
)
def test_a_quadratic_loss_has_no_bias(shot_noise, rate, direction):
    model, loss = shot_noise
    model.parameters[0].set(rate)
    true = slope_of_mean_square(lambda r: (r * DT, r * DT * (1 - r * DT)), rate)
    # With no events at all, the slope at a size of 0 is all that there is.
    assert slope(model, loss, direction=direction) == pytest.approx(true if rate else 0, rel=0.04)


def test_the_printed_adjoint_says_what_it_leaves_out(shot_noise):
    assert "probabilities of random events" in str(shot_noise[0].adjoint_equations)


def test_forward_mode_agrees(shot_noise):
    model, loss = shot_noise
    model.parameters[0].set(100)
    assert_same_as_forward_mode(model, loss, 20 * ms, model.gradient(loss, 20 * ms, seed=1)[1])


def test_a_timed_array_of_rates_from_zero_through_a_trainable_delay():
    cells, rate = traces("y : 1"), b2.TimedArray([0, 100] * Hz, dt=20 * ms)
    objects = paired(PoissonGroup(SIZE, "rate(t) + gain*Hz"), cells, "y += 2", delay=10.04 * ms)
    model = model_of(objects, ["gain", objects[2].delay], gain=0.0, rate=rate)
    assert slope(model, IntegralLoss(cells, "y")) == pytest.approx(SIZE * 0.03**2, rel=0.04)


def test_no_draw_and_no_value_changes():
    cells = leaky()
    objects = fed(cells, 500, "g += 0.3*int(rand() < 0.6*gain)", delay=1 * ms)
    monitors = b2.SpikeMonitor(objects[1]), b2.StateMonitor(cells, "v", True)
    with_rates, without = (model_of([*objects, *monitors], x).run(20 * ms, seed=3) for x in (["gain"], []))
    assert without[monitors[0]].count.sum() > SIZE
    np.testing.assert_array_equal(with_rates[monitors[0]].t_, without[monitors[0]].t_)
    np.testing.assert_allclose(with_rates[monitors[1]].v, without[monitors[1]].v, rtol=1e-12)


DRAWS = {
    "int(rand() < 0.02*gain)": lambda g: (0.02 * g, 0.02 * g * (1 - 0.02 * g)),
    "2*int(rand()/gain >= 0.9)": lambda g: (2 * (1 - 0.9 * g), 4 * 0.9 * g * (1 - 0.9 * g)),
    "poisson(0.01*gain)": lambda g: (0.01 * g, 0.01 * g),
    "poisson(2*gain)**2": lambda g: (2 * g + 4 * g**2, 2 * g + 24 * g**2 + 32 * g**3),
    "int(r < 0.3*gain) - int(r >= 0.3*gain)": lambda g: (0.6 * g - 1, 1 - (0.6 * g - 1) ** 2),
    "int(randn() < gain - 1)": lambda g: (0.5 + (g - 1) / np.sqrt(2 * np.pi), 0.25),
}


def test_draws_in_statements():
    cells = traces("\n".join(f"dy{k}/dt = -y{k}/(10*ms) : 1" for k in range(len(DRAWS))))
    code = [f"y{k} += {draw.replace('gain', f'gain{k}')}" for k, draw in enumerate(DRAWS)]
    cells.run_regularly("; ".join(["r = rand()", *code]), when="synapses")
    names = {f"gain{k}": 1.0 for k in range(len(DRAWS))}
    loss = IntegralLoss(cells, " + ".join(f"y{k}**2" for k in range(len(DRAWS))))
    found = model_of([cells], list(names), **names).gradient(loss, TRIALS, seed=1)[1]
    true = [slope_of_mean_square(moments, 1.0) for moments in DRAWS.values()]
    np.testing.assert_allclose([float(found[name]) for name in names], true, rtol=0.03)


def test_a_poisson_inputs_rate_and_weight_on_both_sides_of_its_normal_approximation():
    cells = traces()
    source = b2.PoissonInput(cells, "y", 1000, 1 * Hz, 0.5)
    model, loss = (
        model_of([cells, source], [(source, "rate"), (source, "weight")]),
        IntegralLoss(cells, "y**2"),
    )

    def moments(rate, weight):
        return weight * 1000 * rate * DT, weight**2 * 1000 * rate * DT * (1 - rate * DT)

    for rate, weight in ((1, 0.5), (2, -0.1), (80, 0.3)):
        for parameter, value in zip(model.parameters, (rate, weight), strict=True):
            parameter.set(value)
        found = model.gradient(loss, TRIALS, seed=1)[1]
        by_rate = slope_of_mean_square(functools.partial(moments, weight=weight), rate)
        assert float(found[source, "rate"]) == pytest.approx(by_rate, rel=0.02)
        by_weight = slope_of_mean_square(functools.partial(moments, rate), weight)
        assert float(found[source, "weight"]) == pytest.approx(by_weight, rel=0.02)
        hard = float(model.loss(loss, TRIALS, seed=1, spikes="brian2"))
        assert hard == pytest.approx(SIZE * mean_square(*moments(rate, weight)), rel=0.02)


def test_train_writes_a_poisson_input_that_stock_brian2_has_already_run():
    cells = traces("dv/dt = -v/(10*ms) : volt", threshold="v > 10*mV", reset="v = 0*mV")
    source, spikes = b2.PoissonInput(cells, "v", 100, 10 * Hz, 0.7 * b2.mV), b2.SpikeMonitor(cells)
    model = model_of([cells, source, spikes], [(source, "rate"), (source, "weight")])
    b2.seed(0)
    model.network.run(50 * ms)
    train(model, RateLoss(cells, 40 * Hz, population=True), 200 * ms, steps=100, seed=0, progress=False)
    before = spikes.num_spikes
    model.network.run(200 * ms)
    assert source.rate > 11 * Hz and source.weight > 0.77 * b2.mV
    assert (spikes.num_spikes - before) / SIZE / 0.2 == pytest.approx(40, rel=0.08)


def release():
    senders = traces("dv/dt = (3 + i/N - v)/(10*ms) : 1", threshold="v > 1", reset="v = 0")
    return paired(senders, traces(), "y += int(rand() < 0.4*gain)"), "y**2"


def saturation():
    return fed(traces(), 100, "y += 0.6*(1 - y)", delay=1 * ms), "y"


def dead_time():
    senders = NeuronGroup(SIZE, "", threshold="rand() < 200*Hz*dt*gain", refractory="4*ms/gain")
    return paired(senders, traces(), "y += 1"), "y"


def escape_noise():
    senders = traces("dv/dt = (gain - v)/(10*ms) : 1", threshold="rand() < v*dt/(5*ms)", reset="v = 0")
    return paired(senders, traces(), "y += 1"), "y"


@pytest.mark.parametrize("build", [release, saturation, dead_time, escape_noise])
def test_wide_differences_with_brian2s_own_step(build):
    objects, expression = build()
    model, loss, trials = model_of(objects), IntegralLoss(objects[0], expression), np.full(20, 150) * ms
    assert slope(model, loss, trials) == pytest.approx(wide_slope(model, loss, trials), rel=0.06)


def test_train_reaches_a_rate_through_poisson_rates():
    cells, source = leaky(), PoissonGroup(SIZE, 300 * Hz)
    spikes = b2.SpikeMonitor(cells)
    objects = paired(source, cells, "g += 0.125")
    model = model_of([*objects, spikes], [source.rates])
    train(model, RateLoss(cells, 40 * Hz, population=True), 200 * ms, steps=100, seed=0, progress=False)
    model.network.run(200 * ms)
    assert float(spikes.num_spikes / SIZE / (200 * ms)) == pytest.approx(40, rel=0.08)


def test_train_steers_a_mean_voltage_through_a_threshold():
    cells, source = leaky(), PoissonGroup(SIZE, 200 * Hz)
    model = model_of(paired(source, cells, "g += 0.125"), [source.rates])
    train(
        model,
        IntegralLoss(cells, "(v - 0.3)**2", window=(100 * ms, 200 * ms)),
        200 * ms,
        steps=150,
        seed=0,
        progress=False,
    )
    model.network.run(200 * ms)
    assert cells.v[:].mean() == pytest.approx(0.3, rel=0.15)


def test_check_gradient_holds_the_draw_to_differences_and_says_what_it_leaves():
    objects, _ = escape_noise()
    (found,) = check_gradient(model_of(objects), IntegralLoss(objects[1], "v"), 10 * ms).parameters
    assert found.passed and "probabilities" in found.notes[0]


def escaping(threshold="rand() < gain*dt/ms", **options):
    return [traces("dy/dt = (1 - y)/(10*ms) : 1\nn : integer", threshold=threshold, **options)]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: fed(leaky(), 300, "g += 0.1"), "direction='surrogate'"),
        (
            lambda: escaping("rand() < gain*exp(20*y)*dt/second", reset="y = 0"),
            "not linear in what the reset",
        ),
        (lambda: escaping("rand() < gain*dt/ms and n < 3", reset="n += 1"), "cannot follow 'n'"),
        (lambda: escaping(refractory="y > 0.5"), "refractoriness by a condition"),
        (lambda: escaping("-log(rand()) < y", reset="y -= gain"), "leaves this dependence out"),
        (
            lambda: fed(traces(), 50, "y += 1 - d; d += 0.5", model="dd/dt = -d/(9*ms) : 1 (event-driven)"),
            "clock-driven",
        ),
    ],
)
def test_what_can_be_far_off_warns(build, words):
    assert any(words in message for message in model_of(build())._engine.step.warnings)


def test_the_time_of_a_first_random_spike_warns():
    (cells,) = escaping()
    loss = CrossEntropyLoss(cells, readout="first_spike", scale=1 * ms)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GradientWarning)
        model_of([cells]).gradient(loss, 1 * ms, {loss: [0]})
    assert any("time of the first one" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("code", "words"), [("n += poisson(gain)", "a float"), ("y += int(log(rand()) < -gain)", r"rand\(\) < p")]
)
def test_a_probability_that_would_have_no_gradient_is_refused(code, words):
    (cells,) = escaping("y > 2")
    cells.run_regularly(code)
    with pytest.raises(UnsupportedModelError, match=f"'gain' sets a probability.*{words}"):
        model_of([cells])
