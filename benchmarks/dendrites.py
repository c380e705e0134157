"""The cost of a gradient on a branched cell with active channels, beside Jaxley's and Brian2's forward run.

The gradient is by three conductances in each compartment. All sides use one core and double precision.
Brian2's time is that of its simulation loop, by its own clock, and the others' is the processor time of the
whole call. Compiling is left out, and each side's best of several turns counts.
"""

import argparse
import functools
import importlib.util
import os
import sys
import tempfile
import time

import measuring

os.environ.update(measuring.ONE_THREAD)

import brian2 as b2
import numpy as np
from brian2 import cm, ms, msiemens, mV, nA, siemens, um

from brian2_gradsyn import DifferentiableNetwork, IntegralLoss, train
from brian2_gradsyn.losses import TraceLoss

MODEL = """Im = gl*(-65*mV - v) + gna*m**3*h*(50*mV - v) + gk*n**4*(-90*mV - v) : amp/meter**2
    dm/dt = (1.28/exprel((-50*mV - v)/(4*mV))*(1 - m) - 1.4/exprel((v + 23*mV)/(5*mV))*m)/ms : 1
    dh/dt = (0.128*exp((-46*mV - v)/(18*mV))*(1 - h) - 4/(1 + exp((-23*mV - v)/(5*mV)))*h)/ms : 1
    dn/dt = (0.16/exprel((-48*mV - v)/(5*mV))*(1 - n) - 0.5*exp((-53*mV - v)/(40*mV))*n)/ms : 1
    I : amp (point current)
    gl : siemens/meter**2 (constant)
    gna : siemens/meter**2 (constant)
    gk : siemens/meter**2 (constant)"""
DURATION, TURNS = 100 * ms, 10


def dendrite(levels):
    section = b2.Cylinder(diameter=0.6 * 1.3**levels * um, length=80 * um, n=6)
    if levels > 1:
        section.L, section.R = dendrite(levels - 1), dendrite(levels - 1)
    return section


def make_cell(levels):
    tree = b2.Soma(20 * um)
    tree.dendrite = dendrite(levels)
    cell = b2.SpatialNeuron(tree, MODEL, method="exponential_euler", dt=0.025 * ms)
    cell.v, cell.h, cell.I[0] = -65 * mV, 1, 0.5 * nA
    cell.gl, cell.gna, cell.gk = (x * msiemens / cm**2 for x in (0.1, 100, 30))
    return cell


def recover(cell):
    """Find each compartment's potassium conductance from all voltages, with `train` at its defaults."""
    start = cell.gk[:].copy()
    cell.gk = truth = start * np.random.default_rng(0).uniform(0.7, 1.3, len(cell))
    trace = b2.StateMonitor(cell, "v", record=True)
    model = DifferentiableNetwork(b2.Network(cell, trace), [cell.gk], threads=1)
    loss = TraceLoss(cell, "v", model.run(10 * ms)[trace].v[0])
    cell.gk = start
    train(model, loss, 10 * ms, progress=False, seed=0)
    for name, values in (("before", start), ("after", cell.gk[:])):
        errors = np.abs(values / truth - 1)
        print(f"Error {name}: median {np.median(errors):.1%}, largest {errors.max():.1%}")


def best_times(*calls):
    times = np.zeros((TURNS, len(calls)))
    for turn, k in np.ndindex(times.shape):
        start = time.process_time()
        calls[k]()
        times[turn, k] = time.process_time() - start
    return times.min(axis=0)


def beside_jaxley(cell, gradient):
    import dendrites_peer

    side = dendrites_peer.jaxley(cell, DURATION)
    side.prepare()
    (value, found), (their_value, their_found) = gradient(), side.gradient()
    by_leak = np.asarray(found[cell.gl] * siemens / cm**2)
    errors = (
        abs(their_value / float(value) - 1),
        np.linalg.norm(their_found - by_leak) / np.linalg.norm(by_leak),
    )
    print("Jaxley's loss differs by {:.0e}, and its gradient by {:.0e}.".format(*errors))
    if not (errors[0] < 1e-4 and errors[1] < 1e-2):
        sys.exit("Jaxley DISAGREES with us.")
    ours, theirs = best_times(gradient, side.gradient)
    print(f"Its gradient takes {theirs:.3f} s, and ours {ours:.3f} s. The ratio is {ours / theirs:.2f}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, default=6, help="of the binary tree")
    parser.add_argument("--recover", action="store_true", help="recover conductances instead")
    arguments = parser.parse_args()
    measuring.pin(max(measuring.cores(), default=None))
    b2.prefs.codegen.target = "numpy"
    cell = make_cell(levels := arguments.levels)
    if arguments.recover:
        return recover(cell)
    model = DifferentiableNetwork(b2.Network(cell), [cell.gl, cell.gna, cell.gk], threads=1)
    gradient, theirs = functools.partial(model.gradient, IntegralLoss(cell, "v**2"), DURATION), []
    if importlib.util.find_spec("jaxley"):
        beside_jaxley(cell, gradient)
    else:
        print("Jaxley is left out, since it is not installed.")
    (ours,) = best_times(gradient)
    print(f"{len(cell)} compartments: the gradient takes {ours:.3f} s", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        b2.prefs.devices.cpp_standalone.extra_make_args_unix = []
        b2.set_device("cpp_standalone", directory=folder, with_output=False)
        b2.Network(make_cell(levels)).run(DURATION)
        for _ in range(TURNS):
            b2.device.run(with_output=False)
            theirs.append(b2.device._last_run_time)
    print(f"Brian2's forward run takes {min(theirs):.3f} s. The ratio is {ours / min(theirs):.2f}.")


if __name__ == "__main__":
    main()
