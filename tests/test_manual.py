"""The manual's code runs, its links lead somewhere, and its reference covers every public name."""

import re
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import jaxel

ROOT = Path(__file__).resolve().parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
QUICK = {"tutorial-frames", "estimate", "options", "diagnostics", "formats", "method", "saving"}
ALL_PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def pages_with_code(root):
    pages = [*sorted(root.glob("*.md")), *sorted(root.glob("docs/*.md"))]
    return [page for page in pages if CODE.search(page.read_text(encoding="utf-8"))]


def run_page(page):
    exec("\n".join(CODE.findall(page.read_text(encoding="utf-8"))), {"__name__": "page"})


PAGES = pages_with_code(ROOT)


@pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.stem not in QUICK)) for page in PAGES],
    ids=lambda page: page.name,
)
def test_a_pages_code_runs_from_jaxs_defaults_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    try:
        run_page(page)
    finally:
        jax.config.update("jax_enable_x64", True)
        pyplot.close("all")


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", CODE.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_page_and_its_heading():
    """mkdocs checks only the links in `docs`, and not those of the README or the changelog."""
    broken = []
    for page in ALL_PAGES:
        text = page.read_text(encoding="utf-8")
        for path, anchor in re.findall(r"\]\(([\w/-]+\.md|(?=#))#?([\w-]*)\)", text):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert not broken


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: jaxel\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(jaxel.__all__)
