"""Fit real cells with `fit`, and give CMA-ES and brian2modelfitting the same processor time.

All are scored on held-out sweeps with hard spikes. Start 0 is the textbook's values, and the others are drawn
between the bounds. docs/fitting.md says where the recordings come from.
"""

import argparse
import itertools
import json
import subprocess
import tempfile
import time
from pathlib import Path

import cma
import fitting_cells as cells
import numpy as np
from brian2 import Network, SpikeMonitor, amp, mV, volt

from brian2_gradsyn import DifferentiableNetwork
from brian2_gradsyn.fitting import coincidence_factor, detect_spikes, fit, md_star
from brian2_gradsyn.fitting._free import WIDTH, Free
from brian2_gradsyn.fitting._space import Space

METHODS = ("fit", "cma", "cma_lanes", "brian2modelfitting")


class Task:
    """One model on one cell."""

    def __init__(self, name, training, held_out):
        self.name, self.neuron, self.training, self.held_out = name, cells.NEURONS[name], training, held_out
        self.current, parameters = cells.current(training.i[0]), self.neuron.parameters
        names = {name: values[0] for name, values in parameters.items()} | {"I": self.current}
        self.group = self.neuron.group(training.v[:, 0].mean(), names)
        self.model = DifferentiableNetwork(Network(self.group), list(parameters), threads=1, namespace={})
        self.bounds = {name: (values[1], values[2]) for name, values in parameters.items()}
        self.textbook, self.lower, self.upper = np.array([np.asarray(x) for x in parameters.values()]).T
        self.positive = self.lower > 0

    def from_cube(self, u):
        with np.errstate(all="ignore"):
            logarithmic = self.lower * (self.upper / self.lower) ** u
        return np.where(self.positive, logarithmic, self.lower + u * (self.upper - self.lower))

    def to_cube(self, values):
        with np.errstate(all="ignore"):
            logarithmic = np.log(values / self.lower) / np.log(self.upper / self.lower)
        return np.where(self.positive, logarithmic, (values - self.lower) / (self.upper - self.lower))

    def start(self, seed):
        return self.from_cube(np.random.default_rng(seed).random(len(self.lower))) if seed else self.textbook

    def write(self, values):
        for parameter, value in zip(self.model.parameters, values, strict=True):
            parameter.set(value)

    def fit(self, seed):
        self.write(self.start(seed))
        v, i = self.training
        self.result = fit(
            self.model,
            self.group,
            "v",
            v * volt,
            inputs={self.current: i * amp},
            bounds=self.bounds,
            seed=seed,
        )

    def evolve(self, seed, seconds, costs, **settings):
        """The best that the package `cma` finds in the time. It starts again whenever it has converged."""
        end, best, lowest = time.process_time() + seconds, self.start(seed), np.inf
        settings |= {"bounds": [0, 1], "verbose": -9}
        for attempt in itertools.count():
            strategy = cma.CMAEvolutionStrategy(
                self.to_cube(self.start(seed)), 0.25, settings | {"seed": 1 + seed + 100 * attempt}
            )
            while not strategy.stop():
                if time.process_time() > end:
                    return self.write(best)
                values = self.from_cube(np.array(asked := strategy.ask()))
                with np.errstate(all="ignore"):
                    found = np.nan_to_num(costs(values), nan=1e3, posinf=1e3)
                strategy.tell(asked, found.tolist())
                if found.min() < lowest:
                    best, lowest = values[found.argmin()], found.min()

    def cma(self, seed, seconds):
        """One run of this package's hard spikes for each candidate, and the scores weighed as `fit` does."""
        target = self.result._target

        def cost(values):
            self.write(values)
            scores = target.score(target.respond())
            timing = 1 - np.nan_to_num(scores.coincidence)
            return timing + 3 * np.log1p(scores.count_error) + 0.5 * np.log(scores.trace_error / mV)

        self.evolve(seed, seconds, lambda rows: np.array([cost(values) for values in rows]))

    def cma_lanes(self, seed, seconds):
        """With the cost of `fit`'s last stage, and its 32 runs side by side, but with no guidance."""
        space = Space(self.model.parameters, self.bounds, None)
        space.values = lambda values: values
        self.evolve(seed, seconds, Free(self.result._target, space, np.float32), popsize=WIDTH)

    def peer(self, python, seconds):
        """The values that brian2modelfitting finds with each seed in its time."""
        v, i = self.training
        spikes = [np.asarray(detect_spikes(row * volt, dt=cells.DT)).tolist() for row in v]
        job = {
            "neuron": self.name,
            "rest": v[:, 0].mean(),
            "current": i.tolist(),
            "spikes": spikes,
            "seconds": seconds,
        }
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "job.json")).write_text(json.dumps(job))
            subprocess.run(
                [python, Path(__file__).with_name("fitting_peer.py").resolve(), path], check=True, cwd=folder
            )
            return json.loads(path.read_text())

    def scores(self, repeats):
        v, i = self.held_out
        scores = self.result.score(v * volt, inputs={self.current: i * amp})
        found = {
            # A model that fires too fast to have a coincidence factor is the worst.
            "gamma": np.nan_to_num(scores.coincidence, nan=-np.inf),
            "count": scores.count_error,
            "mV": float(scores.trace_error / mV),
        }
        if repeats:
            monitor = SpikeMonitor(self.group)
            model = DifferentiableNetwork(Network(self.group, monitor), namespace={})
            run = model.run(v.shape[1] * cells.DT, {self.current: i[:1] * amp}, spikes="brian2")
            found["Md*"] = md_star([run[monitor].t], repeats)
        return found


