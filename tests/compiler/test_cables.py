"""SpatialNeuron, held to stock Brian2, to differences, to closed forms, and to training."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import Network, SpatialNeuron, StateMonitor, Synapses, cm, ms, msiemens, mV, nA, nS, ohm, uF, um
from hypothesis import given, settings
from hypothesis import strategies as st

from brian2_gradsyn import (
    DifferentiableNetwork,
    IntegralLoss,
    UnsupportedModelError,
    check_gradient,
    train,
)
from brian2_gradsyn.fitting import fit
from brian2_gradsyn.losses import RateLoss, TraceLoss

DENSITY = msiemens / cm**2
PASSIVE = """Im = -gl*v : amp/meter**2
             gl : siemens/meter**2 (constant)
             I : amp (point current)"""
ACTIVE = """Im = gl*(-65*mV - v) + gna*m**3*h*(50*mV - v) + gk*n**4*(-90*mV - v) : amp/meter**2
    dm/dt = (1.28/exprel((-50*mV - v)/(4*mV))*(1 - m) - 1.4/exprel((v + 23*mV)/(5*mV))*m)/ms : 1
    dh/dt = (0.128*exp((-46*mV - v)/(18*mV))*(1 - h) - 4/(1 + exp((-23*mV - v)/(5*mV)))*h)/ms : 1
    dn/dt = (0.16/exprel((-48*mV - v)/(5*mV))*(1 - n) - 0.5*exp((-53*mV - v)/(40*mV))*n)/ms : 1
    dg/dt = -g/(2*ms) : siemens
    Is = -g*v : amp (point current)
    I : amp (point current)
    gl : siemens/meter**2 (constant)
    gna : siemens/meter**2 (constant)
    gk : siemens/meter**2 (constant)"""


def branched():
    tree = b2.Soma(20 * um)
    tree.axon = b2.Cylinder(diameter=1 * um, length=200 * um, n=6)
    tree.trunk = b2.Section(n=3, diameter=[3, 2.5, 2, 1.5] * um, length=[40, 50, 60] * um)
    tree.trunk.L = b2.Cylinder(diameter=1 * um, length=120 * um, n=3)
    tree.trunk.R = b2.Cylinder(diameter=0.7 * um, length=50 * um, n=1)
    return tree


def passive(tree=None, **options):
    cell = SpatialNeuron(branched() if tree is None else tree, PASSIVE, name="cell", **options)
    cell.gl = 0.3 * DENSITY
    cell.I[0] = 0.1 * nA
    return cell


def active(location=4):
    spiking = {"threshold": "v > -20*mV", "refractory": "v > -20*mV", "threshold_location": location}
    cell = SpatialNeuron(branched(), ACTIVE, method="exponential_euler", name="cell", **spiking)
    cell.v, cell.h, cell.gl, cell.gna, cell.gk = -65 * mV, 1, 0.1 * DENSITY, 100 * DENSITY, 30 * DENSITY
    cell.trunk.gna = 10 * DENSITY
    cell.I[0] = 0.15 * nA
    return cell


def circuit(dt):
    """An active cell with synapses on its dendrite, whose spikes reach a passive cell in two ways."""
    b2.defaultclock.dt = dt
    cell, reader = active(), SpatialNeuron(branched(), PASSIVE + "\ndq/dt = -q/ms : amp (point current)")
    reader.gl = 0.3 * DENSITY
    source = b2.SpikeGeneratorGroup(2, [0, 1], [1, 6] * ms)
    inputs = Synapses(source, cell.trunk, "w : siemens", on_pre="g_post += w")
    inputs.connect(i=[0, 1], j=[2, 6])
    inputs.w = 3 * nS
    outputs = Synapses(cell, reader, on_pre="q_post += 0.1*nA; v_post += 2*mV", delay=1 * ms)
    outputs.connect(i=4, j=[0, 9])
    loss = IntegralLoss(reader, "(v/mV)**2*t/ms") / ms
    return Network(cell, reader, source, inputs, outputs), cell, inputs, loss


def with_reset(dt):
    b2.defaultclock.dt = dt
    tree = b2.Soma(30 * um)
    tree.dendrite = b2.Cylinder(diameter=1 * um, length=400 * um, n=4)
    model = PASSIVE + "\ndw/dt = -w/(10*ms) : amp (point current)"
    reset = "v = 0*mV; w -= 0.01*nA"
    cell = SpatialNeuron(tree, model, threshold="v > 10*mV", threshold_location=0, reset=reset)
    cell.gl = 0.1 * DENSITY
    cell.I[0] = 0.12 * nA
    return Network(cell), cell, None, IntegralLoss(cell.dendrite, "v/mV*exp(-((t - 9*ms)/(2*ms))**2)") / ms


def hard_slope(model, parameter, loss, duration, share):
    """By a factor on all of the parameter's values."""
    start, sides = parameter.get(), []
    for factor in (1 + share, 1 - share):
        parameter.set(factor * start)
        sides.append(float(model.loss(loss, duration, spikes="brian2")))
    parameter.set(start)
    return (sides[0] - sides[1]) / (2 * share)


