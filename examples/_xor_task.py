"""The delayed-memory XOR task: its trials, its test in stock Brian2, and the paper's Figure 4.

Plain arrays have time in ms and are [trial, time, channel]. Currents and outputs are per ms.
"""

from typing import NamedTuple

import brian2 as b2
import matplotlib.pyplot as plt
import numpy as np
from brian2 import kHz, ms

DELAYS = np.array([100, 200])
#: The test goes on for at least 140 ms after the second answer.
TEST_LENGTH, TEST_DT = 1400, 0.1
TIME_CONSTANTS = {"tau_v": 25 * ms, "tau_f": 5 * ms, "tau": 20 * ms}
#: The signs of the two pulses, in the order of the paper's panels. 0 is no pulse.
KINDS = np.array([(1, 1), (1, -1), (1, 0), (-1, -1), (-1, 1), (-1, 0)])


def bump(t, length):
    return np.sin(np.pi * np.clip(t / length, 0, 1)) ** 2


class Trials(NamedTuple):
    #: Of the two pulses, [trial, 2].
    signs: np.ndarray
    #: Of the two pulses and the go cue, [trial, 3].
    starts: np.ndarray

    @classmethod
    def draw(cls, rng, count, delays=DELAYS):
        """The six kinds take turns."""
        gaps = np.column_stack([rng.uniform(20, 70, count), rng.uniform(*delays, (count, 2))])
        return cls(np.resize(KINDS, (count, 2)), gaps.cumsum(axis=1))

    def sequels(self, rng, delays=DELAYS):
        """What follows each answer, after a pause: another trial or, in one of four, a go cue alone."""
        count = len(self.signs)
        signs = rng.permutation(np.resize([(0, 0), *KINDS, (0, 0)], (count, 2)))
        starts, alone = Trials.draw(rng, count, delays).starts, ~signs.any(axis=1)
        starts[alone, 2] = rng.uniform(20, starts[alone, 2])
        return Trials(signs, starts + (self.ends + rng.uniform(0, delays[0], count))[:, None])

    @property
    def ends(self):
        return self.starts[:, 2] + 110

    @property
    def answers(self):
        return -self.signs.prod(axis=1)

    def since(self, t):
        """The time since the first pulse, the second and the go cue began. Each is [trial, time]."""
        return t - self.starts.T[:, :, None].astype(t.dtype)

    def stimulus(self, t):
        first, second, go = bump(self.since(t), 50)
        a, b = self.signs.T[:, :, None].astype(t.dtype)
        return np.stack([a * first + b * second, go], axis=-1)

    def answer_bump(self, t):
        return bump(self.since(t)[2] - 10, 100)

    def target(self, t):
        return self.answers[:, None].astype(t.dtype) * self.answer_bump(t)

    def project(self, output, dt):
        """The projection of each trial's output, [trial, time], on its bump."""
        shape = self.answer_bump(np.arange(output.shape[1]) * dt)
        return (output * shape).sum(axis=1) / (shape**2).sum(axis=1)

    def margins(self, output, dt):
        """How far each projection is from being rounded to a wrong answer. A wrong one is negative."""
        projection = self.project(output, dt)
        return np.where(self.answers == 0, 0.5 - np.abs(projection), self.answers * projection - 0.5)


def run_in_brian2(weights, x):
    """Return the output, [trial, time], and a SpikeMonitor. Each trial gets its own copy of the network."""
    count, size = len(x), len(weights["I_o"])
    names = TIME_CONSTANTS | {
        "pulses": b2.TimedArray(x[..., 0].T, dt=TEST_DT * ms),
        "go": b2.TimedArray(x[..., 1].T, dt=TEST_DT * ms),
    }
    common = {"clock": b2.Clock(TEST_DT * ms), "namespace": names}
    equations = """
        dv/dt = (1 + c)/tau_v + (1 - c)*I : 1
        c = cos(2*pi*v) : 1 (constant over dt)
        I = I_slow + I_fast + I_o + u0*pulses(t, trial) + u1*go(t, trial) : Hz
        dI_slow/dt = -I_slow/tau : Hz
        dI_fast/dt = -I_fast/tau_f : Hz
        I_o : Hz (constant)
        u0 : Hz (constant)
        u1 : Hz (constant)
        trial : integer (constant)
    """
    neurons = b2.NeuronGroup(count * size, equations, "euler", threshold="v > 1", reset="v = 0", **common)
    trial, neuron = np.divmod(np.arange(count * size), size)
    neurons.trial, neurons.v = trial, weights["v_start"][neuron]
    neurons.I_o = weights["I_o"][neuron] * kHz
    neurons.u0, neurons.u1 = weights["U"][neuron].T * kHz

    on_pre = "I_slow_post += w/tau; I_fast_post += w_f/tau_f"
    recurrent = b2.Synapses(neurons, neurons, "w : 1\nw_f : 1", on_pre=on_pre, **common)
    copy, pre, post = np.indices((count, size, size)).reshape(3, -1)
    recurrent.connect(i=copy * size + pre, j=copy * size + post)
    recurrent.w, recurrent.w_f = weights["W"][post, pre], weights["W_f"][post, pre]

    readout = b2.NeuronGroup(count, "do/dt = -o/tau : Hz", "euler", **common)
    output = b2.Synapses(neurons, readout, "w : 1", on_pre="o_post += w/tau", **common)
    output.connect(i=np.arange(count * size), j=trial)
    output.w = weights["O"][0, neuron]

    trace, spikes = b2.StateMonitor(readout, "o", record=True), b2.SpikeMonitor(neurons)
    network = b2.Network(neurons, recurrent, readout, output, trace, spikes)
    network.run(x.shape[1] * TEST_DT * ms, namespace={})
    return trace.o / kHz, spikes


def draw_figure_4(parts, x, output, spikes):
    """The first six trials, which are one of each kind, with their sequels."""
    figure = plt.figure(figsize=(11, 6.5), layout="constrained")
    axes = figure.subplots(6, 3, sharex=True, sharey="row", height_ratios=[1, 1.3, 3] * 2)
    t = np.arange(output.shape[1]) * TEST_DT
    target = sum(Trials(*(field[: len(KINDS)] for field in trials)).target(t) for trials in parts)
    size = len(spikes.source) // len(output)
    (trial, neuron), times = np.divmod(spikes.i[:], size), spikes.t / ms
    for k, (top, middle, raster) in enumerate([*axes[:3].T, *axes[3:].T]):
        top.plot(t, x[k], label=["pulses", "go cue"])
        top.set_title(f"{'ABCDEF'[k]}   {' '.join(['', '+', '−'][s] for s in KINDS[k])}", loc="left")
        middle.plot(t, output[k], "C3", linewidth=0.8, label="output")
        middle.plot(t, target[k], "k--", linewidth=0.8, label="target")
        raster.plot(times[trial == k], neuron[trial == k], "k,")
    for ax, label in zip(axes[:, 0], ["input", "output", "neuron"] * 2, strict=True):
        ax.set(ylabel=label, xlim=(0, t[-1]), ylim=(-1, size) if label == "neuron" else (-1.5, 1.5))
    for ax in axes[-1]:
        ax.set(xlabel="time (ms)")
    figure.legend(handles=[*axes[0, 0].lines, *axes[1, 0].lines], loc="outside upper center", ncols=4)
    return figure
