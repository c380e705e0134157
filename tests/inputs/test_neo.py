"""Neo's objects as inputs and targets, against the same data in Brian2's units."""

import functools
from types import SimpleNamespace

import brian2 as b2
import neo
import numpy as np
import pytest
import quantities as pq
from brian2 import Hz, Mohm, ms, mV, pA

from brian2_gradsyn import DifferentiableNetwork
from brian2_gradsyn._inputs.units import in_si_units
from brian2_gradsyn.data import Batches
from brian2_gradsyn.losses import RateLoss, TraceLoss, VanRossumLoss

pytestmark = pytest.mark.extras
CURRENT = np.random.default_rng(0).uniform(0, 400, (20, 2))


@functools.cache
def cell():
    current = b2.TimedArray(np.zeros((1, 2)) * pA, dt=1 * ms)
    neurons = b2.NeuronGroup(
        2,
        "dv/dt = (R*I - v)/(5*ms) : volt\nI = current(t, i) : amp\nR : ohm",
        threshold="v > 10*mV",
        reset="v = 0*mV",
        method="euler",
    )
    neurons.R = 100 * Mohm
    source = b2.SpikeGeneratorGroup(2, [], [] * ms)
    trace, spikes = b2.StateMonitor(neurons, "I", True), b2.SpikeMonitor(source)
    network = b2.Network(neurons, source, trace, spikes)
    model = DifferentiableNetwork(network, [neurons.R], namespace={"current": current})
    return SimpleNamespace(**locals())


def signal(values, period=1.0, units="pA"):
    return neo.AnalogSignal(values, units=units, sampling_rate=1000 / period * pq.Hz, t_start=7 * pq.s)


def trains(*times):
    return [neo.SpikeTrain(np.add(t, 3000), units="ms", t_start=3 * pq.s, t_stop=4 * pq.s) for t in times]


def read_back(trials):
    """The current that the neurons get in the middle of each ms: [trial, time, neuron]."""
    found = cell().model.run(20 * ms, {cell().current: trials})[cell().trace].I
    return (found / pA)[:, :, 5::10].transpose(0, 2, 1)


def test_signals_bring_their_units_and_sampling_rates():
    slow, fast = signal(CURRENT[:10], 2.0), signal(CURRENT, 0.5)
    found = read_back([signal(CURRENT), signal(CURRENT / 1000, units="nA"), slow, fast])
    assert np.allclose(found[:2], CURRENT)
    assert np.allclose(found[2], CURRENT[:10].repeat(2, axis=0))
    assert np.allclose(found[3, :10], CURRENT.reshape(10, 2, 2).mean(axis=1))
    assert np.allclose(found[3, 10:], CURRENT[-1])
    assert np.allclose(read_back(signal(CURRENT)), CURRENT[None])


def test_wrong_units_and_channels_are_named():
    with pytest.raises(b2.DimensionMismatchError, match="current"):
        read_back([signal(CURRENT, units="mV")])
    with pytest.raises(ValueError, match="2 channels"):
        read_back([signal(CURRENT[:, :1])])
    with pytest.raises(ValueError, match="1 spike trains, but the group has 2"):
        cell().model.run(20 * ms, {cell().source: [trains([1.0])]})


def test_spike_trains_and_segments_are_inputs():
    segment = neo.Segment()
    segment.spiketrains.extend(trains([], [2.5]))
    batch = Batches({cell().source: [trains([0.0, 4.1], [3.0]), segment]}, 2, shuffle=False)[0]
    found = cell().model.run(20 * ms, batch)[cell().spikes]
    assert list(found.trial) == [0, 0, 0, 1] and list(found.i) == [0, 1, 0, 1]
    assert np.allclose(found.t / ms, [0, 3, 4.1, 2.5])


def same_gradient(ours, theirs, data=None):
    c = cell()
    inputs = {c.current: CURRENT[None] * pA}
    a, first = c.model.gradient(ours, 20 * ms, inputs)
    b, second = c.model.gradient(theirs, 20 * ms, inputs | ({} if data is None else {theirs: data}))
    found, expected = (np.asarray(g[c.neurons.R]) for g in (second, first))
    assert b / a == pytest.approx(1) and expected.all() and found / expected == pytest.approx(1)


