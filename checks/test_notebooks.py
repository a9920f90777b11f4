"""Every notebook runs from top to bottom, and is stored without outputs."""

import pathlib

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((pathlib.Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

# These spend longer solving than compiling, so they gain from XLA's usual optimisation.
LONG_SOLVES = ("mri", "phase_transition")


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)
def test_notebook_runs(file, monkeypatch):
    if file.stem in LONG_SOLVES:
        monkeypatch.delenv("XLA_FLAGS", raising=False)
    notebook = nbformat.read(file, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=600, kernel_name="python3").execute()
