"""Delayed-memory XOR: 80 theta neurons remember two pulses, and answer at a go cue (the paper's Figure 4).

The loss sees only the answer and the activity. Plain numbers have time in ms.
"""

import argparse
from pathlib import Path

import brian2 as b2
import numpy as np
from _xor_task import TEST_DT, TEST_LENGTH, TIME_CONSTANTS, Trials, draw_figure_4, run_in_brian2
from brian2 import kHz, ms

from brian2_gradsyn import DifferentiableNetwork, Direction, IntegralLoss, paper_network, train
from brian2_gradsyn.paper import THETA

NEURONS, BATCH = 80, 18
#: Training starts on a coarse grid, and moves to that of the test when this share of its steps is done.
COARSE_DT, FINE_FROM = 0.5, 0.96
#: The last reach past the task's, whose extremes would otherwise be too rare to learn.
FIRST_DELAYS, LAST_DELAYS = np.array([[40, 50], [70, 220]])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the results")
    parser.add_argument("--quick", action="store_true", help="a short run, to see that it learns")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    if args.quick:
        b2.prefs.codegen.target = "numpy"  # Cython would compile for longer than this runs
    steps, tests = (400, 24) if args.quick else (3000, 1020)
    for_training, for_test = np.random.default_rng(args.seed).spawn(2)

    weights = learn(for_training, steps, args.seed) | {"v_start": for_training.uniform(0, 1, NEURONS)}
    np.savez(args.out / "weights.npz", **weights)

    first = Trials.draw(for_test, tests)
    second = first.sequels(for_test)
    t = np.arange(round(TEST_LENGTH / TEST_DT), dtype=np.float32) * TEST_DT
    x = first.stimulus(t) + second.stimulus(t)
    # One more copy gets no input, to show the background activity.
    output, spikes = run_in_brian2(weights, np.concatenate([x, 0 * x[:1]]))
    draw_figure_4((first, second), x, output, spikes).savefig(args.out / "delayed_xor.png", dpi=100)
    print(f"The weights and the picture are in {args.out}.")
    report(first, second, output[:-1], spikes)


def learn(rng, steps, seed):
    wanted = b2.TimedArray(np.zeros((1, 1)), dt=COARSE_DT * ms)
    paper = paper_network(
        THETA,
        W=rng.normal(0, 0.01, (NEURONS, NEURONS)),
        W_f=np.zeros((NEURONS, NEURONS)),
        U=rng.normal(0, 0.05, (NEURONS, 2)),
        O=rng.normal(0, 0.02, (1, NEURONS)),
        I_o=rng.normal(0.002, 0.004, NEURONS),
        tau=TIME_CONSTANTS["tau"],
        tau_f=TIME_CONSTANTS["tau_f"],
        noise=0.02,  # without it, the memory comes to rest on a few spikes
        dt=COARSE_DT * ms,
        namespace={"tau_v": TIME_CONSTANTS["tau_v"], "wanted": wanted, "lam": 0.1 / NEURONS},
    )
    model = DifferentiableNetwork(paper.network, paper.trainable(), dtype=np.float32)
    loss = IntegralLoss(paper.readout, "(o/kHz - wanted(t, i))**2/2")
    loss += IntegralLoss(paper.neurons, "lam*(s/kHz)**2/2")
    curriculum = Curriculum()

    def batches(rng):
        duration, x, y = curriculum.draw(rng)
        return duration * ms, {paper.stimulus: x, wanted: y, paper.neurons.v: rng.random((BATCH, NEURONS))}

    def refine_grid(history):
        if history.steps >= FINE_FROM * steps:
            paper.neurons.clock.dt = TEST_DT * ms

    W, W_f, U, O, I_o = (tuple(paper.variables[name]) for name in ("W", "W_f", "U", "O", "I_o"))
    train(
        model,
        loss,
        TEST_LENGTH * ms,
        batches,
        steps=steps,
        # A memory is a loop that does not fade, so a damped loop would hide it from the derivative.
        direction=Direction("surrogate", loop_gain=1),
        betas=(0.9, 0.99),
        scales={W + W_f + O: 1.0, U + I_o: 1 * kHz},
        step_size={W + W_f: 3e-4, O: 1e-2, U: 1e-3, I_o: 1e-4},
        schedule=lambda done: min(1, 1.5 * (1 - done) + 0.02),
        clip_trials=3,
        rollback=None,  # the loss swings with the delays
        callbacks=[curriculum.adapt, refine_grid],
        seed=seed,
    )
    print(f"Training ended with delays of {curriculum.delays[0]:.0f} to {curriculum.delays[1]:.0f} ms.")
    return paper.weights()


class Curriculum:
    """Delays that grow while the loss is low, and shrink while it is high."""

    def __init__(self):
        #: `error` is the recent loss, as a share of that of a silent network.
        self.level, self.error, self.silent_loss = 0.0, 1.0, None

    @property
    def delays(self):
        return FIRST_DELAYS + self.level * (LAST_DELAYS - FIRST_DELAYS)

    def draw(self, rng):
        """Return the duration, the input and the target of a batch. Each trial has two go cues."""
        first = Trials.draw(rng, BATCH, self.delays)
        second = first.sequels(rng, self.delays)
        duration = np.ceil(second.ends.max()) + 20
        t = np.arange(COARSE_DT / 2, duration, COARSE_DT, dtype=np.float32)
        y = first.target(t) + second.target(t)
        self.silent_loss = np.sum(y**2) / 2 * COARSE_DT * ms / BATCH
        return duration, first.stimulus(t) + second.stimulus(t), y[..., None]

    def adapt(self, history):
        self.error += 0.05 * (float(history.loss[-1] / self.silent_loss) - self.error)
        self.level = np.clip(self.level + 0.003 * ((self.error < 0.25) - (self.error > 0.4)), 0, 1)


def report(first, second, output, spikes):
    def rates(start):
        """Of each copy of the network, from then on."""
        copies = spikes.i[:][spikes.t >= start * ms] // NEURONS
        return 1000 * np.bincount(copies, minlength=len(output) + 1) / NEURONS / (TEST_LENGTH - start)

    *after, background = rates(TEST_LENGTH - 100)
    right, again = (trials.margins(output, TEST_DT) > 0 for trials in (first, second))
    print(f"In stock Brian2, with hard spikes at dt = {TEST_DT} ms, on {len(output)} fresh trials:")
    print(f"  rate: {rates(0)[:-1].mean():.1f} Hz")
    print(f"  in the last 100 ms: {np.mean(after):.1f} Hz, at most {max(after):.1f} Hz")
    print(f"  then, without any input: {background:.1f} Hz")
    print(f"  right at the second go cue: {again.mean():.2%}")
    print(f"  of those with no new pulse: {again[~second.signs.any(axis=1)].mean():.2%}")
    print(f"  accuracy: {right.mean():.2%}")


if __name__ == "__main__":
    main()
