"""Predictive coding: 30 NIF neurons learn the paper's linear dynamical system (Figure 3)."""

import matplotlib.pyplot as plt
import numpy as np
from _paper_coding import (
    INPUT_RMS,
    NEURONS,
    OFF_DIAGONAL,
    PERIOD,
    TEST_DT,
    TRIAL,
    Signals,
    arguments,
    coding_task,
    correlation,
    draw_matrices,
    draw_readout,
    error,
    run_in_brian2,
    save,
    starting_weights,
)
from brian2 import Hz, ms

from brian2_gradsyn import train
from brian2_gradsyn.losses import ParameterLoss

A = np.array([[-0.7, 0.36], [-2.3, -0.1]])
#: Weight decay. The cost of spikes alone favours a large readout, whose few large spikes raise the error.
DECAY = {"W": 15 * Hz, "W_f": 3 * Hz, "O": 200 * Hz}


def learn(rng, seed, steps):
    start = starting_weights(rng, input_size=0.2) | {"W": np.zeros((NEURONS, NEURONS))}
    paper, model, loss, batches = coding_task(A, start, lam=0.7)
    for name, strength in DECAY.items():
        loss += strength * ParameterLoss(*paper.variables[name])
    U, O, W, W_f = (tuple(paper.variables[name]) for name in ("U", "O", "W", "W_f"))
    train(
        model,
        loss,
        TRIAL * ms,
        batches,
        steps=steps,
        optimizer="block_adam",
        betas=(0.95, 0.95),
        step_size={U: 0.02, O: 0.003, W: 0.002, W_f: 0.002},
        scales={O: 1.0, W: 1.0, W_f: 1.0},
        # A wide zone has far less noise in its gradient. The paper's at the end prepares for hard spikes.
        zone_schedule=lambda done: np.interp(done, [0.8, 0.95], [5, 1]),
        clip_trials=2,
        seed=seed,
    )
    return paper.weights()


def main():
    args = arguments(__doc__)
    rng = np.random.default_rng(args.seed)
    weights = learn(rng, args.seed, 300 if args.quick else 1500)
    np.savez(args.out / "weights.npz", **weights, input_rms=INPUT_RMS)

    x, y = Signals(A, 100 if args.quick else PERIOD, TEST_DT).draw(rng, 4)
    (response,) = run_in_brian2([weights], x)
    U, O, W, W_f = (weights[name] for name in ("U", "O", "W", "W_f"))
    predicted = U @ A @ O * OFF_DIAGONAL
    print(f"In stock Brian2, on {len(x)} fresh signals at dt = {TEST_DT} ms:")
    print(f"  error: {error(response.output, y):.2%} of the target's power")
    print(f"  rate: {response.rate:.1f} Hz")
    print(f"  correlation of W with UAO: {correlation(W[OFF_DIAGONAL], predicted[OFF_DIAGONAL]):.3f}")
    print(f"  slope of W against UAO: {np.sum(W * predicted) / np.sum(predicted**2):.2f}")
    print(f"  correlation of W_f with -UO: {correlation(W_f[OFF_DIAGONAL], -(U @ O)[OFF_DIAGONAL]):.3f}")
    print(f"  correlation of U with O^T: {correlation(U, O.T):.3f}")

    figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), width_ratios=[2.2, 1, 1], layout="constrained")
    shown = slice(round(400 / TEST_DT))
    draw_readout(axes[0], response.output[0, shown], y[0, shown])
    axes[0].set_title("Output (solid) and target (dashed)", loc="left")
    axes[0].set_xlabel("time (ms)")
    draw_matrices(axes[1:], U, {"Trained $W$": W, "$UAO$": predicted})
    save(figure, args.out / "predictive_coding.png")


if __name__ == "__main__":
    main()