def assert_as_brian2(network, cell, duration):
    trace = StateMonitor(cell, ["v", "Ic", "Im"], record=True)
    spikes = [b2.SpikeMonitor(cell)] if cell.events else []
    network.add(trace, spikes)
    ours = DifferentiableNetwork(network, threads=1).run(duration, spikes="brian2")
    network.run(duration)
    for name in ("v_", "Ic_", "Im_"):
        stock = getattr(trace, name)
        np.testing.assert_allclose(getattr(ours[trace], name)[0], stock, atol=1e-6 * np.abs(stock).max())
    for monitor in spikes:
        assert len(monitor.t) > 1
        np.testing.assert_allclose(ours[monitor].t_, monitor.t_[:])


@pytest.mark.parametrize("make", [circuit, with_reset])
def test_hard_spikes_and_traces_are_those_of_brian2(make):
    network, cell, _, _ = make(0.025 * ms)
    assert_as_brian2(network, cell, 12 * ms)


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 3)), max_size=6), st.booleans())
def test_any_tree_is_solved_as_in_brian2(sections, soma):
    rng = np.random.default_rng(0)
    made = [b2.Soma(15 * um) if soma else b2.Cylinder(diameter=2 * um, length=90 * um, n=2)]
    for k, (parent, n) in enumerate(sections):
        made.append(
            b2.Section(n=n, diameter=rng.uniform(1, 3, n + 1) * um, length=rng.uniform(9, 99, n) * um)
        )
        made[parent % (k + 1)][f"part{k}"] = made[-1]
    cell = passive(made[0])
    cell.v, cell.Cm = rng.normal(0, 5, len(cell)) * mV, rng.uniform(0.5, 2, len(cell)) * uF / cm**2
    assert_as_brian2(Network(cell), cell, 1 * ms)


@pytest.mark.parametrize(("make", "dt", "share"), [(circuit, 2e-4, 0.03), (with_reset, 1e-5, 0.003)])
def test_the_gradient_is_that_of_the_loss_and_converges_to_that_with_hard_spikes(make, dt, share):
    network, cell, inputs, loss = make(0.025 * ms)
    more = [cell.gna, cell.gk, inputs.w] if inputs else []
    model = DifferentiableNetwork(network, [cell.gl, cell.Cm, cell.Ri, cell.I, *more], threads=1)
    assert check_gradient(model, loss, 12 * ms, directions=1).passed

    b2.defaultclock.dt = dt * ms
    gradient = model.gradient(loss, 12 * ms)[1]
    for parameter in model.parameters[1:4]:
        slope = np.sum(np.asarray(gradient[parameter]) * parameter.get())
        assert slope == pytest.approx(hard_slope(model, parameter, loss, 12 * ms, share), rel=0.02)


def test_forward_mode_and_single_precision_agree_with_the_adjoint():
    cell = passive()
    network, trainable, loss = Network(cell), [cell.gl, cell.Ri], IntegralLoss(cell.trunk, "v**2")
    model = DifferentiableNetwork(network, trainable, threads=1)
    gradient = model.gradient(loss, 10 * ms)[1]
    slope = model.derivative(loss, 10 * ms, direction={cell.Ri: 1 * ohm * cm})[1]
    assert slope / (gradient[cell.Ri] * ohm * cm) == pytest.approx(1, rel=1e-8)
    single = DifferentiableNetwork(network, trainable, dtype=np.float32, threads=1).gradient(loss, 10 * ms)[1]
    for key in trainable:
        np.testing.assert_allclose(np.asarray(single[key]), np.asarray(gradient[key]), rtol=2e-3)


