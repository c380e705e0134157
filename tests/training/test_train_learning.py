"""`train` reaches a goal at its defaults, judged with hard spikes, and says so when it does not."""

from types import SimpleNamespace

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, Network, NeuronGroup, SpikeGeneratorGroup, SpikeMonitor, StateMonitor, Synapses, ms, mV
from cells import hard_rate, inhibited, model_of
from oracles import assert_same_as_differences
from training_models import quiet_train

from brian2_gradsyn import DifferentiableNetwork, GradientWarning, IntegralLoss, TrainingWarning, train
from brian2_gradsyn.data import Batches
from brian2_gradsyn.losses import CrossEntropyLoss, RateLoss, VanRossumLoss
from brian2_gradsyn.optimize import Objective
from brian2_gradsyn.training import initialize

pytestmark = pytest.mark.filterwarnings("error::brian2_gradsyn.TrainingWarning")


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("evoked", 0.6),
        ("poisson_jumps", 1.6),
        ("adaptive_exponential", 1.5),
        ("hodgkin_huxley", 0.7),
        ("chaos", 0.6),
    ],
)
def test_a_rate_is_steered(name, factor):
    model, cells = inhibited() if name == "chaos" else model_of(name)
    goal = factor * hard_rate(model, cells, 320 * ms)
    history = train(
        model, RateLoss(cells, goal, population=True), 320 * ms, steps=150, seed=0, progress=False
    )
    assert history.direction == "surrogate"
    assert hard_rate(model, cells, 320 * ms) / goal == pytest.approx(1, abs=0.1)


def classifier(strength, **loss):
    """Two spiking layers, and three classes that are jittered patterns of one spike for each input."""
    b2.defaultclock.dt, rng = 1 * ms, np.random.default_rng(0)
    equations = "dv/dt = (I - v)/(20*ms) : volt\ndI/dt = -I/(10*ms) : volt"
    source = SpikeGeneratorGroup(12, [], [] * ms)
    hidden, output = (
        NeuronGroup(size, equations, threshold="v > 10*mV", reset="v = 0*mV", method="exact", name=name)
        for size, name in ((30, "hidden"), (3, "output"))
    )
    links = [Synapses(*ends, "w : volt", on_pre="I += w", name=name) for *ends, name in
             ((source, hidden, "feed"), (hidden, output, "out"))]  # fmt: skip
    for link in links:
        link.connect()
        link.w = strength * rng.normal(0.2, 1, len(link)) * mV
    spikes, labels = SpikeMonitor(output), np.arange(390) % 3
    times = np.abs(rng.uniform(0, 40, (3, 12))[labels] + rng.normal(0, 2, (390, 12)))
    trials = [(np.arange(12), each * ms) for each in times]
    model = DifferentiableNetwork(Network(source, hidden, output, links, spikes), [links[1].w, links[0].w])
    loss, duration = CrossEntropyLoss(output, readout="count", **loss), 80 * ms
    batches = Batches({source: trials[:300], loss: labels[:300]}, 16)

    def accuracy():
        return np.mean(
            model.run(duration, {source: trials[300:]}, spikes="brian2")[spikes].count.argmax(1)
            == labels[300:]
        )

    return SimpleNamespace(**locals())


def test_a_silent_network_learns_to_answer_by_its_spike_counts(capsys):
    task = classifier(strength=1)
    with pytest.warns(GradientWarning, match="count is a whole number"):
        task.model.gradient(task.loss, task.duration, task.batches[0])
    quiet_train(task, task.batches, steps=400, progress=True)
    assert task.accuracy() > 0.95
    assert capsys.readouterr().err.startswith("Following the surrogate with hard spikes")


@pytest.mark.parametrize("strength", [0.01, 3000])
def test_initialize_brings_each_layer_into_its_range(strength):
    task = classifier(strength)
    before = task.links[0].w[:].copy()
    report = initialize(task.model, task.duration, task.batches[0], rates=(10 * Hz, 30 * Hz))
    assert list(report.after) == ["hidden", "output"] and "feed.w was multiplied by" in repr(report)
    np.testing.assert_allclose(task.links[0].w[:] / before, report.factors["feed.w"])
    count = task.model.run(task.duration, task.batches[0], spikes="brian2")[task.spikes].count
    assert count.mean() / task.duration / Hz == pytest.approx(report.after["output"] / Hz)
    assert all(10 * Hz <= rate <= 30 * Hz for rate in report.after.values())
    assert initialize(task.model, task.duration, task.batches[0], rates=(10 * Hz, 30 * Hz)).factors == {}


