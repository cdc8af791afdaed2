import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxel

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning", "error::RuntimeWarning")
NAME = r"[a_b] 5% & c|d <i> $ # \e {f}"
PRIOR = "Student t on 3 degrees of freedom"


@pytest.fixture
def results(made, frame):
    plain = made("y ~ x", frame, centre=[1234.5, -0.5], sd=[200, 0.01], prior="flat")
    quantiles = made("y ~ x + on", frame, taus=[0.9, 0.1], prior=PRIOR, clusters=1200)
    return {"plain": plain, "quantiles": quantiles}


@pytest.mark.floors
def test_the_frame_has_each_results_numbers_and_facts(results):
    found = jaxel.table(results, level=0.9).to_frame()
    assert list(found) == ["plain", "quantiles, τ = 0.1", "quantiles, τ = 0.9"]
    keys = ["mean", "sd", "lower", "upper"]
    entries = {label: found[label].to_dict() for label in found}
    expected = results["quantiles"].summary(0.9).loc[(0.1, "on"), keys].tolist()
    assert [entries["quantiles, τ = 0.1"]["on", key] for key in keys] == expected
    assert np.isnan(entries["plain"]["on", "mean"])
    assert [column["Clusters", ""] for column in entries.values()] == [None, 1200, 1200]
    assert [entries["plain"][key, ""] for key in ("Rows", "Prior")] == [60, "flat"]


def test_every_format_shows_the_same_numbers_and_foot(results):
    table, row = jaxel.table(results), results["plain"].summary().loc["x"]
    for text in (str(table), table.to_markdown(), table.to_html(), table.to_latex()):
        text = text.replace("$-$", "-")
        for part in (f"{row['mean']:.3f}", f"[{row['lower']:.3f}, {row['upper']:.3f}]", "1,200"):
            assert part in text
        assert f"Note 1: {PRIOR}" in text
        assert "NOT CONVERGED" not in text
    shown = str(jaxel.table(results, terms={"x": "Slope"}, below="sd"))
    assert f"({row['sd']:.3f})" in shown and "Slope" in shown and "Intercept" not in shown


def test_a_users_names_stay_text_in_every_format(made, frame):
    result = made("y ~ .", {"y": frame.y, NAME: frame.x}, prior=NAME)
    table = jaxel.table({NAME: result})
    assert str(table).count(NAME) == 3
    page = ElementTree.fromstring(table.to_html())
    assert "".join(page.itertext()).count(NAME) == 3 and page.find(".//i") is None

    markdown = table.to_markdown()
    assert markdown.count(r"\[a\_b\] 5% &amp; c\|d &lt;i&gt; \$ \# \\e \{f\}") == 3
    rows = [line for line in markdown.splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {3}

    latex = table.to_latex()
    written = r"[a\_b] 5\% \& c\textbar{}d \textless{}i\textgreater{} \$ \# \textbackslash{}e \{f\}"
    assert latex.count(written) == 3 and "\n{}" + written in latex
    rows = [line for line in latex.splitlines() if line.endswith(r"\\")]
    assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {1}


def test_a_result_that_has_not_converged_is_flagged_and_so_are_its_effects(results):
    short = replace(results["plain"], draws=results["plain"].draws[:, :20])
    table = jaxel.table({"long": results["plain"].effects(), "short": short.effects()})
    for text in (str(table), table.to_markdown(), table.to_html(), table.to_latex()):
        assert "NOT CONVERGED: do not rely on short." in text
    assert table.to_frame().iloc[-1].tolist() == [True, False]


def test_the_fits_warnings_are_at_the_foot_in_every_format(results):
    plain, quantiles = results.values()
    plain.notes, quantiles.notes = ["Biased.", f"See {NAME}\nagain."], ["Biased."]
    for given in plain, plain.effects(), plain.hypothesis("2 * x"):
        table = jaxel.table({"a": given, "b": quantiles, "clean": replace(plain, notes=[])})
        for text in (str(table), table.to_markdown(), table.to_html(), table.to_latex()):
            assert text.count("Biased") == 1 and "Warning for a, b: Biased." in text
        assert f"Warning for a: See {NAME} again." in str(table)
        page = ElementTree.fromstring(table.to_html())
        assert NAME in "".join(page.itertext()) and page.find(".//i") is None
        assert r"c\|d &lt;i&gt; \$" in table.to_markdown()
        assert r"5\% \& c\textbar{}d" in table.to_latex()
        warnings = table.to_frame().iloc[-1].tolist()
        assert warnings == [" ".join(plain.notes), "Biased.", "Biased.", None]
    assert str(jaxel.table(quantiles)).endswith("\nWarning: Biased.")


def test_a_networks_own_warnings_are_at_the_foot():
    network = jaxel.load(Path(__file__).parent / "files/released/d163941/dag.jaxel")
    network.notes = ["Some rows were dropped."]
    assert str(jaxel.table(network)).count("Some rows were dropped.") == 1


@pytest.mark.parametrize(
    ("centre", "sd", "entry", "latex"),
    [
        (2000.123, 0.02, "2000.12 ", "2000.12 "),
        (123456.2, 1e-5, "123456.20000", "123456.20000"),
        (-1.234e-9, 2e-11, "-1.23e-09", r"$-$1.23$\times10^{-9}$"),
        (4.56e12, 2e10, "4.56e+12", r"4.56$\times10^{12}$"),
    ],
)
def test_numbers_keep_their_digits_in_any_units(made, frame, centre, sd, entry, latex):
    table = jaxel.table(
        made("y ~ 1", frame, draws=centre + sd * np.linspace(-2, 2, 100)[None, :, None])
    )
    assert entry in str(table).replace("\n", " ")
    assert latex in table.to_latex()


def test_bad_input_gets_its_cause(results):
    plain = results["plain"]
    for given, options, message in [
        ({}, {}, "no results"),
        ({"a": 3}, {}, "a is a int, with no coefficients"),
        (plain, {"terms": ["xx"]}, "no term 'xx'"),
        (plain, {"below": "stars"}, "below is"),
        ([plain.effects(level=0.5)], {"level": 0.9}, "same one"),
        ([plain.hypothesis(["x", "x"])], {}, "two rows with one label"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxel.table(given, **options)


def test_an_interaction_has_one_row_in_either_order(made, frame):
    alike, turned = (
        str(jaxel.table([made("y ~ x * z", frame), made(other, frame, centre=[1] * 4)]))
        for other in ("y ~ x * z", "y ~ z * x")
    )
    assert "z:x" not in turned and turned.count("\n") == alike.count("\n")
