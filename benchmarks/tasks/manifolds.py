"""Zenke and Vogels' random manifolds, and five current-based LIF networks that classify them."""

from dataclasses import dataclass
from itertools import pairwise

import brian2 as b2
import numpy as np
from brian2 import ms, mV

from brian2_gradsyn import DifferentiableNetwork, train
from brian2_gradsyn.data import Batches
from brian2_gradsyn.losses import CrossEntropyLoss

INPUTS, HIDDEN, CLASSES, TRAINING, TEST = 20, 128, 10, 5000, 1000
#: In ms.
DURATION, TAU, TAU_SYNAPSE = 200, 20, 10
BATCH, STEPS = 32, 1000


@dataclass(frozen=True)
class Design:
    layers: int = 1
    #: The standard deviation of a weight, times the square root of the number of inputs.
    strength: float = 4.0
    recurrent: bool = False
    dt: float = 1.0
    in_volts: bool = False


DESIGNS = {
    "plain": Design(),
    "silent start": Design(strength=1.0),
    "three layers": Design(layers=3),
    "recurrent": Design(recurrent=True),
    "in volts": Design(dt=0.25, in_volts=True),
}


def make_data(seed):
    """Each input's one spike time in ms, [trial, input], and the labels. A class is a smooth random curve."""
    rng, harmonics = np.random.default_rng(seed), np.arange(1, 201)
    labels = rng.permutation(np.arange(TRAINING + TEST) % CLASSES)
    times = np.empty((len(labels), INPUTS))
    for label in range(CLASSES):
        along = rng.random(np.sum(labels == label))
        for channel in range(INPUTS):
            amplitude, frequency, phase = rng.random((3, len(harmonics)))
            curve = np.sin(2 * np.pi * (np.outer(along, harmonics * frequency) + phase)) @ (
                amplitude / harmonics
            )
            times[labels == label, channel] = 99 * (curve - curve.min()) / np.ptp(curve)
    return times, labels


def first_weights(design, seed):
    """The matrices from each layer to the next, and those within the hidden layers."""
    rng, sizes = np.random.default_rng(seed), [INPUTS, *[HIDDEN] * design.layers, CLASSES]
    forward = [rng.normal(0, design.strength / np.sqrt(m), (m, n)) for m, n in pairwise(sizes)]
    count = design.layers * design.recurrent
    return forward, list(rng.normal(0, design.strength / 4 / np.sqrt(HIDDEN), (count, HIDDEN, HIDDEN)))


def batch_indices(seed):
    """The trials of each step, which are the same for every tool."""
    batches = Batches({"trial": np.arange(TRAINING)}, BATCH, seed=seed)
    return [batches.indices(step) for step in range(STEPS)]


def build(design, seed):
    """The network, its input, its readout, its weights, and the way from reset to threshold."""
    unit, way, rest = ("volt", 15 * mV, -65 * mV) if design.in_volts else ("1", 1.0, 0.0)
    names = {"tau": TAU * ms, "tau_s": TAU_SYNAPSE * ms, "rest": rest, "threshold": rest + way}
    equations = f"dv/dt = (rest - v + I)/tau : {unit}\ndI/dt = -I/tau_s : {unit}"
    shared = {"method": "exact", "namespace": names, "dt": design.dt * ms}
    groups = [b2.SpikeGeneratorGroup(INPUTS, [], [] * ms, dt=design.dt * ms)]
    for _ in range(design.layers):
        groups.append(
            b2.NeuronGroup(HIDDEN, equations, threshold="v > threshold", reset="v = rest", **shared)
        )
    groups.append(b2.NeuronGroup(CLASSES, equations, **shared))
    for group in groups[1:]:
        group.v = rest
    forward, within = first_weights(design, seed)
    links = []
    ends = [*pairwise(groups), *((group, group) for group in groups[1 : 1 + len(within)])]
    for (source, target), weights in zip(ends, forward + within, strict=True):
        links.append(b2.Synapses(source, target, f"w : {unit}", on_pre="I_post += w", dt=design.dt * ms))
        links[-1].connect()
        links[-1].w = weights.ravel() * way
    return b2.Network(groups, links), groups[0], groups[-1], [link.w for link in links], way


def with_gradsyn(design, times, labels, seed, steps=STEPS, **settings):
    """Train at the defaults, and return a function that classifies with hard spikes."""
    network, source, readout, weights, way = build(design, seed)
    trace = b2.StateMonitor(readout, "v", record=True)
    network.add(trace)
    model = DifferentiableNetwork(network, weights, dtype=np.float32, threads=1)
    loss = CrossEntropyLoss(readout, "v", readout="max", scale=way)

    def as_spikes(times):
        return [(np.arange(INPUTS), each) for each in times * ms]

    batches = Batches({source: as_spikes(times), loss: labels}, BATCH, seed=seed)
    train(model, loss, DURATION * ms, batches, steps=steps, seed=seed, **settings)

    def classify(times):
        return (
            model.run(DURATION * ms, {source: as_spikes(times)}, spikes="brian2")[trace].v_.max(2).argmax(1)
        )

    return classify