def test_a_sealed_cable_has_the_steady_voltage_and_the_slopes_of_its_closed_form():
    length, diameter = 500e-6, 1e-6
    cell = passive(b2.Cylinder(diameter=diameter * b2.meter, length=length * b2.meter, n=200))
    model = DifferentiableNetwork(Network(cell), [cell.gl, cell.Ri], threads=1)
    loss = IntegralLoss(cell[199:], "v", window=(50 * ms, 60 * ms)) / (10 * ms)
    value, gradient = model.gradient(loss, 60 * ms)

    def at_far_end(gl, resistivity):
        space_constant = np.sqrt(diameter / (4 * resistivity * gl))
        return 1e-10 / (np.pi * diameter * gl * space_constant * np.sinh(length / space_constant))

    assert float(value) == pytest.approx(at_far_end(3, 1.5), rel=1e-3)
    assert float(gradient[cell.gl].sum()) == pytest.approx(at_far_end(3 + 1e-9j, 1.5).imag / 1e-9, rel=1e-3)
    assert float(gradient[cell.Ri]) == pytest.approx(at_far_end(3, 1.5 + 1e-9j).imag / 1e-9, rel=1e-3)


def test_train_recovers_each_compartments_conductance_from_voltages():
    tree = b2.Cylinder(diameter=1 * um, length=600 * um, n=4)
    tree.L, tree.R = (b2.Cylinder(diameter=0.7 * um, length=600 * um, n=4) for _ in range(2))
    cell = passive(tree)
    truth = np.random.default_rng(0).uniform(0.15, 0.6, len(cell)) * DENSITY
    cell.gl, cell.I = truth, 0.01 * nA
    trace = StateMonitor(cell, "v", record=True)
    stock = Network(cell, trace)
    stock.store()
    stock.run(10 * ms)
    recorded = trace.v[:].copy()
    stock.restore()
    cell.gl = 0.3 * DENSITY
    model = DifferentiableNetwork(stock, [cell.gl], threads=1)
    train(model, TraceLoss(cell, "v", recorded), 10 * ms, progress=False, seed=0)
    np.testing.assert_allclose(cell.gl[:] / truth, 1, atol=0.05)


def test_the_surrogate_follows_the_rate_of_hard_spikes():
    b2.defaultclock.dt = 0.025 * ms
    cell = active()
    cell.I[0] = 0.03 * nA
    model = DifferentiableNetwork(Network(cell), [cell.I, cell.Cm], threads=1)
    loss = RateLoss(cell[4:5], 10 * b2.Hz)
    gradient = model.gradient(loss, 500 * ms, direction="surrogate")[1]
    for parameter in model.parameters:
        slope = np.sum(np.asarray(gradient[parameter]) * parameter.get())
        assert slope == pytest.approx(hard_slope(model, parameter, loss, 500 * ms, 0.1), rel=0.2)


def test_the_surrogate_needs_a_threshold_location():
    cell = active(location=None)
    model = DifferentiableNetwork(Network(cell), [cell.I])
    with pytest.raises(UnsupportedModelError, match=r"'cell'.*threshold_location"):
        model.gradient(RateLoss(cell, 10 * b2.Hz), 1 * ms, direction="surrogate")


def test_fit_finds_the_resistivity_from_the_soma():
    cell = passive()
    trace = StateMonitor(cell, "v", record=0)
    network = Network(cell, trace)
    network.store()
    network.run(20 * ms)
    recorded = trace.v[0].copy()
    network.restore()
    cell.Ri = 60 * ohm * cm
    model = DifferentiableNetwork(network, [cell.Ri], threads=1)
    fit(model, cell[:1], "v", recorded, starts=1, generations=5)
    assert cell.Ri[:] / (ohm * cm) == pytest.approx(150, rel=0.02)


def changing_capacitance():
    cell = passive()
    cell.run_regularly("Cm *= 1.1")
    return [cell]


def jumps_and_reset():
    cell = passive(threshold="v > 10*mV", reset="v = 0*mV")
    links = Synapses(cell, cell, on_pre="v_post += 1*mV")
    links.connect(i=0, j=3)
    return [cell, links]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (changing_capacitance, "'cell'.*changes 'Cm'"),
        (jumps_and_reset, "'cell'.*synapses also make jump.*conductance"),
        (lambda: [passive(order=2)], "'cell'.*order below 1"),
    ],
)
def test_what_has_no_gradient_is_refused_by_name(make, message):
    with pytest.raises(UnsupportedModelError, match=message):
        DifferentiableNetwork(Network(make()))


@pytest.mark.parametrize("name", ["equations", "adjoint_equations"])
def test_the_equations_are_refused_by_name(name):
    with pytest.raises(UnsupportedModelError, match=r"SpatialNeuron 'cell'.*step_program"):
        getattr(DifferentiableNetwork(Network(passive())), name)
