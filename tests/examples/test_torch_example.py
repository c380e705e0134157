"""The example with a PyTorch encoder, and the manual's code for PyTorch and JAX."""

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


@pytest.mark.parametrize("page", ["optimizers.md", "export.md"])
def test_the_blocks_that_need_extras_run(tmp_path, monkeypatch, page):
    """They are marked as fragments, since the pages must also run where no extra is installed."""
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```(py|python)\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.M | re.S)
    assert "py" in dict(blocks)
    exec("\n".join(code for _, code in blocks), {})
