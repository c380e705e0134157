"""The manual builds without warnings, and its code runs."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

pytestmark = pytest.mark.extras
ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text())
]
#: A page that goes on from the first block of another.
CONTINUES = {"cluster.md": "training.md"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    blocks = BLOCK.findall(page.read_text())
    if page.name in CONTINUES:
        blocks.insert(0, BLOCK.findall(page.with_name(CONTINUES[page.name]).read_text())[0])
    for number, block in enumerate(blocks, 1):
        # A network_operation is traced from its source, which must be in a file.
        file = tmp_path / f"{page.stem}_block_{number}.py"
        file.write_text(block)
        exec(compile(block, file, "exec"), names)
    plt.close("all")


def test_no_python_block_escapes_the_tests():
    for page in {ROOT / "README.md", *ROOT.glob("docs/*.md")}:
        languages = re.findall(r"^ *```(.*)", page.read_text(), re.MULTILINE)[::2]
        assert set(languages) <= {"python", "sh", "{toctree}", "{eval-rst}"}, page.name


def test_the_manual_builds(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "--keep-going", ROOT / "docs", tmp_path]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "DifferentiableNetwork" in (tmp_path / "api.html").read_text()
