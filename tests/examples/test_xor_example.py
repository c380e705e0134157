"""The delayed-memory XOR example: its task, its test in stock Brian2, and a quick run."""

import re
import subprocess
import sys
from pathlib import Path

import brian2 as b2
import numpy as np
import pytest
from brian2 import kHz, ms

from brian2_gradsyn import paper_network
from brian2_gradsyn.paper import THETA

EXAMPLES = Path(__file__).parents[2] / "examples"
sys.path.insert(0, str(EXAMPLES))
try:
    from _xor_task import TEST_LENGTH, Trials, run_in_brian2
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


def test_a_sequel_follows_the_answer_and_ends_within_the_test():
    rng = np.random.default_rng(3)
    first = Trials.draw(rng, 4000)
    second = first.sequels(rng)
    alone = ~second.signs.any(axis=1)
    assert alone.mean() == 0.25 and not second.answers[alone].any()
    assert not second.stimulus(np.arange(TEST_LENGTH, dtype=float))[alone, :, 0].any()
    assert (second.starts.min(axis=1) >= first.starts[:, 2] + 130).all()
    assert second.ends.max() <= TEST_LENGTH - 140
    assert abs(np.corrcoef(first.answers, second.answers)[0, 1]) < 0.06


def test_each_copy_in_the_test_is_the_papers_network():
    rng = np.random.default_rng(4)
    shapes = {"W": (8, 8), "W_f": (8, 8), "U": (8, 2), "O": (1, 8), "I_o": 8}
    weights, v_start = {name: rng.normal(0, 0.05, shape) for name, shape in shapes.items()}, rng.random(8)
    x = Trials.draw(rng, 2, delays=(20, 30)).stimulus(T[:1500])
    output = run_in_brian2(weights | {"v_start": v_start}, x)[0]
    assert np.abs(output[1] - output[0]).max() > 1e-3

    paper = paper_network(
        THETA, **weights, tau=20 * ms, tau_f=5 * ms, namespace={"tau_v": 25 * ms}, monitors=True
    )
    paper.neurons.v, paper.namespace["stimulus"] = v_start, b2.TimedArray(x[1], dt=0.1 * ms)
    paper.network.run(150 * ms, namespace={})
    np.testing.assert_allclose(paper.trace.o[0] / kHz, output[1], atol=1e-9)


def test_a_quick_run_learns_and_writes_its_results(tmp_path):
    out = tmp_path / "new"
    command = [sys.executable, EXAMPLES / "delayed_xor.py", "--quick", "--seed", "1", "--out", out]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr.lower(), done.stderr
    # The delays grow from 50 ms only while the answers are right. A silent network has an accuracy of 33%.
    assert float(re.search(r"delays of \d+ to (\d+) ms", done.stdout)[1]) > 100
    assert float(re.search(r"accuracy: ([\d.]+)%$", done.stdout.strip())[1]) > 50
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
