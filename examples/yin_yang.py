"""Classify the Yin-Yang data (Kriener, Göltz and Petrovici) with leaky integrate-and-fire neurons.

A point's coordinates x, y, 1 - x and 1 - y become the times of four spikes, and a fifth comes at t = 0. Each
hidden neuron fires at most once, and the readout neuron with the highest mean voltage names the class.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from brian2 import Network, NeuronGroup, SpikeGeneratorGroup, SpikeMonitor, StateMonitor, Synapses, ms, prefs

from brian2_gradsyn import DifferentiableNetwork, train
from brian2_gradsyn.data import Batches
from brian2_gradsyn.export import write_script
from brian2_gradsyn.losses import CrossEntropyLoss

DT, SPAN, DURATION = 0.1 * ms, 30 * ms, 42 * ms
INPUTS, HIDDEN, CLASSES = 5, 64, 3
#: The published split: the size and the seed of each part.
TRAINING, VALIDATION, TEST = (5000, 42), (1000, 41), (1000, 40)


def class_of(x, y):
    left, right = np.hypot(x - 0.25, y - 0.5), np.hypot(x - 0.75, y - 0.5)
    return 2 if min(left, right) < 0.1 else int(left <= 0.25 or (y > 0.5 and right > 0.25))


def yin_yang(count, seed):
    """Points, [sample, 2], and their classes."""
    rng, points, labels = np.random.RandomState(seed), [], []
    for _ in range(count):
        labels.append(rng.randint(CLASSES))
        x, y = rng.rand(2)
        while np.hypot(x - 0.5, y - 0.5) > 0.5 or class_of(x, y) != labels[-1]:
            x, y = rng.rand(2)
        points.append((x, y))
    return np.array(points), np.array(labels)


def spike_times(points):
    return np.column_stack([points, 1 - points, np.zeros(len(points))]) * SPAN


def build(first, second, copies=1):
    """The network with the weights [input, hidden] and [hidden, class], or many copies side by side."""
    inputs = SpikeGeneratorGroup(INPUTS * copies, [], [] * ms, dt=DT, name="inputs")
    hidden = NeuronGroup(
        HIDDEN * copies,
        """dv/dt = (g - v)/(80*ms) : 1 (unless refractory)
        dg/dt = -g/(40*ms) : 1""",
        threshold="v > 1",
        reset="v = 0",
        refractory=DURATION,
        method="exact",
        dt=DT,
        name="hidden",
    )
    leaky = "dv/dt = (g - v)/(30*ms) : 1\ndg/dt = -g/(15*ms) : 1"
    readout = NeuronGroup(CLASSES * copies, leaky, method="exact", dt=DT, name="readout")
    network = Network(inputs, hidden, readout)
    for name, source, target, w in (("first", inputs, hidden, first), ("second", hidden, readout, second)):
        synapses = Synapses(source, target, "w : 1", on_pre="g_post += w", dt=DT, name=name)
        copy, i, j = np.indices((copies, *w.shape)).reshape(3, -1)
        synapses.connect(i=copy * w.shape[0] + i, j=copy * w.shape[1] + j)
        synapses.w = w[i, j]
        network.add(synapses)
    network.add(SpikeMonitor(hidden, name="spikes"), StateMonitor(readout, "v", True, name="trace"))
    return network


def classify_in_brian2(trained, points):
    """Run a copy of the network for each point."""
    first, second = (trained[name].w[:].reshape(n, -1) for name, n in (("first", INPUTS), ("second", HIDDEN)))
    network = build(first, second, copies=len(points))
    network["inputs"].set_spikes(np.arange(INPUTS * len(points)), spike_times(points).ravel())
    network.run(DURATION, namespace={})
    return network["trace"].v.mean(axis=1).reshape(-1, CLASSES).argmax(axis=1)


def plot(history, points, found, labels, path):
    figure, (losses, plane) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    losses.semilogy(history.loss, linewidth=0.4)
    losses.set(xlabel="step", ylabel="cross-entropy", title="Training")
    plane.scatter(*points.T, c=np.array(["tab:blue", "tab:orange", "tab:green"])[found], s=10)
    plane.scatter(*points[found != labels].T, c="black", marker="x", label="wrong")
    plane.set(xlabel="x", ylabel="y", aspect="equal", title="The test set in Brian2")
    plane.legend(loc="upper right")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out/yin_yang"))
    parser.add_argument("--quick", action="store_true", help="a few steps only")
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)

    first = np.vstack([rng.normal(4, 5, (INPUTS - 1, HIDDEN)), rng.uniform(0, 8, HIDDEN)])
    network = build(first, rng.normal(0, 0.2, (HIDDEN, CLASSES)))
    step_size = {network["first"].w: 0.01, network["second"].w: 0.02}
    model = DifferentiableNetwork(network, list(step_size), active_zone=0, dtype=np.float32)
    loss = CrossEntropyLoss(network["readout"], "v", readout="mean", scale=0.001)
    points, labels = yin_yang(*TRAINING)
    spikes = [(np.arange(INPUTS), times) for times in spike_times(points)]
    history = train(
        model,
        loss,
        DURATION,
        Batches({network["inputs"]: spikes, loss: labels}, 64, seed=arguments.seed),
        steps=150 if arguments.quick else 4000,
        step_size=step_size,
        betas=(0.9, 0.99),
        schedule="cosine",
        # Only the few trials near a border have a gradient, so large ones are no outliers here.
        clip_trials=None,
        rollback=None,
    )
    print("Wrote", write_script(model, arguments.out, name="yin_yang_network", duration=DURATION))

    prefs.codegen.target = "numpy"
    for name, part in (("Validation", VALIDATION), ("Test", TEST)):
        points, labels = yin_yang(*part)
        found = classify_in_brian2(network, points)
        print(f"{name} accuracy in stock Brian2, in percent: {100 * np.mean(found == labels):.1f}")
    plot(history, points, found, labels, arguments.out / "yin_yang.png")


if __name__ == "__main__":
    main()