def test_signals_are_targets():
    neurons, voltage = cell().neurons, CURRENT / 40
    voltage[3:6, 0] = np.nan
    plain, recorded = TraceLoss(neurons, "v", voltage.T * mV, dt=0.75 * ms), signal(voltage, 0.75, "mV")
    same_gradient(plain, TraceLoss(neurons, "v", recorded))
    same_gradient(plain, TraceLoss(neurons, "v"), [recorded])
    same_gradient(plain, TraceLoss(neurons, "v"), recorded)
    kept = np.arange(20) % 3 != 1
    irregular = neo.IrregularlySampledSignal(recorded.times[kept], voltage[kept], units="mV")
    voltage = np.where(kept[:, None], voltage, np.nan)
    same_gradient(TraceLoss(neurons, "v", voltage.T * mV, dt=0.75 * ms), TraceLoss(neurons, "v", irregular))


def test_spike_trains_and_rates_are_targets():
    neurons, recorded = cell().neurons, trains([4.0, 12.34], [7.0])
    plain = VanRossumLoss(neurons, ([0, 0, 1], [4, 12.34, 7] * ms), tau=3 * ms)
    same_gradient(plain, VanRossumLoss(neurons, recorded, tau=3 * pq.ms))
    same_gradient(plain, VanRossumLoss(neurons, tau=3 * ms), [recorded])
    same_gradient(RateLoss(neurons, 50 * Hz), RateLoss(neurons, 0.05 * pq.kHz))


def test_a_list_of_signals_stands_side_by_side():
    segment = neo.Segment()
    segment.analogsignals.extend([signal(CURRENT), signal(2 * CURRENT)])
    assert np.allclose(read_back(segment.analogsignals), [CURRENT, 2 * CURRENT])
    assert np.allclose(read_back([[signal(CURRENT[:, 0]), signal(CURRENT[:, 1].repeat(2), 0.5)]]), CURRENT)
    neurons, voltage = cell().neurons, CURRENT / 40
    sweeps = [signal(voltage[:, 0], 1.0, "mV"), signal(voltage[::2, 1], 2.0, "mV")]
    voltage[1::2, 1] = np.nan
    same_gradient(TraceLoss(neurons, "v", voltage.T * mV, dt=1 * ms), TraceLoss(neurons, "v", sweeps))


@pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")
def test_objects_of_one_trial_with_other_starts_are_named():
    c, whole = cell(), neo.Segment()
    whole.analogsignals.append(signal(CURRENT).time_shift(-4 * pq.s))
    whole.spiketrains.extend(trains([8.0], [12.0]))
    cut = whole.time_slice(3005 * pq.ms, 3015 * pq.ms)
    found = c.model.run(
        20 * ms, {c.current: [s.analogsignals[0] for s in (whole, cut)], c.source: [whole, cut]}
    )
    assert np.allclose(found[c.spikes].t / ms, [8, 12, 3, 7])
    with pytest.raises(UserWarning, match="another t_start than the input for the TimedArray 'current'"):
        c.model.run(20 * ms, {c.current: cut.analogsignals, c.source: [whole]})
    with pytest.raises(UserWarning, match="t_start than its other"):
        c.model.run(20 * ms, {c.source: [[whole.spiketrains[0], cut.spiketrains[1]]]})


@pytest.mark.parametrize(
    "given, wanted",
    [
        (pq.Quantity(36, "degC"), 309.15 * b2.kelvin),
        (pq.Quantity(212, "degF"), 373.15 * b2.kelvin),
        (pq.Quantity(2, "mV/degC"), 2 * mV / b2.kelvin),
    ],
)
def test_temperatures_keep_their_offset(given, wanted):
    assert in_si_units(given, wanted.dim, "T") == pytest.approx(float(wanted))


def test_a_target_that_is_cut_unlike_its_input_is_named():
    c, cut = cell(), signal(CURRENT / 40, units="mV").time_slice(7005 * pq.ms, None)
    fixed, given = TraceLoss(c.neurons, "v", cut), TraceLoss(c.neurons, "v")
    for loss, targets in ((fixed, {}), (given, {given: [cut]})):
        with pytest.warns(UserWarning, match="target of TraceLoss.*another t_start"):
            c.model.loss(loss, 20 * ms, {c.current: signal(CURRENT)} | targets)
