"""The paper's auto-encoder: 30 NIF neurons learn to encode two signals with few spikes (Figure 2)."""

import matplotlib.pyplot as plt
import numpy as np
from _paper_coding import (
    INPUT_RMS,
    OFF_DIAGONAL,
    PERIOD,
    TAU,
    TEST_DT,
    TRIAL,
    Response,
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
from brian2 import ms
from scipy.signal import lfilter

from brian2_gradsyn import train

#: Factors on the signal, which the number of spikes follows: for Figure 2's network, and for a second one.
GAINS, LARGE_GAINS = [0.125, 0.25, 0.5, 1, 2, 4, 8], np.geomspace(2, 20, 5)


def learn(task, steps, seed, U_step, **settings):
    paper, model, loss, batches = task
    U, O, W_f = (tuple(paper.variables[name]) for name in ("U", "O", "W_f"))
    train(
        model,
        loss,
        TRIAL * ms,
        batches,
        steps=steps,
        optimizer="block_adam",
        betas=(0.9, 0.95),
        step_size={U: U_step, O: 0.01, W_f: 0.005},
        scales={O: 1.0, W_f: 1.0},
        seed=seed,
        **settings,
    )
    return paper.weights()


def main():
    args = arguments(__doc__)
    rng, A, steps = np.random.default_rng(args.seed), np.zeros((2, 2)), 100 if args.quick else 500
    weights = learn(coding_task(A, starting_weights(rng), lam=2.0), steps, args.seed, 0.001, clip_trials=2)
    np.savez(args.out / "weights.npz", **weights, input_rms=INPUT_RMS)
    x, y = Signals(A, 100 if args.quick else PERIOD, TEST_DT).draw(rng, 4)

    # At high rates Brian2's reset on the grid loses charge, so this one learns with the test's own spikes.
    task = coding_task(A, starting_weights(rng, input_size=0.02), lam=0.01, gains=(4, 40), dt=TEST_DT)
    large = learn(task, steps, args.seed, 0.01, direction="surrogate", clip_trials=None)
    np.savez(args.out / "weights_large.npz", **large, input_rms=INPUT_RMS)

    networks = [weights | {"W_f": 0 * weights["W_f"]}, *louder(weights, GAINS), *louder(large, LARGE_GAINS)]
    unbalanced, *responses = run_in_brian2(networks, x)
    trained = responses[GAINS.index(1)]
    U, O, W_f = (weights[name] for name in ("U", "O", "W_f"))
    print(f"In stock Brian2, on {len(x)} fresh signals at dt = {TEST_DT} ms:")
    print(f"  error: {error(trained.output, y):.2%} of the target's power")
    print(f"  rate: {trained.rate:.1f} Hz")
    print(f"  rate without W_f: {unbalanced.rate:.1f} Hz")
    print(f"  times fewer spikes with W_f: {unbalanced.rate / trained.rate:.2f}")
    print(f"  correlation of W_f with -UO: {correlation(W_f[OFF_DIAGONAL], -(U @ O)[OFF_DIAGONAL]):.3f}")
    print(f"  correlation of U with O^T: {correlation(U, O.T):.3f}")
    curves = {
        "Figure 2's network": (GAINS, responses[: len(GAINS)]),
        "trained on large signals": (LARGE_GAINS, responses[len(GAINS) :]),
        "Poisson": (LARGE_GAINS, [poisson(large["O"], gain * x, rng) for gain in LARGE_GAINS]),
    }
    save(draw_scaling(curves, y), args.out / "autoencoder_scaling.png")
    save(draw_figure_2(weights, x[0], y[0], trained, unbalanced), args.out / "autoencoder.png")


def draw_figure_2(weights, x, y, trained, unbalanced):
    figure, axes = plt.subplot_mosaic(
        "AAAE;BBBe;CCCF;DDDF", figsize=(9, 6), width_ratios=[1, 1, 1, 0.9], layout="constrained"
    )
    shown = slice(round(300 / TEST_DT))
    neuron = np.argsort(trained.counts[0])[len(weights["U"]) // 2]  # the one of median rate
    external, total = x[shown] @ weights["U"][neuron], trained.I[neuron, shown]
    t = np.arange(len(external)) * TEST_DT
    draw_readout(axes["A"], trained.output[0, shown], y[shown])
    axes["B"].plot(t, total - external, "C3", t, external, "C0", linewidth=0.7)
    axes["C"].plot(t, total, "C2", linewidth=0.7)
    axes["D"].plot(t, unbalanced.v[neuron, shown], "--", color="0.65", linewidth=0.5)
    axes["D"].plot(t, trained.v[neuron, shown], "k", linewidth=0.8)
    axes["D"].set(xlabel="time (ms)")
    axes["F"].plot(weights["U"], weights["O"].T, "o", markersize=3)
    axes["F"].set(xlabel="$U$ (1/ms)", ylabel="$O^T$")
    titles = {
        "A": "Output (solid) and target (dashed)",
        "B": "A neuron's external (blue) and recurrent (red) current, 1/ms",
        "C": "Their sum",
        "D": "Its voltage, with (solid) and without (dashed) $W_f$",
        "F": "Readout and input",
    }
    for letter, title in titles.items():
        axes[letter].set_title(f"{letter}  {title}", loc="left")
    for letter in "ABC":
        axes[letter].sharex(axes["D"])
        axes[letter].tick_params(labelbottom=False)
    axes["D"].set(xlim=(0, t[-1]))
    matrices = {"E  Trained $W_f$": weights["W_f"], "$-UO$": -weights["U"] @ weights["O"] * OFF_DIAGONAL}
    draw_matrices([axes["E"], axes["e"]], weights["U"], matrices)
    return figure


def louder(weights, gains):
    return [weights | {"U": gain * weights["U"]} for gain in gains]


def poisson(O, x, rng):
    """Independent Poisson neurons, at the rates for which the readout ``O`` is right on average."""
    expected = x @ np.linalg.pinv(O).T * TEST_DT
    counts = rng.poisson(np.abs(expected))
    output = lfilter([0, 1 / TAU], [1, TEST_DT / TAU - 1], (np.sign(expected) * counts) @ O.T, axis=1)
    return Response(output, counts.sum(axis=1))


def draw_scaling(curves, y):
    """The error against the number of spikes. ``curves`` holds gains, and the responses to them."""
    figure, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
    for name, (gains, responses) in curves.items():
        K = [response.counts.sum() / len(y) for response in responses]
        rms = [error(r.output, gain * y) ** 0.5 for gain, r in zip(gains, responses, strict=True)]
        slope = np.polyfit(np.log(np.maximum(K, 1)), np.log(rms), 1)[0]
        print(
            f"  slope of log RMS error against log K, {name}: {slope:.2f} (K from {K[0]:.0f} to {K[-1]:.0f})"
        )
        ax.loglog(K, rms, "o-", label=f"{name} (slope {slope:.2f})")
    K, rms = ax.lines[1].get_data()
    ax.loglog(K, rms[0] * K[0] / np.array(K), "k--", linewidth=0.8, label="$1/K$")
    ax.set(xlabel="spikes in a trial, K", ylabel="RMS error / RMS of the target")
    ax.legend(frameon=False, loc="lower left")
    return figure


if __name__ == "__main__":
    main()
