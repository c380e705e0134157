"""Plots show the right numbers, in the units that their labels give."""

from types import SimpleNamespace

import brian2 as b2
import numpy as np
import pytest
from brian2 import Network, NeuronGroup, SpikeMonitor, StateMonitor, Synapses, TimedArray, ms, mV, nS
from matplotlib.figure import Figure

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss, check_gradient, plots, train

DURATION = 20 * ms


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture
def built():
    equations = "dv/dt = (drive - v)/(5*ms) : volt\ndrive : volt (constant)"
    cells = NeuronGroup(2, equations, threshold="v > 15*mV", reset="v = 0*mV", method="exact", name="cells")
    cells.drive = [20, 30] * mV
    trace, spikes = StateMonitor(cells, "v", record=True), SpikeMonitor(cells)
    network = Network(cells, trace, spikes)
    model = DifferentiableNetwork(network, [cells.drive], threads=1)
    loss, batch = IntegralLoss(cells, "(v - 5*mV)**2"), {cells.v: [[0, 0], [9, 4]] * mV}
    return SimpleNamespace(**locals())


def test_a_raster_shows_one_trial_and_its_target(built, ax):
    record = built.model.run(DURATION, built.batch)[built.spikes]
    assert plots.plot_raster(record, ax, trial=1, target=([1], [3] * ms)) is ax
    spikes, target = ax.lines
    np.testing.assert_allclose(spikes.get_xdata(), record.t[record.trial == 1] / ms)
    np.testing.assert_allclose(target.get_xydata(), [[3, 1]])
    assert ax.get_xlabel() == "time (ms)"
    with pytest.raises(IndexError, match="no trial 2"):
        plots.plot_raster(record, ax, trial=2)
    with pytest.raises(TypeError, match="not <Record of StateMonitor"):
        plots.plot_raster(built.model.run(DURATION)[built.trace], ax)
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y0 > ax.bbox.y1 - 1


def test_stock_monitors_are_drawn_too(built, ax, monkeypatch):
    monkeypatch.setitem(b2.prefs, "codegen.target", "numpy")
    built.network.run(DURATION, namespace={})
    plots.plot_raster(built.spikes, ax)
    plots.plot_outputs(built.trace, "v", ax, target=TimedArray([[1, 2], [3, 4]] * mV, dt=10 * ms))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), built.spikes.i)
    np.testing.assert_allclose(ax.lines[2].get_ydata(), np.repeat([2, 4], 100))
    np.testing.assert_allclose(ax.lines[4].get_ydata(), built.trace.v[1] / mV)


def test_one_neuron_of_a_record_is_drawn(built, ax):
    record = built.model.run(DURATION, built.batch)[built.trace]
    (line,) = plots.plot_outputs(record[1], "v", ax, trial=1).lines
    np.testing.assert_allclose(line.get_ydata(), record.v[1, 1] / mV)


def test_outputs_and_targets_share_a_unit(built, ax):
    record = built.model.run(DURATION, built.batch)[built.trace]
    plots.plot_outputs(record, "v", ax, trial=1, target=[[1, 2], [3, 4]] * mV)
    assert ax.get_ylabel() == "v (mV)"
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[0, 3], [10, 4]])
    np.testing.assert_allclose(ax.lines[2].get_ydata(), record.v[1, 0] / mV)
    plots.plot_outputs(record, "v", ax, target=[[1, 2], [3, 4]] * mV, neurons=1)
    assert len(ax.lines) == 6 and ax.lines[4].get_ydata()[0] == pytest.approx(3)
    with pytest.raises(b2.DimensionMismatchError, match="target"):
        plots.plot_outputs(record, "v", ax, target=np.ones((2, 2)))
    with pytest.raises(ValueError, match="target has 1 neurons"):
        plots.plot_outputs(record, "v", ax, target=[1, 2] * mV)


@pytest.mark.parametrize(("name", "unit", "expected"), [("w", "nS", [3, -4]), ("delay", "ms", [2, 5])])
def test_weights_are_a_matrix_with_gaps(ax, name, unit, expected):
    cells = NeuronGroup(4, "v : 1", threshold="v > 1")
    source = cells[1:]
    links = Synapses(source, cells, "w : siemens", on_pre="v += 1", name="links")
    links.connect(i=[0, 0, 2], j=[1, 1, 3])
    links.w, links.delay = [1, 2, -4] * nS, [1, 3, 5] * ms
    (image,) = plots.plot_weights(getattr(links, name), ax).images
    matrix = image.get_array()
    assert matrix.shape == (4, 3) and matrix.count() == 2
    np.testing.assert_allclose([matrix[1, 0], matrix[3, 2]], expected)
    assert image.colorbar.ax.get_ylabel().endswith(f".{name} ({unit})")
    with pytest.raises(TypeError, match="variable of a Synapses"):
        plots.plot_weights(cells.v, ax)


def test_the_history_has_the_unit_of_its_loss(built, ax):
    history = train(built.model, built.loss, DURATION, built.batch, steps=4, progress=False)
    plots.plot_history(history, ax)
    assert ax.get_ylabel() == "loss (mV² s)"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), history.loss / (mV**2 * b2.second))


def test_a_validation_in_other_units_gets_its_own_axis(ax):
    history = SimpleNamespace(
        loss=[4, 2, 1] * mV**2, validation=np.array([-0.5]), validation_steps=[3], rollbacks=[1, 2]
    )
    plots.plot_history(history, ax)
    assert [each.get_ylabel() for each in ax.figure.axes] == ["loss (mV²)", "validation"]
    assert [text.get_text() for text in ax.get_legend().texts] == ["training", "validation", "rollback"]


def test_the_gradient_check_has_a_line_for_each_parameter(built, ax):
    report = check_gradient(built.model, built.loss, DURATION)
    line, tolerance = plots.plot_gradient_check(report, ax).lines
    assert line.get_label() == "cells.drive" and line.get_ydata().min() == report.errors["cells.drive"]
    assert tolerance.get_ydata()[0] == report.tolerance


def test_gated_spikes_lie_between_the_steps_of_hard_ones(built, ax):
    gated, hard = plots.plot_gated_and_hard(built.model, built.spikes, DURATION, ax=ax).lines
    assert (gated.get_label(), hard.get_label()) == ("gated", "hard")
    on_grid = [np.allclose(line.get_xdata(), line.get_xdata().round(1)) for line in (gated, hard)]
    assert on_grid == [False, True]
    ax.clear()
    plots.plot_gated_and_hard(built.model, built.trace, DURATION, built.batch, ax, trial=1)
    assert ax.get_ylabel() == "v (mV)"
    np.testing.assert_allclose([line.get_ydata()[0] for line in ax.lines], [9, 4, 9, 4])