def test_initialize_scales_a_bias_of_any_neuron():
    model, cells = model_of("izhikevich")
    initialize(model, 320 * ms, rates={cells: (60 * Hz, 70 * Hz)}, scale=["gain"])
    assert 60 * Hz <= hard_rate(model, cells, 320 * ms) <= 70 * Hz


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda task: {"rates": (2000 * Hz, 3000 * Hz)}, "No factor on feed.w makes NeuronGroup 'hidden'"),
        (lambda task: {"rates": (20 * Hz, 5 * Hz)}, "low < high"),
        (
            lambda task: {"rates": {task.hidden: (5 * Hz, 9 * Hz)}, "scale": ["out.w"]},
            "drives NeuronGroup 'hidden'",
        ),
        (lambda task: setattr(task.links[1], "w", 0 * mV) or {}, "out.w cannot be scaled"),
    ],
)
def test_initialize_names_what_fails_and_changes_nothing(settings, message):
    task = classifier(strength=1)
    given, before = settings(task), task.links[0].w[:].copy()
    with pytest.raises(ValueError, match=message):
        initialize(task.model, task.duration, task.batches[0], **given)
    np.testing.assert_array_equal(task.links[0].w[:], before)


def test_a_label_for_each_step_is_learned():
    source = SpikeGeneratorGroup(2, [], [] * ms, dt=1 * ms)
    readout = NeuronGroup(2, "dy/dt = -y/(4*ms) : 1", method="exact", dt=1 * ms)
    links, trace = (
        Synapses(source, readout, "w : 1", on_pre="y += w", dt=1 * ms),
        StateMonitor(readout, "y", True),
    )
    links.connect()
    links.w = [-0.2, 0.1, 0.3, 0]
    model, rng = (
        DifferentiableNetwork(Network(source, readout, links, trace), [links.w]),
        np.random.default_rng(0),
    )
    labels = rng.integers(2, size=(8, 3))
    spikes = np.equal.outer(np.repeat(labels, 20, axis=1), [0, 1])
    labels[:, 0] = -1
    loss = CrossEntropyLoss(readout, "y", readout="each_step", dt=20 * ms)
    batch, wanted = {source: spikes, loss: labels}, np.repeat(labels, 20, axis=1)[:, 20:]
    y = model.run(60 * ms, batch)[trace].y[:, :, 20:]
    by_hand = np.log(np.exp(y).sum(axis=1)) - np.take_along_axis(y, wanted[:, None], axis=1)[:, 0]
    assert model.loss(loss, 60 * ms, batch) == pytest.approx(by_hand.mean())
    assert_same_as_differences(model, loss, 60 * ms, batch)
    train(model, loss, 60 * ms, batch, steps=200, progress=False)
    assert (
        np.mean(model.run(60 * ms, batch, spikes="brian2")[trace].y[:, :, 20:].argmax(axis=1) == wanted)
        > 0.85
    )
    for bad, message in ((labels[:, :2], "cover the trial"), (labels + 1, "from 0 to 1, or -1")):
        with pytest.raises(ValueError, match=message):
            model.loss(loss, 60 * ms, {source: spikes, loss: bad})


def filtered(drive, **options):
    cells = NeuronGroup(
        3, "dv/dt = (drive - v)/(10*ms) : 1\ndrive : 1", threshold="v > 1", reset="v = 0", method="euler"
    )
    readout = NeuronGroup(1, "dy/dt = -y/(20*ms) : 1", method="euler")
    links = Synapses(cells, readout, on_pre="y += 0.3")
    links.connect()
    cells.drive = drive
    model = DifferentiableNetwork(Network(cells, readout, links), [cells.drive], **options)
    return SimpleNamespace(
        model=model, loss=IntegralLoss(readout, "(y - 1)**2"), duration=200 * ms, cells=cells, readout=readout
    )


