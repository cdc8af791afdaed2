import json

import numpy as np
import pandas as pd
import pytest

from jaxel.formulas._read import build_design
from jaxel.results.files._packing import unpack
from jaxel.runtime._warnings import JaxelWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.normal(size=12),
            "x": rng.uniform(1, 2, 12),
            "k": pd.Categorical([1, 2, 3] * 4),
            "g": list("aaaaabbbbccc"),
            "grade": pd.Categorical(["low", "mid", "high"] * 4, ["low", "mid", "high"], True),
            "day": pd.date_range("2020-01-01", periods=12, freq="100D"),
        }
    )


def encoder_of(data):
    return unpack({"type": "encoder", "value": data}, None)


def reloaded(encoder, **changes):
    return encoder_of(json.loads(json.dumps(encoder.to_data(), allow_nan=False)) | changes)


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "center(x) + scale(np.log(x))",
        "I(scale(x) + scale(x) ** 2)",
        "I(center(x) * center(x)):center(x)",
        "exp10(x)",
        "poly(x, 3)",
        "bs(x, df=5)",
        "bs(x, knots=knots)",
        "cr(x, df=3, constraints='center')",
        "g * x + k",
        "0 + C(g, contr.sum):x",
        "C(g, Treatment('b')) + C(k, contr.poly)",
        "C(g, levels=['c', 'a', 'b'])",
        "np.where(x > 1.5, 'big', 'small') + C(x > 1.2)",
        "I(grade > 'low')",
        "I(day.dt.year) + C(day)",
    ],
)
def test_a_few_new_rows_are_coded_as_in_the_fit_even_after_saving(frame, terms):
    design = build_design(f"y ~ {terms}", frame, context={"knots": np.array([1.4, 1.6])})
    new = frame.iloc[[11, 5]].drop(columns="y").astype({"k": int, "grade": str})
    for encoder in (design.encoder, reloaded(design.encoder)):
        np.testing.assert_allclose(encoder.transform(new), design.X[[11, 5]], atol=1e-12)


def test_rows_that_cannot_be_coded_stay_as_nan_with_a_warning(frame):
    encoder = build_design("y ~ np.log(x) + g", frame).encoder
    with pytest.warns(JaxelWarning, match=r"NaN in 3 rows \(first at index 0\) of 4"):
        X = encoder.transform({"x": [None, 1, 1, 0], "g": ["a", "c", None, "a"]})
    assert np.isnan(X[[0, 2, 3]]).all()
    assert X[1].tolist() == [1, 0, 0, 1]
    assert encoder.transform(frame[:0]).shape == (0, 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": ["d"]}, "'g' has levels that the model does not: 'd'"),
        ({"g": ["B"]}, "'B' and 'b' differ only in case"),
        ({"g": [1]}, "'g' has levels that the model does not: 1"),
        ({"k": [4]}, r"'C\(k\)' has levels that the model does not: 4"),
        ({"x": ["1,5"]}, "'x' holds numbers as text"),
        ({"x": [np.inf]}, "'x' is infinite"),
    ],
)
def test_new_rows_unlike_the_fitted_ones_are_refused(frame, change, message):
    encoder = build_design("y ~ x + g + C(k)", frame).encoder
    with pytest.raises(ValueError, match=message):
        encoder.transform({"x": [1], "g": ["a"], "k": [1]} | change)


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x > np.median(x))", "pd.qcut(x, 2)"])
def test_a_term_that_depends_on_other_rows_fits_but_does_not_predict(frame, term):
    design = build_design(f"y ~ {term}", frame, context={"pd": pd})
    with pytest.raises(ValueError, match="depends on the other rows"):
        reloaded(design.encoder).transform(frame)


def test_a_constant_changed_after_the_fit_does_not_change_predictions(frame):
    knots = [1.5]
    design = build_design("y ~ I(x - knots[0])", frame, context={"knots": knots})
    knots[0] = 0
    np.testing.assert_array_equal(design.encoder.transform(frame), design.X)


def test_a_users_function_must_be_supplied_again_after_loading(frame):
    context = {"log": lambda x: 2 * x}
    design = build_design("y ~ log(x)", frame, context=context)
    with pytest.raises(ValueError, match=r"pass context=\{'log': log\}"):
        reloaded(design.encoder).transform(frame)
    np.testing.assert_array_equal(
        reloaded(design.encoder).transform(frame, context=context)[:, 1], 2 * frame.x
    )


