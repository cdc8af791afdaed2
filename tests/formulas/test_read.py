import tracemalloc

import numpy as np
import pandas as pd
import pytest

from jaxel.formulas._read import build_design, design_from_arrays
from jaxel.formulas.design._design import Term, require_full_rank
from jaxel.formulas.terms._expressions import caller_context
from jaxel.runtime._warnings import JaxelWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    numbers = {name: rng.uniform(1, 2, 12) for name in ("y", "x", "z", "w")}
    return pd.DataFrame(numbers | {"g": list("aaaaabbbbccc")})


def test_columns_terms_and_level_counts_describe_the_matrix(frame):
    design = build_design("np.log(y) ~ g * x", frame)
    b, c = frame.g == "b", frame.g == "c"
    expected = np.column_stack([np.ones(12), b, c, frame.x, b * frame.x, c * frame.x])
    np.testing.assert_array_equal(design.X, expected)
    np.testing.assert_array_equal(design.y, np.log(frame.y))
    assert design.response == "np.log(y)"
    assert design.columns == ("Intercept", "g[T.b]", "g[T.c]", "x", "g[T.b]:x", "g[T.c]:x")
    assert design.terms == (
        Term("Intercept", (0,), ()),
        Term("g", (1, 2), ()),
        Term("x", (3,), ()),
        Term("g:x", (4, 5), ("g", "x")),
    )
    assert design.levels == {"g": {"a": 5, "b": 4, "c": 3}}
    assert (design.intercept, design.Z, design.dropped) == (0, None, 0)


def test_without_an_intercept_every_level_has_a_column(frame):
    design = build_design("y ~ 0 + g", frame)
    assert (design.columns, design.intercept) == (("g[a]", "g[b]", "g[c]"), None)


def test_dot_leaves_out_a_transformed_response_and_columns_named_by_options(frame):
    design = build_design("center(y) ~ . - z", frame, row_options={"clusters": "g", "counts": "w"})
    assert design.columns == ("Intercept", "x")


@pytest.mark.parametrize(
    "name",
    ["1", "house income", "Größe", "class", "a:b", "a`b", "1/0", "np", "C", "µ", "_column0_", "."],
)
def test_dot_takes_any_name_as_text(frame, name):
    design = build_design("y ~ .", frame[["y", "x", "z"]].rename(columns={"x": name}))
    assert design.columns == ("Intercept", name, "z")
    np.testing.assert_array_equal(design.X[:, 1], frame.x)


@pytest.mark.parametrize(
    ("name", "term", "shown"),
    [
        ("house income", "I(`house income`)", "I(`house income`)"),
        ("house income", "Q('house income')", "house income"),
        ("Sepal.Length", "Sepal.Length", "Sepal.Length"),
        ("e\u0301té", "été", "été"),
        ("\ufeff x ", "x", "x"),
        ("np", "np.abs(np)", "np.abs(np)"),
        ("I", "I(I)", "I(I)"),
        ("lower", "lower.clip(lower=0)", "lower.clip(lower=0)"),
    ],
)
def test_odd_names_can_be_written_in_a_formula(frame, name, term, shown):
    design = build_design(f"y ~ {term}", frame.rename(columns={"x": name}))
    assert design.columns == ("Intercept", shown)
    np.testing.assert_array_equal(design.X[:, 1], frame.x)


def test_levels_that_look_like_code_or_aliases_stay_text(frame):
    frame["g"] = frame.g.map({"a": "0a", "b": "_column1_", "c": "{1/0}"})
    assert build_design("y ~ g", frame).columns[1:] == ("g[T._column1_]", "g[T.{1/0}]")


def test_instruments_replace_the_endogenous_columns(frame):
    design = build_design("y ~ . + [x ~ z + I(z**2)] - g", frame)
    assert design.columns == ("Intercept", "w", "x")
    assert design.instruments == ("Intercept", "w", "z", "I(z ** 2)")
    np.testing.assert_array_equal(design.Z.T, [np.ones(12), frame.w, frame.z, frame.z**2])


def test_a_missing_instrument_drops_its_row_but_is_not_needed_to_predict(frame):
    frame.loc[2, "z"] = np.nan
    with pytest.warns(JaxelWarning, match="Dropped 1 of 12"):
        design = build_design("y ~ [x ~ z]", frame)
    assert len(design.y) == len(design.X) == len(design.Z) == 11
    np.testing.assert_array_equal(design.encoder.transform({"x": [3]}), [[1, 3]])


def test_mroz_gives_the_known_two_stage_estimate(real_data):
    with pytest.warns(JaxelWarning, match="Dropped 325 of 753"):
        d = build_design("lwage ~ exper + expersq + [educ ~ motheduc+fatheduc]", real_data("mroz"))
    fitted = d.Z @ np.linalg.lstsq(d.Z, d.X)[0]
    educ = np.linalg.lstsq(fitted, d.y)[0][d.columns.index("educ")]
    assert educ == pytest.approx(0.0614, abs=5e-5)


