from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_holds_figures_and_no_path(path):
    text = path.read_text(encoding="utf-8")
    assert "image/png" in text and "site-packages" not in text and "ipykernel_" not in text


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_at_a_reduced_size(path, monkeypatch):
    text = path.read_text(encoding="utf-8")
    nbclient = pytest.importorskip("nbclient", reason="the notebooks need the `docs` extra")
    import nbformat

    monkeypatch.setenv("JAXEL_QUICK", "1")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # at that size, compiling is all
    monkeypatch.delenv("JAXEL_GENES", raising=False)
    nbclient.NotebookClient(nbformat.reads(text, 4), timeout=500).execute()
