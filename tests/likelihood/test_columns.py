import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxel
from jaxel.equations import mean, variance
from jaxel.likelihood._equation import as_equation, as_rows
from jaxel.likelihood._likelihood import build_likelihood

WAGES = [30000, 40000, 50000, 60000, 70000]


@pytest.mark.floors
@pytest.mark.parametrize("is_double", [True, False])
@pytest.mark.parametrize(
    "values",
    [
        np.int32(WAGES),
        np.int64(WAGES) * 10**5,
        np.uint64([2**63 + 2048]),
        np.int8([100, -128]),
        np.uint8([0, 200]),
        np.float16([300, 500]),
        pd.Series(WAGES, dtype="Int32"),
    ],
    ids=lambda values: str(values.dtype),
)
def test_no_column_overflows_when_shifted_and_squared(values, is_double):
    with jax.enable_x64(is_double):
        column = np.asarray(as_rows({"v": values})[0]["v"])
    np.testing.assert_allclose((column - 1) ** 2, (np.asarray(values, float) - 1) ** 2, rtol=1e-6)


def test_narrow_integers_give_the_likelihood_of_floats_traced_or_not():
    def at(values):
        return jaxel.log_likelihood(lambda v, m: v**2 - m, values)(2.7e9)

    assert jax.jit(at)(np.int32(WAGES)) == at(jnp.int32(WAGES)) == pytest.approx(0, abs=1e-12)


def test_codes_can_still_index_and_long_identifiers_stay_exact():
    data = as_rows({"group": np.uint8([0, 1]), "id": np.array([2**60, 2**60 + 1])})[0]
    assert np.array([5, 7])[data["group"]].tolist() == [5, 7]
    assert data["id"].tolist() == [2**60, 2**60 + 1]


def test_a_masked_value_is_not_read_as_a_number():
    assert np.isnan(as_rows(np.ma.masked_equal([1, -99], -99))[0]).tolist() == [False, True]


@pytest.mark.parametrize("arrange", [lambda x, y: (x, y), lambda x, y: {"x": x, "y": y}])
def test_series_are_matched_by_their_index(arrange):
    frame = pd.DataFrame(np.random.default_rng(0).uniform(size=(9, 3)), columns=list("xyw"))
    shuffled = frame.sample(frac=1, random_state=0)
    mixed = build_likelihood(mean(), arrange(shuffled.x, frame.y), survey_weights=frame.w[::-1])
    tidy = build_likelihood(mean(), arrange(shuffled.x, shuffled.y), survey_weights=shuffled.w)
    jax.tree.map(np.testing.assert_array_equal, mixed, tidy)
    beside = build_likelihood(mean(), shuffled, survey_weights=frame.w)
    jax.tree.map(np.testing.assert_array_equal, beside.sampling, tidy.sampling)


@pytest.mark.parametrize("index", [[1, 2, 3], [0, 0, 1]])
def test_indexes_that_cannot_be_matched_are_refused(index):
    with pytest.raises(ValueError, match="index of `clusters`"):
        jaxel.log_likelihood(mean(), pd.Series([1, 2, 3]), clusters=pd.Series([1, 2, 3], index))


@pytest.mark.parametrize(
    "moments", [lambda row, beta, _: row[0] @ beta, variance(x=0)], ids=["own", "variance"]
)
def test_float32_products_ask_for_full_precision(moments):
    data = np.ones((5, 2), np.float32), np.ones(5, np.float32)
    matrix = jax.jit(lambda data, beta: as_equation(moments).matrix(data, beta, 1.0))
    text = matrix.lower(data, np.ones(2, np.float32)).as_text()
    assert text.count("dot_general") == text.count("[HIGHEST, HIGHEST]") == 1
