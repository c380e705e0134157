"""The tutorial runs from top to bottom in a real kernel."""

from pathlib import Path

import pytest

pytestmark = pytest.mark.extras
NOTEBOOK = Path(__file__).parents[2] / "examples" / "tutorial.ipynb"


def test_the_tutorial_runs_and_typesets_the_adjoint(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in code), "The notebook is stored without outputs."
    monkeypatch.delenv("MPLBACKEND", raising=False)
    nbclient.NotebookClient(notebook, timeout=None, resources={"metadata": {"path": tmp_path}}).execute()
    shown = {
        cell.source: {kind for output in cell.outputs for kind in output.get("data", ())} for cell in code
    }
    assert shown["model.adjoint_equations"] & {"text/latex", "text/markdown"}
    assert any("image/png" in kinds for kinds in shown.values())
    assert (tmp_path / "out" / "tutorial" / "network.py").exists()
