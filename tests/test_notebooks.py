"""The notebooks run from the top, and their own checks against outside answers pass."""

import os
import pathlib

import nbclient
import nbformat
import pytest

from .marks import slow_except

ROOT = pathlib.Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
#: It compiles a single solve.
CHEAPEST = ROOT / "notebooks" / "05-rational-fit.ipynb"


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_small_with_its_figures_and_no_warning(path):
    notebook = nbformat.read(path, as_version=4)
    assert path.stat().st_size < 250_000
    assert figures(notebook) > 0
    for output in outputs(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr"


@pytest.mark.parametrize("path", slow_except(NOTEBOOKS, CHEAPEST), ids=lambda path: path.stem)
def test_a_notebook_runs(path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    nbclient.NotebookClient(notebook, timeout=1200).execute()
    assert figures(notebook) == stored
