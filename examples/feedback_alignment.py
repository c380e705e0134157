"""Feedback alignment beside the exact gradient: the error returns through fixed random weights.

Thirty NIF neurons without recurrent connections learn the auto-encoder's target. Their input weights ``U``
learn from an error that comes back through the readout ``O``, or through a random matrix ``B`` in its place.
"""

import matplotlib.pyplot as plt
import numpy as np
from _paper_coding import (
    NEURONS,
    PERIOD,
    TEST_DT,
    TRIAL,
    Signals,
    arguments,
    coding_task,
    correlation,
    error,
    run_in_brian2,
    save,
)
from brian2 import ms

from brian2_gradsyn import train

A = np.zeros((2, 2))


def learn(rule, seed, steps):
    """Return the weights, the history, and the correlation of ``O`` with ``B`` at each step."""
    rng = np.random.default_rng(seed)
    U, O, B = rng.normal(0, 0.01, (NEURONS, 2)), *rng.normal(0, 0.5, (2, 2, NEURONS))
    # Without the cost of spikes, whose gradient would reach U by a path of its own.
    paper, model, loss, batches = coding_task(A, {"U": U, "O": O}, lam=0.0)
    readout, inputs, alignment = paper.synapses["O"], tuple(paper.variables["U"]), []
    history = train(
        model,
        loss,
        TRIAL * ms,
        batches,
        steps=steps,
        step_size={inputs: 0 if rule == "readout alone" else 0.02},
        feedback={readout.w: B[readout.j[:], readout.i[:]]} if rule == "random feedback" else None,
        callbacks=[lambda _: alignment.append(correlation(paper.weights()["O"], B))],
        seed=seed,
    )
    return paper.weights(), history, alignment


def main():
    args = arguments(__doc__)
    rules = ["exact gradient", "random feedback", "readout alone"]
    runs = [learn(rule, args.seed, 250) for rule in rules]
    x, y = Signals(A, 100 if args.quick else PERIOD, TEST_DT).draw(np.random.default_rng(args.seed + 1), 4)
    responses = run_in_brian2([weights for weights, _, _ in runs], x)

    print(f"In stock Brian2, on {len(x)} fresh signals at dt = {TEST_DT} ms:")
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    for rule, (_, history, alignment), response in zip(rules, runs, responses, strict=True):
        print(f"  {rule}: error {error(response.output, y):.2%}, correlation of O with B {alignment[-1]:.2f}")
        left.semilogy(history.loss / history.loss[0], linewidth=0.8, label=rule)
        right.plot(alignment)
    left.set(xlabel="step", ylabel="loss / first loss")
    right.set(xlabel="step", ylabel="correlation of $O$ with $B$")
    left.legend(frameon=False)
    save(figure, args.out / "feedback_alignment.png")


if __name__ == "__main__":
    main()
