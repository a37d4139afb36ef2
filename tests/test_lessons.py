"""The notebooks in notebooks/learn, which check their own results."""

import nbformat
import pytest
from conftest import ROOT
from nbclient import NotebookClient

from asae.runtime.notebook_kernel import install_kernel


def n_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/learn/*.ipynb")), ids=lambda path: path.stem)
def test_a_lesson_runs_and_is_committed_with_its_pictures(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    committed = n_pictures(notebook)
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, kernel_name=install_kernel(tmp_path)).execute(cwd=tmp_path)
    assert n_pictures(notebook) == committed > 0
