"""What the paper's two coding tasks share: signals, training, and the test in stock Brian2.

A network of 30 NIF neurons is to produce the output ``y`` of ``tau dy/dt = -y + A y + x``. Plain arrays have
time in ms and are [trial, time, channel].
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import brian2 as b2
import matplotlib.pyplot as plt
import numpy as np
from brian2 import kHz, ms
from scipy.linalg import block_diag, expm

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss, paper_network

NEURONS, TAU, PERIOD, HARMONICS, INPUT_RMS = 30, 10, 1200, 24, 1.0
#: Trials for training are short and coarse. Those of the test are a whole period at Brian2's default step.
TRIAL, TRAINING_DT, TEST_DT = 200, 0.25, 0.1
OFF_DIAGONAL = ~np.eye(NEURONS, dtype=bool)


def arguments(description):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the results")
    parser.add_argument("--quick", action="store_true", help="a short run, to see that it learns")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    # The stock runs are so short that compiling them with Cython would take longer than running them.
    b2.prefs.codegen.target = "numpy"
    return args


class Signals:
    """Random sums of harmonics ``x``, with the exact solution ``y`` that starts from 0."""

    def __init__(self, A, duration, dt):
        t, omega = np.arange(round(duration / dt)) * dt, 2 * np.pi * np.arange(1, HARMONICS + 1) / PERIOD
        flow, waves = (A - np.eye(2)) / TAU, np.exp(1j * np.outer(t, omega))
        gains = np.linalg.inv(1j * omega[:, None, None] * np.eye(2) - flow) / TAU
        x = np.einsum("tk,ab->katb", waves, np.eye(2))
        transient = np.einsum("tbc,kca->katb", expm(flow * t[:, None, None]), gains)
        pairs = np.stack([x, np.einsum("tk,kba->katb", waves, gains) - transient], axis=2)
        #: [cosine or sine of a harmonic, its channel, x or y, time, channel]
        self.basis = np.concatenate([pairs.real, pairs.imag]).astype(np.float32)

    def draw(self, rng, trials):
        amplitudes = rng.normal(size=(trials, 2 * HARMONICS, 2))
        amplitudes *= INPUT_RMS * 2**0.5 / np.linalg.norm(amplitudes, axis=1, keepdims=True)
        # Unlike a matrix product, einsum starts no threads to compete with those of the trials.
        return np.einsum("nka,kastb->sntb", amplitudes.astype(np.float32), self.basis)


def starting_weights(rng, input_size=0.35):
    """Each neuron's input has a random direction, the readout is small and random, and ``W_f`` is zero."""
    angles = rng.uniform(0, 2 * np.pi, NEURONS)
    return {
        "U": input_size * np.column_stack([np.cos(angles), np.sin(angles)]),
        "O": rng.normal(0, 0.05, (2, NEURONS)),
        "W_f": np.zeros((NEURONS, NEURONS)),
    }


def coding_task(A, weights, lam, trials=8, gains=(1, 1), dt=TRAINING_DT):
    """Return the untrained network, its model, the paper's cost, and a function that draws batches.

    The signals of a batch are scaled by factors that span ``gains``.
    """
    wanted = b2.TimedArray(np.zeros((1, 2)) * kHz, dt=dt * ms)
    paper = paper_network(
        "I",
        **weights,
        masks={name: OFF_DIAGONAL for name in ("W", "W_f") if name in weights},
        lower_threshold=-1,
        dt=dt * ms,
        namespace={"wanted": wanted, "lam": lam},
    )
    model = DifferentiableNetwork(paper.network, paper.trainable(), active_zone=0.1, dtype=np.float32)
    loss = IntegralLoss(paper.readout, "(o - wanted(t, i))**2/2") + IntegralLoss(paper.neurons, "lam*s**2/2")
    signals, factors = Signals(A, TRIAL, dt), np.geomspace(*gains, trials, dtype=np.float32)

    def batches(rng):
        x, y = signals.draw(rng, trials) * factors[:, None, None]
        return {
            paper.stimulus: x,
            wanted: y * kHz,
            paper.neurons.v: rng.uniform(-0.5, 0.5, (trials, NEURONS)),
        }

    return paper, model, loss, batches


class Response(NamedTuple):
    #: [trial, time, channel]
    output: np.ndarray
    #: Spikes of either sign, [trial, neuron].
    counts: np.ndarray
    #: Of each neuron in the first trial, [neuron, time].
    v: np.ndarray | None = None
    I: np.ndarray | None = None

    @property
    def rate(self):
        """In hertz."""
        return 1000 * self.counts.mean() / (self.output.shape[1] * TEST_DT)


def run_in_brian2(networks, x):
    """Give each set of weights each signal, with hard spikes. The copies run side by side in one network."""
    trials, copies = len(x), [weights for weights in networks for _ in x]
    matrices = {name: block_diag(*[weights[name] for weights in copies]) for name in ("W", "W_f", "O")}
    matrices = {name: matrix for name, matrix in matrices.items() if matrix.any()}
    paper = paper_network(
        "I",
        U=np.vstack([block_diag(*[weights["U"]] * trials) for weights in networks]),
        **matrices,
        masks={name: matrix != 0 for name, matrix in matrices.items()},
        lower_threshold=-1,
        dt=TEST_DT * ms,
        monitors=True,
    )
    paper.namespace["stimulus"] = b2.TimedArray(np.hstack(x), dt=TEST_DT * ms)
    first = np.arange(len(copies) * NEURONS).reshape(len(networks), trials, NEURONS)[:, 0]
    state = b2.StateMonitor(paper.neurons, ["v", "I"], record=first.ravel())
    negative = b2.EventMonitor(paper.neurons, "down")
    paper.network.add(state, negative)
    paper.network.run(x.shape[1] * TEST_DT * ms, namespace={})

    output = (paper.trace.o / kHz).reshape(len(networks), trials, 2, -1).swapaxes(2, 3)
    counts = (paper.spikes.count[:] + negative.count[:]).reshape(len(networks), trials, NEURONS)
    traces = [np.reshape(trace, (*first.shape, -1)) for trace in (state.v, state.I / kHz)]
    return [Response(*parts) for parts in zip(output, counts, *traces, strict=True)]


def error(output, y):
    """The squared error as a share of the target's power."""
    return float(np.mean((output - y) ** 2) / np.mean(y**2))


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def draw_readout(ax, output, y):
    t = np.arange(len(y)) * TEST_DT
    for channel in range(2):
        ax.plot(t, output[:, channel], color=f"C{channel}", linewidth=0.6)
    ax.plot(t, y, "k--", linewidth=0.7)
    ax.set(xlim=(0, t[-1]))


def draw_matrices(axes, U, matrices):
    """Draw matrices by their titles, with the neurons ordered by the direction of their input."""
    order = np.argsort(np.arctan2(*U.T))
    for ax, (title, matrix) in zip(axes, matrices.items(), strict=True):
        limit = np.abs(matrix).max()
        image = ax.imshow(matrix[np.ix_(order, order)], cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.set(xticks=[], yticks=[])
        ax.set_title(title, loc="left")
        ax.figure.colorbar(image, ax=ax, shrink=0.8)


def save(figure, path):
    figure.savefig(path, dpi=100)
    plt.close(figure)
    print(f"Drew {path}.")
