"""The delayed-memory XOR example: its task, its low-rank network, and a quick run."""

import re
import subprocess
import sys
from pathlib import Path

import brian2 as b2
import numpy as np
import pytest
from brian2 import kHz, ms

from brian2_gradsyn import DifferentiableNetwork, paper_network
from brian2_gradsyn.paper import THETA

EXAMPLES = Path(__file__).parents[2] / "examples"
sys.path.insert(0, str(EXAMPLES))
try:
    from _xor_network import LowRankNetwork
    from _xor_task import Trials, run_in_brian2
finally:
    sys.path.remove(str(EXAMPLES))

T = np.arange(6000) * 0.1


def sine_squared(start, length):
    return np.where((start < T) & (start + length > T), np.sin(np.pi * (T - start) / length) ** 2, 0)


def test_the_starts_fill_their_ranges():
    trials = Trials.draw(np.random.default_rng(0), 3000)
    gaps = np.diff(trials.starts, prepend=0)
    for gap, (low, high) in zip(gaps.T, [(20, 70), (100, 200), (100, 200)], strict=True):
        assert low <= gap.min() and gap.max() <= high
        np.testing.assert_allclose(
            np.quantile(gap, [0, 0.25, 0.5, 0.75, 1]), np.linspace(low, high, 5), atol=3
        )
    assert np.abs(np.corrcoef(gaps.T) - np.eye(3)).max() < 0.06


def test_each_kind_has_its_pulses_and_its_answer():
    trials = Trials.draw(np.random.default_rng(1), 6)
    answers = {(1, 1): -1, (-1, -1): -1, (1, -1): 1, (-1, 1): 1, (1, 0): 0, (-1, 0): 0}
    assert dict(zip(map(tuple, trials.signs), trials.answers, strict=True)) == answers
    for (a, b), (first, second, go), x, shape in zip(
        *trials, trials.stimulus(T), trials.answer_bump(T), strict=True
    ):
        np.testing.assert_allclose(
            x[:, 0], a * sine_squared(first, 50) + b * sine_squared(second, 50), atol=1e-12
        )
        np.testing.assert_allclose(x[:, 1], sine_squared(go, 50), atol=1e-12)
        np.testing.assert_allclose(shape, sine_squared(go + 10, 100), atol=1e-12)


@pytest.mark.parametrize(
    ("height", "answer"), [(-2, -1), (-0.51, -1), (-0.49, 0), (0.49, 0), (0.51, 1), (2, 1)]
)
def test_the_projection_is_rounded_at_one_half(height, answer):
    trials = Trials.draw(np.random.default_rng(2), 6)
    output = np.array([height * sine_squared(go + 10, 100) + 9 * (go > T) for go in trials.starts[:, 2]])
    np.testing.assert_array_equal(trials.margins(output, 0.1) > 0, trials.answers == answer)


def test_the_low_rank_network_is_the_papers_and_that_of_the_test():
    rng, stimulus = np.random.default_rng(3), b2.TimedArray(np.zeros((1, 2)), dt=0.1 * ms)
    net, trials = LowRankNetwork(rng, 0.1 * ms, stimulus), Trials.draw(rng, 2)
    net.O.w, net.modes.gain = rng.normal(0, 0.1, len(net.O)), 0.9
    x, weights, v_start = trials.stimulus(T), net.multiplied_out(0.9), net.neurons.v[:]
    low_rank = DifferentiableNetwork(net.network).run(600 * ms, {stimulus: x}, spikes="brian2")
    output = low_rank[net.trace].o[:, 0] / kHz
    assert np.abs(output).max() > 0.1
    np.testing.assert_allclose(run_in_brian2(weights | {"v_start": v_start}, trials)[0], output, atol=1e-9)

    paper = paper_network(
        THETA, **weights, tau=20 * ms, tau_f=5 * ms, namespace={"tau_v": 25 * ms}, monitors=True
    )
    paper.neurons.v, paper.namespace["stimulus"] = v_start, b2.TimedArray(x[1], dt=0.1 * ms)
    paper.network.run(300 * ms, namespace={})
    np.testing.assert_allclose(paper.trace.o[0] / kHz, output[1, :3000], atol=1e-9)


def test_a_quick_run_learns_and_writes_its_results(tmp_path):
    out = tmp_path / "new"
    command = [sys.executable, EXAMPLES / "delayed_xor.py", "--quick", "--seed", "1", "--out", out]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr.lower(), done.stderr
    first, last = map(float, re.search(r"loss went from ([\d.]+) to ([\d.]+)", done.stdout).groups())
    assert last < 0.95 * first
    assert re.search(r"accuracy: [\d.]+%$", done.stdout.strip())
    with np.load(out / "weights.npz") as weights:
        shapes = {name: array.shape for name, array in weights.items()}
    assert shapes == {
        "W": (80, 80),
        "W_f": (80, 80),
        "U": (80, 2),
        "O": (1, 80),
        "I_o": (80,),
        "v_start": (80,),
    }
    assert (out / "delayed_xor.png").stat().st_size > 10_000
