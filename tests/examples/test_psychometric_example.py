"""The decision network that is fitted through a protocol, in its quick form."""

import re
import runpy
import sys
from pathlib import Path


def test_choices_with_hard_spikes_come_to_follow_the_curve(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["psychometric", "--quick", "--seed", "1"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "psychometric.py"), run_name="__main__")
    _, before, after = map(float, re.findall(r"mean distance ([\d.]+)", capsys.readouterr().out))
    assert before > 0.15 and after < 0.08
