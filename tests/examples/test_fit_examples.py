"""The examples that fit a recording or train a small circuit, in their quick forms."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    ("name", "largest"),
    [
        ("fit_hodgkin_huxley", 2),
        ("fit_adex", 10),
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
