"""A formula means what its writer meant, or says how to write that."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxel
from jaxel.formulas._read import build_design, read_design
from jaxel.formulas.design._design import require_full_rank
from jaxel.formulas.syntax._names import spelt_as

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
ROW = np.arange(240)
PANEL = pd.DataFrame({"firm": ROW // 6, "year": ROW % 6, "tr": ROW // 6 % 2, "x": np.sin(ROW)})
PANEL = PANEL.assign(y=PANEL.tr * PANEL.year + np.sin(ROW * ROW), age=20 + ROW % 40)
DAYS = pd.date_range("2019-06-01", periods=720)


def absorbed(formula, frame):
    design = read_design(formula, frame, {}, ["firm", "year"])
    require_full_rank(design)
    return design


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("age + I(age^2)", r"I\(age \*\* 2\)"),
        ("np.log(age^2)", r"np.log\(age \*\* 2\)"),
        ("(x)^2", "For a square"),
        ("I(age > 30 & year > 2)", "each condition in brackets"),
        ("I(age & year)", "bits of numbers"),
        ("I(~tr)", r"\(tr == 0\)"),
        ("np.log(age, 10)", "another base"),
        ("x | firm", "absorb="),
        ("factor(year)", r"C\(g\)"),
        ("i.year", r"C\(g\)"),
        ("c.x##i.tr", r"a\*b"),
        ("L.x", "lags"),
        ("ifelse(x > 0, 1, 0)", "np.where"),
    ],
)
def test_another_languages_spelling_is_refused_with_ours(terms, message):
    with pytest.raises(ValueError, match=message):
        read_design(f"y ~ {terms}", PANEL, {})


@pytest.mark.parametrize("terms", ["x - age", "x / age", "x * x"])
def test_arithmetic_between_terms_is_doubted(terms):
    with pytest.warns(jaxel.JaxelWarning, match=r"For arithmetic, write I\("):
        build_design(f"y ~ {terms}", PANEL)


@pytest.mark.parametrize(
    "terms", ["I((x > 0) ^ (tr == 1))", "I((x > 0) & (age > 30))", "(x + age)^2", "x * age - x:age"]
)
def test_operators_that_are_meant_pass_in_silence(terms):
    assert not build_design(f"y ~ {terms}", PANEL).notes


@pytest.mark.parametrize("spelling", ["%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y-%m-%d", "%Y/%m/%d"])
def test_dates_in_any_spelling_are_compared_as_dates_or_refused(spelling):
    frame, cut = {"t": DAYS.strftime(spelling), "y": np.arange(720.0)}, pd.Timestamp("2020-06-01")
    formula = f"y ~ I(t > '{cut.strftime(spelling)}')"
    if spelling.startswith("%Y"):
        np.testing.assert_array_equal(build_design(formula, frame).X[:, 1], cut < DAYS)
    else:
        with pytest.raises(ValueError, match="Column 't' holds dates as text"):
            build_design(formula, frame)


@pytest.mark.parametrize("spelling", ["%b %Y", "%B %Y", "%Y-%m", "%m/%Y", "%Ym%m"])
def test_months_as_text_are_said_to_look_like_dates(spelling):
    frame = {"t": DAYS.strftime(spelling), "y": np.arange(720.0)}
    with pytest.warns(jaxel.JaxelWarning, match="'t' looks like dates"):
        build_design("y ~ t", frame)
    assert not build_design("y ~ C(t)", frame).notes


@pytest.mark.parametrize("other", ["{:03d}", "{}.0", " {}"])
def test_one_identifier_in_two_spellings_is_one_or_is_named(other):
    labels = [other.format(row // 8) if row % 2 else str(row // 8) for row in ROW]
    with warnings.catch_warnings(action="ignore"):
        design = read_design("y ~ 1", PANEL.assign(g=labels), {"clusters": "g"})
    assert (
        design.row_options["clusters"].max() == 29
        or "'g' has labels that differ" in design.notes[0]
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kept", [np.float64, np.float32, lambda values: values.round(3)])
def test_collinear_columns_are_refused_however_they_were_rounded(seed, kept):
    rng = np.random.default_rng(seed)
    age = PANEL.year * rng.uniform(1, 2) + rng.uniform(20, 60, 40)[PANEL.firm]
    with pytest.raises(ValueError, match="age does not vary|'age' differs"):
        absorbed("y ~ x + age", PANEL.assign(age=kept(age)))
    a, b = rng.normal(50, 10, (2, 240))
    frame = {"y": PANEL.y, "a": kept(a), "b": kept(b), "total": kept(a + b)}
    with pytest.raises(ValueError, match="collinear"):
        require_full_rank(build_design("y ~ a + b + total", frame))
    require_full_rank(build_design("y ~ a + b + total", frame | {"total": kept(a + b + PANEL.x)}))


def test_an_event_study_leaves_out_its_reference_year():
    design = absorbed("y ~ tr:C(year, Treatment(2))", PANEL)
    found = np.linalg.lstsq(design.X, design.y)[0]
    assert found == pytest.approx([-2.643, -1.837, 0.904, 1.471, 2.576], abs=1e-3)


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("I(x**2)", "I(x ** 2)"),
        ("tr:x", "x:tr"),
        ("tr : x", "x:tr"),
        ("log( x )", "np.log(x)"),
        ("ab", "ab"),
    ],
)
def test_a_term_is_the_same_in_any_spacing_or_order(written, name):
    assert spelt_as(written, ["I(x ** 2)", "x:tr", "np.log(x)", "a b"]) == name


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxel.quantreg("y ~ x", PANEL, absorb="firm"), "suits only regression"),
        (lambda: jaxel.iv("y ~ [x ~ tr]", PANEL, link="log"), "not offered"),
    ],
)
def test_another_analysis_option_is_refused_with_what_to_do(call, message):
    with pytest.raises(TypeError, match=message):
        call()
