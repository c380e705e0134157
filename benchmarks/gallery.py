"""Differentiate Brian2's own example scripts, unchanged.

Each script is stopped at its first run. The loss is the integral over 200 steps of the square of one state
variable of each group (the threshold's, if it has one). The trainables are those variables' starting values,
two constants of each one's equation, the synaptic weights, and a SpatialNeuron's Cm and Ri. It needs
../shared/gallery, and joblib for one script. It downloads Brian2's source package, whose scripts are executed
with your rights.
"""

import argparse
import csv
import json
import subprocess
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np

SHARED = Path(__file__).resolve().parents[2] / "shared" / "gallery"
VERSION, STEPS, TOLERANCE = "2.11.0", 200, 1e-3
# These two leave tau at 0 until they run.
NEEDS_TAU = ("standalone_multiplerun.py", "standalone_multiple_processes.py")


def download(folder):
    command = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "--no-binary", "brian2"]
    subprocess.run([*command, f"brian2=={VERSION}", "-d", folder], check=True)
    with tarfile.open(next(Path(folder).glob("*.tar.gz"))) as archive:
        archive.extractall(folder, filter="data")
    return next(Path(folder).glob("*/examples"))


def choose(captured):
    """The state variables for the loss, and all that could be trained."""
    import brian2 as b2
    from brian2.utils.stringtools import get_identifiers

    objects = [obj for obj in captured.network.sorted_objects if obj.active]
    groups = [obj for obj in objects if isinstance(obj, b2.NeuronGroup | b2.Synapses) and len(obj)]
    states = []
    for group in groups:
        spatial = isinstance(group, b2.SpatialNeuron)
        names = ["v"] if spatial else sorted(group.equations.diff_eq_names)
        tested = get_identifiers(group.events.get("spike") or "")
        states += [(group, name) for name in sorted(names, key=lambda name: name not in tested)[:1]]
    trainable = [getattr(group, name) for group, name in states]
    for group, name in states:
        spatial = isinstance(group, b2.SpatialNeuron)
        trainable += [group.Cm, group.Ri] if spatial else []
        rates = dict(group.equations.get_substituted_expressions(include_subexpressions=spatial))
        rate = rates["Im" if spatial else name]
        names = {**captured.namespace, **group.namespace}
        free = sorted(rate.identifiers - set(group.variables) - set(vars(b2.units)) - {"pi", "e", "inf"})
        constants = [n for n in free if isinstance(names.get(n), int | float | b2.Quantity)]
        trainable += [n for n in constants[:2] if not any(isinstance(t, str) and t == n for t in trainable)]
    weighted = [g for g in groups if "w" in g.equations.parameter_names and isinstance(g, b2.Synapses)]
    return states, trainable + [group.w for group in weighted]


def gradient_error(captured, states, trainable, duration):
    """The largest relative error over the trainables, each at its best step size."""
    import brian2 as b2

    from brian2_gradsyn import DifferentiableNetwork, IntegralLoss

    model = DifferentiableNetwork(captured.network, trainable, namespace=captured.namespace, threads=1)
    terms = []
    for group, name in states:
        term = IntegralLoss(group, f"{name}**2")
        terms.append(term / b2.Quantity(1, dim=group.variables[name].dim ** 2))
    loss = sum(terms)
    if not any(np.any(g) for g in model.gradient(loss, duration, seed=0)[1].values()):
        # The network rests at 0, where a square is flat.
        loss = sum(IntegralLoss(g, n) / b2.Quantity(1, dim=g.variables[n].dim) for g, n in states)
    value, gradient = model.gradient(loss, duration, seed=0)
    assert any(np.any(g) for g in gradient.values()), "the gradient is 0"
    rng = np.random.default_rng(0)

    def moved(parameter, values):
        parameter.set(values)
        return float(model.loss(loss, duration, seed=0)), parameter.get()

    def error(parameter):
        start, slopes = parameter.get(), np.asarray(gradient[parameter])
        # Values of 0 have no scale, so take the one at which they would matter to the loss.
        scale = np.abs(start).mean() or min(abs(float(value)) / (np.abs(slopes).sum() or np.inf), 1)
        direction = (scale or 1e-3) * rng.uniform(0.5, 1.5, start.shape) * rng.choice([-1, 1], start.shape)
        best = np.inf
        for step in (1e-6, 1e-8, 1e-4, 1e-10, 1e-12, 1e-14):
            try:
                sides = [moved(parameter, start + sign * step * direction) for sign in (1, -1)]
            except FloatingPointError:
                continue  # The step has left the model's domain, say with a negative concentration.
            finally:
                parameter.set(start)
            # The change that was stored counts, since a variable may have single precision.
            difference, change = ((up - down) / (2 * step) for up, down in zip(*sides, strict=True))
            if not change.any():
                continue
            slope = np.sum(slopes * change)
            # A slope below this floor is lost in the rounding of the loss.
            best = min(best, abs(difference - slope) / max(abs(slope), 1e-7 * abs(float(value)), 1e-300))
            if best < TOLERANCE / 10:
                break
        return best

    return max((error(parameter), parameter.name) for parameter in model.parameters)