def test_the_users_names_come_only_through_the_context(frame):
    def twice(values):
        return 2 * values

    shift, scale = 3, 2.0  # noqa: F841 (the formula reads them)
    formula = "y ~ twice(x + shift) + scale(z)"
    (design,) = [build_design(formula, frame, context=caller_context()) for _ in range(1)]
    np.testing.assert_array_equal(design.X[:, 1], 2 * (frame.x + 3))
    assert set(design.encoder.borrowed) == {"twice", "shift"}
    with pytest.raises(ValueError, match=r"calls twice\(\), which is not defined"):
        build_design(formula, frame)


def test_a_vector_from_outside_the_frame_is_refused(frame):
    with pytest.raises(ValueError, match="'v' has a value for each row but is not in the frame"):
        build_design("y ~ I(x * v)", frame, context={"v": frame.z[::-1]})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + z", "must read 'y ~ x1"),
        ("~ x", "must read 'y ~ x1"),
        ("y ~ ", "must read 'y ~ x1"),
        ("y ~ x | z", "pass the columns after it as absorb="),
        ("y + z ~ x", "one response"),
        ("y ~ 0", "no terms"),
        ("y ~ x + y", "both sides"),
        ("y ~ x +", "Cannot read"),
        ("y ~ np.log(x", "Cannot read"),
        ("y ~ I(x +* 2)", "Cannot read"),
        ("y ~ x + 2", "Cannot read"),
        ("y ~ X", "no column 'X'.*Did you mean x"),
        ("y ~ np.log(v)", "no column 'v'"),
        ("y ~ . - typo", "no column 'typo'"),
        ("y ~ x + x**2", r"write I\(x\*\*2\)"),
        ("y ~ x^2", r"write I\(x\*\*2\)"),
        ("g ~ x", "'g' holds labels"),
        ("C(g) ~ x", "one number a row"),
        ("y ~ np.log(x - 1.5)", r"np.log\(x - 1.5\) is NaN or infinite in \d rows"),
        ("y ~ np.mean(x)", "one value a row"),
        ("y ~ np.log(g)", r"Cannot compute np.log\(g\)"),
        ("y ~ C(g, levels=['a', 'b'])", "levels that the model does not: 'c'"),
        ("y ~ C(g, Treatment('d'))", "reference level"),
        ("y ~ [x + w ~ z]", "too few instruments for 'x', 'w'"),
        ("y ~ x + [x ~ z]", "outside the brackets"),
        ("y ~ [x ~ ]", "endogenous ~ instruments"),
        ("y ~ x - offset(z)", "term of its own"),
        ("y ~ x * offset(z)", "term of its own"),
        ("y ~ I(2 * offset(z))", "term of its own"),
        ("y ~ [x ~ w + offset(z)]", "term of its own"),
        ("y ~ [x + offset(z) ~ w]", "term of its own"),
        ("offset(y) ~ x", "term of its own"),
        ("y ~ offset(x, z)", "one expression"),
        ("y ~ offset(g)", "offset g must be one number"),
        ("y ~ offset(np.log(x - 1.5))", "NaN or infinite"),
    ],
)
def test_a_mistaken_formula_is_refused_with_its_cause(frame, formula, message):
    with pytest.raises(ValueError, match=message):
        build_design(formula, frame)


def test_a_column_named_intercept_is_not_confused_with_it(frame):
    with pytest.raises(ValueError, match="would be named 'Intercept'"):
        build_design("y ~ Intercept", frame.rename(columns={"x": "Intercept"}))


def test_arrays_get_an_intercept_unless_they_hold_a_constant(frame):
    plain = design_from_arrays(frame[["x", "z"]].to_numpy(), frame.y.to_numpy())
    assert (plain.columns, plain.intercept) == (("Intercept", "x0", "x1"), 0)
    np.testing.assert_array_equal(plain.X, build_design("y ~ x + z", frame).X)
    np.testing.assert_array_equal(plain.encoder.transform([[2, 3]]), [[1, 2, 3]])
    with pytest.raises(ValueError, match="the 2 columns it had"):
        plain.encoder.transform([[1, 2, 3]])
    own = design_from_arrays(frame[["x"]].assign(const=1), frame.y.iloc[::-1])
    assert (own.columns, own.intercept, own.response) == (("x", "const"), 1, "y")
    np.testing.assert_array_equal(own.y, frame.y)


def test_a_series_keeps_its_name_and_its_index(frame):
    design = design_from_arrays(frame.x, frame.y.iloc[::-1])
    assert design.columns == ("Intercept", "x")
    np.testing.assert_array_equal(design.y, frame.y)


def test_arrays_get_the_checks_of_frames():
    with pytest.warns(JaxelWarning, match="Dropped 1 of 3"):
        design = design_from_arrays([1, np.nan, 3], [4, 5, 6], row_options={"counts": [7, 8, 9]})
    assert (design.y.tolist(), design.row_options["counts"].tolist()) == ([4, 6], [7, 9])
    with pytest.raises(ValueError, match="y has 2 values for 3 rows"):
        design_from_arrays([1, 2, 3], [4, 5])


