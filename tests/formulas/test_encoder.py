import json

import numpy as np
import pandas as pd
import pytest

from jaxel.formulas._formula import Encoder, build_design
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


def reloaded(encoder, **changes):
    return Encoder.from_data(json.loads(json.dumps(encoder.to_data(), allow_nan=False)) | changes)


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "center(x) + scale(np.log(x))",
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
        "center({x}, 'a\"b')",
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
