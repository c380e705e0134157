"""The example with a PyTorch encoder."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.extras
ROOT = Path(__file__).parents[2]


def test_the_encoder_learns_through_the_spikes(tmp_path):
    command = [sys.executable, ROOT / "examples/torch_encoder.py", "--quick", "--out", tmp_path / "new"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"([\d.]+)%$", done.stdout.strip())[1]) > 60
    assert (tmp_path / "new/torch_encoder.png").stat().st_size > 10_000