@pytest.mark.parametrize(
    "code",
    [
        "open({path!r}, 'w')",
        "np.savetxt({path!r}, {x})",
        "{x}.to_csv({path!r})",
        "I([open({path!r}, 'w') for _ in {x}])",
        "center({x}, open({path!r}, 'w'))",
    ],
)
def test_a_loaded_formula_runs_only_known_transforms(frame, tmp_path, code):
    encoder = build_design("y ~ x", frame).encoder
    path = tmp_path / "written"
    term = code.format(path=str(path), x=encoder.factors[0])
    with pytest.raises(ValueError, match="comes from a file"):
        reloaded(encoder, terms=[[], [term]]).transform(frame)
    assert not path.exists()


def test_a_context_says_that_the_file_is_trusted(frame):
    design = build_design("y ~ x.clip(1.2)", frame)
    np.testing.assert_array_equal(reloaded(design.encoder).transform(frame, context={}), design.X)


def test_exp10_is_a_power_of_ten():
    design = build_design("y ~ 0 + exp10(x)", {"y": [0.0, 1, 3], "x": [1, 2, 3]})
    assert design.X[:, 0].tolist() == [10, 100, 1000]


def test_quotes_within_a_stateful_call_stay_text(frame):
    frame["g"] = frame.g.replace("a", '5"')
    design = build_design("""y ~ center(g == '5"')""", frame)
    np.testing.assert_allclose(reloaded(design.encoder).transform(frame[:1]), [[1, 7 / 12]])


def test_an_encoder_saved_by_the_first_release_predicts_for_the_model_that_it_fitted():
    # As 0.1.0 wrote "y ~ exp10(x) + center(x) + I(k.astype(str) == '1.0')" for x = k = 1, 2, 3.
    factors = ["exp10(_column1_)", "center(_column1_)", "I(_column2_.astype(str) == '1.0')"]
    state = [["ddof", 1], ["center", 2.0], ["scale", None]]
    data = {
        "terms": [[], *([factor] for factor in factors)],
        "variables": {"_column1_": "x", "_column2_": "k"},
        "constants": {"pairs": []},
        "unsaved": [],
        "takes_arrays": False,
        "columns": ["Intercept", "exp10(x)", "center(x)", "I(k.astype(str) == '1.0')"],
        "state": {"pairs": [["center(_column1_)", {"pairs": state}]]},
        "levels": {"pairs": []},
        "orders": {"pairs": []},
        "pooled": [],
    }
    new = {"x": [2, 3], "k": [1, 2]}
    for encoder in (encoder_of(data), reloaded(encoder_of(data))):
        assert encoder.transform(new, context={}).tolist() == [[1, 1024, 0, 1], [1, 59049, 1, 0]]
        assert encoder.offset(new).tolist() == [0, 0]


def test_offsets_add_up_and_are_computed_for_new_rows_after_saving(frame):
    frame["n"] = np.arange(1, 13)
    design = build_design("y ~ offset(np.log(n)) + g + offset(center(x))", frame)
    expected = np.log(frame.n) + frame.x - frame.x.mean()
    assert design.columns == ("Intercept", "g[T.b]", "g[T.c]")
    np.testing.assert_array_equal(design.y, frame.y)
    np.testing.assert_allclose(design.offset, expected)
    for encoder in (design.encoder, reloaded(design.encoder)):
        np.testing.assert_allclose(encoder.offset(frame.iloc[[7, 2]]), expected[[7, 2]])
        assert encoder.transform({"g": ["b"]}).tolist() == [[1, 1, 0]]
        with pytest.warns(JaxelWarning, match="NaN in 2 rows"):
            assert np.isnan(encoder.offset({"n": [0, None, 1], "x": 1})).tolist() == [1, 1, 0]
        with pytest.raises(ValueError, match="no column 'n'"):
            encoder.offset({"g": ["b"], "x": [1]})


def test_the_fitted_rows_can_be_coded_again_with_one_variable_changed(frame):
    frame = frame.assign(year=[2001, 2002] * 6, flag=frame.x > 1.5).convert_dtypes()
    frame.loc[3, "y"] = None
    with pytest.warns(JaxelWarning, match="Dropped 1"):
        design = build_design("y ~ np.log(x):g + C(year) + flag + k + I(day.dt.year)", frame)
    encoder, rows = reloaded(design.encoder), design.frame
    assert [name for name in rows if not encoder.is_categorical(name)] == ["day", "x"]
    np.testing.assert_array_equal(encoder.transform(rows), design.X)
    change = encoder.transform(rows.assign(x=rows.x * np.e)) - design.X
    np.testing.assert_allclose(change.sum(axis=1), 1)