@pytest.mark.parametrize("unit", [1e-150, 1e-8, 1, 1e8, 1e150])
def test_collinear_columns_are_named_whatever_their_units(frame, unit):
    frame = frame.assign(total=frame.x + frame.z, x=frame.x * unit)
    require_full_rank(build_design("y ~ x + w + z", frame))
    with pytest.raises(ValueError, match=r"'total' is a linear combination of 'x', 'z'\."):
        require_full_rank(build_design("y ~ x + w + z + total", frame))


def test_rank_is_judged_on_instruments_and_on_the_rows_that_count(frame):
    with pytest.raises(ValueError, match="instruments are collinear"):
        require_full_rank(build_design("y ~ [x ~ z + I(2 * z)]", frame))
    outside = frame.assign(x=frame.x * (frame.g == "c"))
    with pytest.raises(ValueError, match="'x' is zero in every row"):
        require_full_rank(
            build_design("y ~ x", outside, row_options={"survey_weights": frame.g != "c"})
        )
    with pytest.raises(ValueError, match="3 columns but only 2 rows"):
        require_full_rank(build_design("y ~ x + z", frame[:2]))


def test_an_offset_is_no_term_no_instrument_and_no_part_of_the_dot(frame):
    design = build_design("y ~ . - g + offset( 2*w ) + [x ~ z]", frame)
    assert (design.columns, design.instruments) == (("Intercept", "x"), ("Intercept", "z"))
    np.testing.assert_array_equal(design.offset, 2 * frame.w)
    assert build_design("y ~ x", frame).offset is None
    own = build_design("y ~ offset(x)", frame, context={"offset": lambda x: x + 1})
    assert (own.columns, own.offset) == (("Intercept", "offset(x)"), None)


ANSWERS = ["yes", "no", "no"] * 4


@pytest.mark.parametrize(
    ("values", "response", "labels"),
    [
        (ANSWERS, "r", ("no", "yes")),
        (ANSWERS, "C(r, Treatment('yes'))", ("yes", "no")),
        (ANSWERS, "C(r, levels=['yes', 'no'])", ("yes", "no")),
        (pd.Categorical(ANSWERS, ["yes", "maybe", "no"]), "r", ("yes", "no")),
        (pd.Categorical([2, 1, 1] * 4), "r", (1, 2)),
    ],
)
def test_of_two_labels_the_one_that_is_not_the_reference_is_modelled(
    frame, values, response, labels
):
    design = build_design(f"{response} ~ x", frame.assign(r=values))
    assert design.response_labels == labels
    np.testing.assert_array_equal(design.y, np.asarray(values) == labels[1])


def test_a_response_of_labels_may_be_an_array_but_not_numbers_read_as_text(frame):
    assert design_from_arrays(frame.x, ANSWERS).response_labels == ("no", "yes")
    assert build_design("I(x > 1.5) ~ z", frame).response_labels is None
    for values, message in (["1,5", "2,5"], "as text"), (["yes"] * 2, "exactly two"):
        with pytest.raises(ValueError, match=message):
            build_design("r ~ x", frame.assign(r=values * 6))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("w + x:w + [x ~ z]", r"x:w holds the endogenous variable x.*write w \* \[x ~ z\]"),
        ("I(x**2) + [x ~ z]", r"Write \[x \+ I\(x \*\* 2\) ~"),
        ("x + [np.log(x) ~ z]", "x holds the endogenous variable np.log"),
        ("[x ~ z + I(x * w)]", "exogenous variables only"),
        ("[x ~ z:y]", "endogenous variable y"),
    ],
)
def test_an_instrument_made_from_an_endogenous_variable_is_named(frame, terms, message):
    with pytest.warns(JaxelWarning, match=message) as caught:
        assert build_design(f"y ~ {terms}", frame).notes == (str(caught[0].message),)


@pytest.mark.parametrize("terms", ["w * [x ~ z]", "w + [I(x / w) ~ I(z / w)]", "[x:w ~ z:w]"])
def test_an_exogenous_variable_within_an_endogenous_term_is_not_suspected(frame, terms):
    assert not build_design(f"y ~ {terms}", frame).notes


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(k)", r"5,000 columns on 200,000 rows, 4,999 of them from C\(k\).*absorb="),
        ("C(a) * C(b)", r"6,400 columns .* 6,241 of them from C\(a\):C\(b\)"),
        ("C(a):bs(y2, df=50)", "4,001 columns"),
        ("C(a):C(b):C(k)", "more columns than rows"),
        ("[y2 ~ C(k)]", "5,000 columns"),
        ("bs(y2, df=5000)", "5,000 columns"),
        ("poly(y2, 5000)", "5,000 columns"),
    ],
)
def test_a_huge_design_is_refused_before_it_is_built(terms, message):
    rows = np.arange(200_000)
    data = {"y": rows / 7, "y2": rows / 9, "k": rows % 5000, "a": rows % 80, "b": rows // 80 % 80}
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            build_design(f"y ~ {terms}", data)
        assert tracemalloc.get_traced_memory()[1] < 5e8  # the least of these matrices takes 6e9
    finally:
        tracemalloc.stop()
