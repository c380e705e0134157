"""Print the tables of docs/method.md, and draw its picture into the file that is given."""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
from brian2 import BrianLogger
from continuous_cases import CASES, CHAIN, DURATION, Comparison

from brian2_gradsyn.errors import GradientWarning

#: Twelve values of dt within 10% above each of 0.1, 0.01 and 0.001 ms.
STEPS = np.array([[int(n * (1 - k / 131)) - k % 2 for k in range(12)] for n in (420, 4200, 42000)])
DRAWN = ["refractory_period", "squared_voltage", "spike_caused_by_jump", "squared_trace"]


def print_row(name, errors):
    """The root mean square over the last axis, in per cent."""
    figures = 100 * np.sqrt(np.mean(np.square(errors), axis=-1)).ravel()
    print("", name, *(f"{float(f'{x:.2g}'):g}" for x in figures), "", sep=" | ", flush=True)


def main(picture):
    BrianLogger.suppress_name("unused_brian_object")
    warnings.simplefilter("ignore", GradientWarning)
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    for name, case in (CASES | {"chain_of_jumps": CHAIN}).items():
        comparison = Comparison(case)
        errors = [comparison.errors(width, STEPS.ravel()).max(axis=1) for width in (0, case.width)]
        print_row(name, np.reshape(errors, (2, *STEPS.shape)))
        for ax, width in zip(axes, (0, case.width), strict=True) if name in DRAWN else ():
            steps = np.geomspace(420, 42000, 50).astype(int)
            ax.loglog(
                DURATION / steps,
                comparison.errors(width, steps).max(axis=1),
                ".",
                label=name.replace("_", " "),
            )
            ax.set(title=f"Δ = {width}", xlabel="dt (ms)")
    # This case's voltage rises by 0.08 per ms at the threshold.
    comparison = Comparison(CASES["squared_trace"])
    for crossing in (0, 0.3, 1, 2, 3, 10):
        errors = [
            comparison.errors(crossing * 0.08 * DURATION / row[6], row).max(axis=1) for row in STEPS[:2]
        ]
        print_row(f"zone crossed in {crossing} steps", errors)
    axes[0].set_ylabel("relative error of the gradient")
    axes[1].legend(frameon=False)
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
