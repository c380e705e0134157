"""One small noisy network that the tests of the PyTorch and JAX adapters share, so that it builds once."""

from types import SimpleNamespace

import numpy as np
from brian2 import (
    Network,
    NeuronGroup,
    SpikeGeneratorGroup,
    SpikeMonitor,
    StateMonitor,
    Synapses,
    TimedArray,
    ms,
    mV,
    nA,
)

from brian2_gradsyn import DifferentiableNetwork
from brian2_gradsyn.losses import CrossEntropyLoss, ParameterLoss

DURATION, STEPS = 20 * ms, 200


def layer():
    stimulus = TimedArray(np.zeros((1, 3)) * nA, dt=5 * ms)
    source = SpikeGeneratorGroup(2, [], [] * ms, name="source")
    cells = NeuronGroup(
        3,
        "dv/dt = (50*Mohm*stimulus(t, i) - v)/tau + 0.05*mV*xi/sqrt(ms) : volt",
        threshold="v > 15*mV",
        reset="v = 0*mV",
        method="euler",
        name="cells",
    )
    readout = NeuronGroup(2, "dx/dt = -x/(10*ms) : volt", method="euler", name="readout")
    kicks = Synapses(source, readout, on_pre="x += 1*mV", name="kicks")
    kicks.connect(j="i")
    links = Synapses(cells, readout, "w : volt", on_pre="x += w", name="links")
    links.connect()
    links.w = np.random.default_rng(0).normal(0, 1, 6) * mV
    trace, spikes = StateMonitor(readout, "x", record=True), SpikeMonitor(cells)
    namespace = {"stimulus": stimulus, "tau": 8 * ms}
    network = Network(source, cells, readout, kicks, links, trace, spikes)
    model = DifferentiableNetwork(
        network, [links.w, "tau"], active_zone=3 * mV, namespace=namespace, threads=1
    )
    part = cells[1:]
    start, labels = part.v, CrossEntropyLoss(readout, "x", scale=1 * mV)
    loss = labels + ParameterLoss(links.w) / mV**2 / 100
    units = {links.w: mV, "tau": ms, stimulus: nA, start: mV}
    recording = {"inputs": [stimulus, start], "outputs": [trace, spikes], "units": units | {trace: mV}}
    classifying = {"inputs": [stimulus, start, source, labels], "outputs": loss, "units": units}
    return SimpleNamespace(**locals())


def data():
    """Currents in nA, starting voltages in mV, input spikes and labels, for two trials."""
    rng = np.random.default_rng(1)
    return (
        rng.uniform(0.4, 0.9, (2, 4, 3)),
        rng.uniform(0, 9, (2, 2)),
        rng.random((2, 2, STEPS)) < 0.02,
        np.arange(2),
    )


def as_batch(built):
    current, start, raster, labels = data()
    trains = [(neurons, steps * 0.1 * ms) for neurons, steps in map(np.nonzero, raster)]
    return {built.stimulus: current * nA, built.start: start * mV, built.source: trains, built.labels: labels}
