"""Each notebook runs offline in an empty folder, and is stored with its plots."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_plots(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebook_runs_and_draws_its_stored_plots(path, request, tmp_path, monkeypatch):
    needs_data = "POOLED_BAYES_DATA" in path.read_text(encoding="utf-8")
    folder = request.getfixturevalue("outside") if needs_data else None
    request.getfixturevalue("offline")
    if folder:
        monkeypatch.setenv("POOLED_BAYES_DATA", str(folder))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = count_plots(notebook)

    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()

    assert count_plots(notebook) == stored > 0
