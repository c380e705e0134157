"""The scripts of the paper's results learn, and what they measure with is right."""

import importlib
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lsim

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(monkeypatch, tmp_path, capsys):
    """Run a script's quick form, and return what it printed."""
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(name):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--seed", "1", "--out", str(tmp_path / "new")])
        importlib.import_module(name).main()
        assert (tmp_path / "new" / f"{name}.png").stat().st_size > 10_000
        return capsys.readouterr().out

    return run


def number(label, text):
    return float(re.search(re.escape(label) + r":? (-?[\d.]+)", text)[1])


def test_the_autoencoder_learns_a_balanced_code(example, tmp_path):
    text = example("autoencoder")
    assert number("error", text) < 4
    assert number("times fewer spikes with W_f", text) > 3
    assert number("W_f with -UO", text) > 0.95 and number("U with O^T", text) > 0.9
    assert number("trained on large signals", text) < -0.5
    assert number("Poisson", text) == pytest.approx(-0.5, abs=0.1)
    with np.load(tmp_path / "new" / "weights.npz") as weights:
        shapes = {name: array.shape for name, array in weights.items()}
        assert weights["W_f"].any() and not weights["W_f"].diagonal().any() and not weights["W"].any()
    assert shapes == {
        "W": (30, 30),
        "W_f": (30, 30),
        "U": (30, 2),
        "O": (2, 30),
        "I_o": (30,),
        "input_rms": (),
    }


def test_predictive_coding_finds_the_slow_weights(example):
    text = example("predictive_coding")
    assert number("error", text) < 12
    assert number("W with UAO", text) > 0.6


def test_random_feedback_learns_and_aligns_the_readout(example):
    text = example("feedback_alignment")
    exact, random, alone = map(float, re.findall(r"error ([\d.]+)%", text))
    assert max(exact, random) < alone / 2
    assert float(re.search(r"random feedback: .* B (.*)", text)[1]) > 0.3


def test_figure_1_shows_whole_graded_and_absent_responses(example):
    found = re.findall(
        r"([\d.]+) gated, ([\d.]+) in stock Brian2; gated peak: ([\d.]+)", example("gated_synapse")
    )
    gated, hard, peak = np.array(found, float).T
    assert_allclose([gated, hard], [[1, 1, 0, 0, 0]] * 2, atol=0.002)
    assert peak[2] > peak[3] > peak[4] == 0


def test_the_targets_solve_the_papers_equation(example):
    coding, A = importlib.import_module("_paper_coding"), importlib.import_module("predictive_coding").A
    (x,), (y,) = coding.Signals(A, coding.PERIOD, 0.5).draw(np.random.default_rng(0), 1)
    system = (A - np.eye(2)) / 10, np.eye(2) / 10, np.eye(2), np.zeros((2, 2))
    assert_allclose(y, lsim(system, x, np.arange(len(x)) * 0.5)[1], atol=2e-3)
    assert_allclose(x.std(axis=0), coding.INPUT_RMS, rtol=1e-3)
    assert list(np.flatnonzero(abs(np.fft.rfft(x[:, 0])) > 0.01)) == list(range(1, 25))


def test_copies_in_one_stock_run_do_not_mix(example):
    coding, rng = importlib.import_module("_paper_coding"), np.random.default_rng(0)
    networks = [
        coding.starting_weights(rng) | {name: rng.normal(0, 0.05, (30, 30)) for name in ("W", "W_f")}
        for _ in range(2)
    ]
    x, _ = coding.Signals(np.zeros((2, 2)), 20, coding.TEST_DT).draw(rng, 2)
    together, (alone,) = coding.run_in_brian2(networks, x)[1], coding.run_in_brian2(networks[1:], x[1:])
    assert alone.counts.any()
    assert_allclose(together.output[1], alone.output[0], atol=1e-12)
    assert_allclose(together.counts[1], alone.counts[0])
