"""The README, the manual and the notebook run, and print what they say that they print."""

import importlib
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if CODE.search(page.read_text("utf-8"))], ids=lambda p: p.stem
)
def test_code(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in CODE.finditer(page.read_text("utf-8")):
        exec(compile(block[1], page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert block[2] is None or printed == block[2]


@pytest.mark.slow
def test_notebook(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("GPU is in use" in output.get("text", "") for output in outputs)
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 6


def test_the_schizophrenia_example_agrees_with_the_lecture(reference, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    tables = dict(importlib.import_module("schizophrenia").tables(reference / "data/schiz413.csv"))
    for name, allowed in (("unweighted", 0.02), ("weighted", 0.05)):
        assert (tables[name].estimate - tables[name].their_estimate).abs().max() < allowed
