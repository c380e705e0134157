"""What a step of `train`, or a call of `model.gradient`, costs beside the generated code.

Times are processor time on one thread, without the first steps, in which kernels are built.
"""

import argparse
import contextlib
import os
import time

from measuring import ONE_THREAD

os.environ.update(ONE_THREAD)

import brian2 as b2
import numpy as np
from brian2 import ms
from tasks import manifolds
from workloads import classifier

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss, train
from brian2_gradsyn._compiler.codegen.device import Project

#: `train` looks at the derivative's growth in every twentieth step, so a round holds one such look.
ROUND = 20


class Clock:
    """Notes the time of the process, and that within generated code, whenever it is called."""

    def __init__(self):
        self.marks, self.inside = [], 0.0

    def __call__(self, history=None):
        self.marks.append((time.process_time(), self.inside))

    @contextlib.contextmanager
    def watching(self):
        load = Project.load

        def watched(project):
            library = load(project)
            run = library.handle["gradsyn_run"]

            def timed(*arguments):
                run.argtypes = timed.argtypes
                start = time.thread_time()
                run(*arguments)
                self.inside += time.thread_time() - start

            library.handle.gradsyn_run = timed
            return library

        Project.load = watched
        try:
            yield self
        finally:
            Project.load = load

    def per_step(self):
        """The seconds in all and outside generated code, as medians over the rounds but the first."""
        whole, inside = np.diff(self.marks[ROUND - 1 :: ROUND], axis=0).T / ROUND
        return np.median(whole), np.median(whole - inside)


def readme(steps, clock):
    b2.seed(0)
    equations = "dv/dt = (I - v)/(50*ms) : 1\nI : 1"
    neurons = b2.NeuronGroup(50, equations, threshold="v > 1", reset="v = 0", method="exact")
    readout = b2.NeuronGroup(1, "dy/dt = -y/(20*ms) : 1", method="exact")
    synapses = b2.Synapses(neurons, readout, "w : 1", on_pre="y += w")
    synapses.connect()
    neurons.I, synapses.w = "1 + 2*rand()", "0.1*randn()"
    model = DifferentiableNetwork(b2.Network(neurons, readout, synapses), [synapses.w, neurons.I], threads=1)
    loss = IntegralLoss(readout, "(y - t/(100*ms))**2")
    train(model, loss, 100 * ms, steps=steps, seed=0, callbacks=[clock], progress=False)


def on_manifolds(design):
    def run(steps, clock):
        times, labels = manifolds.make_data(0)
        settings = {"steps": steps, "callbacks": [clock], "progress": False}
        manifolds.with_gradsyn(manifolds.DESIGNS[design], times, labels, 0, **settings)

    return run


def gradient(steps, clock):
    side = classifier.ours(**classifier.CASES[0].sizes)
    side.prepare()
    for _ in range(steps):
        side.gradient()
        clock()


#: Each case, and its number of rounds.
CASES = {
    "readme": (readme, 20),
    "plain": (on_manifolds("plain"), 10),
    "recurrent": (on_manifolds("recurrent"), 10),
    "gradient": (gradient, 3),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    b2.prefs.codegen.target = "numpy"
    for name in parser.parse_args().only:
        case, rounds = CASES[name]
        with Clock().watching() as clock:
            case((1 + rounds) * ROUND, clock)
        whole, outside = clock.per_step()
        print(
            f"{name}: {1e3 * whole:.2f} ms, of which {1e3 * outside:.2f} ms outside ({outside / whole:.0%})"
        )


if __name__ == "__main__":
    main()