def test_each_direction_is_chosen_where_it_wins():
    silent = filtered([0.4, 0.5, 0.6])
    assert quiet_train(silent, steps=200).direction == "surrogate"
    assert silent.model.loss(silent.loss, 200 * ms, spikes="brian2") < 40 * ms  # silence costs 200 ms
    assert quiet_train(filtered([0.4, 0.5, 0.6], active_zone=0.1), steps=1).direction == "exact"
    timed = filtered([1.2, 1.3, 1.4])
    timed.loss = VanRossumLoss(timed.cells, ([0, 1, 2], [15, 15, 15] * ms), tau=5 * ms)
    assert quiet_train(timed, steps=1).direction == "exact"
    model, cells = inhibited()
    assert (
        train(model, IntegralLoss(cells, "g**2"), 400 * ms, steps=1, progress=False).direction == "surrogate"
    )


def test_the_surrogate_is_not_followed_where_it_misleads_about_a_firing_neurons_voltage():
    source = b2.PoissonGroup(1, 250 * b2.Hz)
    equations = "dv/dt = (g - v)/(50*ms) : 1\ndg/dt = -g/(10*ms) : 1"
    cell = NeuronGroup(1, equations, threshold="v > 1", reset="v = 0; g = 0", method="euler")
    link = Synapses(source, cell, on_pre="g += 0.5")
    link.connect()
    model = DifferentiableNetwork(b2.Network(source, cell, link), [source.rates])
    loss, trials = -1 * IntegralLoss(cell, "v"), np.full(64, 500) * ms
    before = model.loss(loss, trials, seed=1, spikes="brian2")
    with pytest.warns(GradientWarning, match="random events drive"):
        history = train(model, loss, 500 * ms, steps=29, step_size=0.03, seed=0, progress=False)
    assert history.direction == "exact"
    # With less input there are fewer resets.
    assert source.rates[0] < 230 * b2.Hz and model.loss(loss, trials, seed=1, spikes="brian2") < 1.03 * before


def test_a_run_that_ends_no_better_says_so():
    task = filtered([1.2, 1.3, 1.4])
    with pytest.warns(TrainingWarning, match="no better than it began"):
        quiet_train(task, steps=40, direction="surrogate", bounds={task.cells.drive: (3, 4)}, step_size=0)


def test_leaning_on_the_zone_is_named():
    # Neurons that hover in their zone send charge, but no spike.
    task = filtered([0.55, 0.6, 0.65], active_zone=0.5)
    task.loss = IntegralLoss(task.readout, "(y - 0.5*exp(-t/(20*ms)))**2", window=(30 * ms, None))
    with pytest.warns(TrainingWarning) as caught:
        quiet_train(task, steps=100, bounds={task.cells.drive: (0, 0.99)})
    assert "leans on the graded response" in str(caught[-1].message)


def test_a_trainable_that_nothing_reads_is_named_everywhere():
    def unread():
        task = filtered([1.2, 1.3, 1.4])
        model = DifferentiableNetwork(
            task.model.network, [task.cells.drive, "spare"], namespace={"spare": 1.0}
        )
        return model, task.loss, task.duration

    for use in (
        lambda model, *task: model.gradient(*task),
        lambda *task: train(*task, steps=1, direction="exact", progress=False),
        lambda *task: Objective(*task)(np.ones(4)),
    ):
        with pytest.warns(
            GradientWarning, match="spare is trainable, but neither the network nor the loss reads"
        ):
            use(*unread())


def test_a_surrogate_run_resumes_exactly(tmp_path):
    def run(**settings):
        model, cells = inhibited()
        history = train(
            model,
            RateLoss(cells, 20 * Hz, population=True),
            320 * ms,
            steps=28,
            seed=0,
            progress=False,
            **settings,
        )
        return history.direction, list(history.loss), model.parameters[0].get()

    run(checkpoint=tmp_path / "run.npz", callbacks=[lambda history: history.steps == 7])
    assert run(checkpoint=tmp_path / "run.npz") == run()