def trace_error(captured, states, duration):
    """The largest deviation from stock Brian2, or None if the network is noisy."""
    import brian2 as b2

    from brian2_gradsyn import DifferentiableNetwork
    from brian2_gradsyn._compiler.ir.expr import is_random

    network = captured.network
    traces = [b2.StateMonitor(group, name, record=np.arange(min(len(group), 200))) for group, name in states]
    spikes = [b2.SpikeMonitor(group) for group, _ in states if "spike" in group.events and len(group.events)]
    network.add(traces, spikes)
    model = DifferentiableNetwork(network, namespace=captured.namespace, threads=1)
    operations = model._engine.step.plan.description.operations
    if is_random(*(expression for operation in operations for expression in operation.expressions())):
        return None
    ours, pairs = model.run(duration, spikes="brian2"), list(zip(traces, states, strict=True))
    network.run(duration, namespace=captured.namespace)
    for monitor in spikes:
        assert np.array_equal(ours[monitor].i, monitor.i[:]), "the spikes differ"
        assert np.allclose(ours[monitor].t_, monitor.t_[:], rtol=1e-12, atol=0), "the spike times differ"
    both = [(getattr(ours[m], f"{n}_")[0], getattr(m, f"{n}_")) for m, (_, n) in pairs]
    return max(float(np.abs(a - b).max() / (np.abs(b).max() or 1)) for a, b in both)


def examine(script):
    sys.path.insert(0, str(SHARED))
    import brian2 as b2
    from capture import capture

    from brian2_gradsyn import UnsupportedModelError

    b2.BrianLogger.log_level_error()
    captured = capture(script)
    if script.name in NEEDS_TAU:
        next(obj for obj in captured.network.objects if "tau" in getattr(obj, "variables", ())).tau = (
            10 * b2.ms
        )
    states, trainable = choose(captured)
    duration = STEPS * min(group.clock.dt for group, _ in states)
    try:
        with warnings.catch_warnings(record=True) as caught:
            error, worst = gradient_error(captured, states, trainable, duration)
    except UnsupportedModelError as refusal:
        return {"outcome": "refused", "detail": str(refusal)}
    deviation = trace_error(captured, states, duration)
    passed = error <= TOLERANCE and (deviation is None or deviation < 1e-6)
    detail = f"gradient {error:.0e} ({worst}), " + (
        "noisy" if deviation is None else f"traces {deviation:.0e}"
    )
    warned = any(w.category.__name__ == "GradientWarning" for w in caught)
    return {"outcome": "passed" if passed else "failed", "detail": detail + ", warns" * warned}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", type=Path, help="Brian2's examples folder, if you have it already")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of script names")
    parser.add_argument("--one", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        return print("\n" + json.dumps(examine(arguments.one)))
    if not SHARED.is_dir():
        sys.exit(f"This benchmark needs the list of scripts and capture.py in {SHARED}.")
    with (SHARED / "scripts.tsv").open() as table:
        names = [row["script"] for row in csv.DictReader(table, delimiter="\t")]
    outcomes = []
    with tempfile.TemporaryDirectory() as folder:
        examples = arguments.examples or download(folder)
        scripts = {path: path.read_bytes() for path in sorted(examples.rglob("*.py"))}
        spatial = [path for path, text in scripts.items() if b"SpatialNeuron(" in text and b"run(" in text]
        names += [str(path.relative_to(examples)) for path in spatial]
        for name in (name for name in names if any(part in name for part in arguments.only)):
            # A process for each, since the scripts change Brian2's global settings.
            run = subprocess.run(
                [sys.executable, __file__, "--one", examples / name], capture_output=True, text=True
            )
            crash = {"outcome": "crashed", "detail": " ".join(run.stderr.strip().splitlines()[-1:])}
            found = crash if run.returncode else json.loads(run.stdout.splitlines()[-1])
            outcomes.append(found["outcome"])
            print(f"{found['outcome']:8}{name}: {found['detail']}", flush=True)
    print(", ".join(f"{outcomes.count(kind)} {kind}" for kind in ("passed", "refused", "failed", "crashed")))


if __name__ == "__main__":
    main()