def compare(title, task, options, repeats):
    rows, seconds = {method: [] for method in options.methods}, []

    def note(method, seed):
        rows[method].append(scores := task.scores(repeats))
        print(f"  {title}, start {seed}, {seconds[seed]:.1f} s, {method}: {text(scores)}", flush=True)

    for seed in range(options.starts):
        began = time.process_time()
        task.fit(seed)
        seconds.append(time.process_time() - began)
        note("fit", seed)
        for method in ("cma", "cma_lanes"):
            if method in rows:
                getattr(task, method)(seed, seconds[seed])
                note(method, seed)
    if "brian2modelfitting" in rows:
        for seed, values in enumerate(task.peer(options.peer_python, seconds[: options.peer_seeds])):
            task.write(values)
            note("brian2modelfitting", seed)
    for method, found in rows.items():
        medians = {name: np.median([scores[name] for scores in found]) for name in found[0]}
        print(
            f"{title}, median of {len(found)}, {np.median(seconds):.1f} s, {method}: {text(medians)}",
            flush=True,
        )


def text(scores):
    return ", ".join(f"{name} {value:.3f}" for name, value in scores.items())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", type=Path, help="the folder data/gif_test of GIFFittingToolbox")
    parser.add_argument(
        "--steps", type=Path, nargs="*", default=[], help="ABF or .npz files of current steps"
    )
    parser.add_argument("--neurons", nargs="*", choices=cells.NEURONS, default=list(cells.NEURONS))
    parser.add_argument("--against", nargs="*", choices=METHODS[1:], default=METHODS[1:3])
    parser.add_argument("--starts", type=int, default=5)
    parser.add_argument("--peer-python", default="python", help="an interpreter that has brian2modelfitting")
    parser.add_argument("--peer-seeds", type=int, default=5)
    options = parser.parse_args()
    options.methods = ["fit", *options.against]
    if options.noise:
        training, held_out = cells.noise(options.noise)
        repeats, duration = detect_spikes(held_out.v * volt, dt=cells.DT), held_out.v.shape[1] * cells.DT
        own = np.mean([coincidence_factor(a, b, duration) for a, b in itertools.permutations(repeats, 2)])
        print(f"The cell's repeats have gamma {own:.3f}")
        for name in [name for name in ("adex", "lif") if name in options.neurons]:
            compare(f"noise, {name}", Task(name, training, held_out), options, repeats)
    for path, name in itertools.product(options.steps, ("adex", "hodgkin_huxley")):
        if name in options.neurons:
            compare(f"{path.stem}, {name}", Task(name, *cells.steps(path)), options, None)


if __name__ == "__main__":
    main()
