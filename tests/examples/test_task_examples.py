"""The examples that classify, in their quick form. Each ends with a check in stock Brian2."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name):
        out = tmp_path / "new"
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--seed", "1", "--out", str(out)])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        plt.close("all")
        assert (out / f"{name}.png").stat().st_size > 0
        return capsys.readouterr().out, runpy.run_path(str(out / f"{name}_network.py"))["build"]()

    return run


def test_the_yin_yang_data_are_the_published_ones():
    example = runpy.run_path(str(EXAMPLES / "yin_yang.py"))
    points, labels = example["yin_yang"](*example["TRAINING"])
    assert len(points) == 5000 and labels[0] == 2 and points[0] == pytest.approx([0.68030754, 0.45049925])
    assert list(np.bincount(example["yin_yang"](*example["TEST"])[1])) == [350, 316, 334]


def test_yin_yang_beats_a_linear_classifier(run):
    printed, exported = run("yin_yang")
    assert float(printed.split()[-1]) > 75  # a linear one gets 64%
    assert len(exported["first"]) == 5 * len(exported["hidden"])


def test_the_decision_is_learned_with_no_weight_below_zero(run):
    printed, exported = run("decision")
    hard, stock = map(float, re.findall(r"([\d.]+)%", printed))
    assert hard > 70 and stock > 50
    assert all(exported[name].w_[:].min() >= 0 for name in ("drive", "excitation", "inhibition", "output"))


def test_delays_succeed_where_weights_fail(run):
    printed, exported = run("delays")
    weights, delays = map(float, re.findall(r"([\d.]+)%", printed))
    assert weights < 60 and delays > 85
    assert np.ptp(exported["synapses"].delay_[:]) > 0.01
