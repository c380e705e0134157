"""The examples that fit a recording or train a small circuit, in their quick forms."""

import re
import subprocess
import sys
from pathlib import Path

import brian2 as b2
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    ("name", "largest"),
    [
        ("lif_network", 30),
        ("hodgkin_huxley_circuit", 2),
    ],
)
def test_the_example_learns_and_draws_its_picture(tmp_path, name, largest):
    command = [sys.executable, EXAMPLES / f"{name}.py", "--quick", "--seed", "1", "--out", tmp_path / "new"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(re.search(r": ([\d.]+)(%| ms)$", done.stdout.strip())[1]) < largest, done.stdout
    assert (tmp_path / "new" / f"{name}.png").stat().st_size > 10_000


@pytest.mark.extras
def test_a_cell_is_fitted_from_a_file(tmp_path):
    import neo
    import quantities as pq

    # Another model than the example's: leaky, with an adapting threshold and a pasted action potential.
    steps = b2.TimedArray([0, 1, 1, 1, 1, 0], dt=50 * b2.ms)
    equations = """
    dv/dt = (-65*mV - v + I*100*Mohm)/(15*ms) : volt (unless refractory)
    dtheta/dt = -theta/(50*ms) : volt
    I = steps(t)*(i*70 - 70)*pA : amp
    shown = v + 80*mV*clip(1 - abs((t - lastspike)/ms - 0.5)*2, 0, 1) : volt
    """
    spiking = {
        "threshold": "v > -52*mV + theta",
        "reset": "v = -58*mV; theta += 3*mV",
        "refractory": 2 * b2.ms,
    }
    cells = b2.NeuronGroup(7, equations, "euler", namespace={"steps": steps}, **spiking)
    cells.v = -65 * b2.mV
    monitor = b2.StateMonitor(cells, ["shown", "I"], True)
    b2.Network(cells, monitor).run(300 * b2.ms, namespace={})
    block = neo.Block()
    for traces in zip(monitor.shown_, monitor.I_, strict=True):
        block.segments.append(segment := neo.Segment())
        for values, units in zip(traces, "VA", strict=True):
            segment.analogsignals.append(neo.AnalogSignal(values, units, sampling_period=0.1 * pq.ms))
    neo.io.NeoMatlabIO(str(tmp_path / "cell.mat")).write_block(block)

    command = [sys.executable, EXAMPLES / "fit_cell.py", "cell.mat", "--quick", "--out", "new"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    found, recorded = map(int, re.search(r"has (\d+) spikes, where the cell had (\d+)", done.stdout).groups())
    assert recorded > 8 and abs(found - recorded) <= 1, done.stdout
    assert float(re.search(r"Held out: error between spikes ([\d.]+) mV", done.stdout)[1]) < 3, done.stdout
    assert (tmp_path / "new" / "fit_cell.png").stat().st_size > 10_000
