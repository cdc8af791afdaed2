"""The data of a user's moments mean the same however they arrive."""

from collections import OrderedDict
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxel
from jaxel.analysis.pipeline.inputs._data import read_data
from jaxel.analysis.pipeline.inputs._moments import checked_likelihood

pytestmark = pytest.mark.filterwarnings("error")

V = [30000, 40000, 50000, 60000, 65000]
GROUP = [0, 1, 1, 0, 1]
THETA = np.array([0.5, 2.0])


def moments_of(function, data):
    likelihood, _ = checked_likelihood(function, data, THETA, {}, [])
    return np.asarray(likelihood.moments.matrix(likelihood.data, THETA).dense().columns)


def test_the_mean_square_of_narrow_integers_does_not_overflow():
    found = jaxel.estimate(
        lambda v, m: v**2 - m, np.int32([30000, 40000, 50000, 60000, 70000]), 0.0
    )
    assert found.theta == pytest.approx(2.7e9)


@pytest.mark.floors
@pytest.mark.parametrize(
    "values",
    [
        *(np.array(V, dtype) for dtype in ("uint16", "int32", "int64", "uint64", "float32", ">i4")),
        V,
        [Decimal(v) for v in V],
        np.array(V, object),
        jnp.array(V, "int32"),
        pd.Series(V, dtype="Int32"),
        pd.Series(V, dtype="uint16[pyarrow]"),
        pd.Series(V, dtype="category"),
        pl.Series(V, dtype=pl.UInt16),
        pa.chunked_array([V[:2], V[2:]], pa.int32()),
    ],
    ids=lambda values: f"{type(values).__name__}-{getattr(values, 'dtype', '')}",
)
def test_powers_and_differences_of_integers_are_exact_in_any_container(values):
    found = moments_of(lambda v, theta: (v**2, v**4, 1 - v), values)
    np.testing.assert_allclose(found.T, [[v**2, float(v**4), 1 - v] for v in V], rtol=1e-14)


@pytest.mark.parametrize(
    "make",
    [dict, pd.DataFrame, pl.DataFrame, pa.table, lambda data: pd.DataFrame(data).to_records()],
)
def test_an_index_stays_whole_and_booleans_serve_as_numbers_and_masks(make):
    a, b = np.array([[1, 1, 0, 0, 1], [1, 0, 1, 0, 0]], bool)
    data = {"v": np.int32(V), "group": np.int8(GROUP), "a": a, "b": b, "mask": b}
    data |= {"unused": [np.nan] * 5, "text": list("abcde")}

    def moments(row, theta):
        return row["v"] ** 4 * theta[row["group"]], row["a"] + row["b"], ~row["mask"]

    expected = [np.array(V, float) ** 4 * THETA[GROUP], 1 * a + b, ~b]
    np.testing.assert_allclose(moments_of(moments, make(data)), expected, rtol=1e-14)


@pytest.mark.parametrize("make", [dict, pd.DataFrame])
def test_large_identifiers_are_compared_exactly(make):
    ids = 2**60 + np.array(GROUP)
    found = moments_of(lambda row, theta: row["id"] == 2**60 + 1, make({"id": ids}))
    assert found.tolist() == [GROUP]


@pytest.mark.parametrize("make", [dict, pd.DataFrame])
@pytest.mark.parametrize(
    ("moments", "message"),
    [
        (lambda row, theta: row["gaps"], "'gaps'.* is not finite in 1 row, first in row 2"),
        (lambda row, theta: jnp.stack(list(row.values())), "'gaps'.* is not finite"),
        (lambda row, theta: row["v"] * row.get("gaps", 1), "'gaps'.* is not finite"),
        (lambda row, theta: theta[row["gaps"]], "'gaps'.* is not finite"),
        (lambda row, theta: row["text"], "'text'.* holds labels"),
        (jaxel.equations.mean("text"), "'text'.* holds labels"),
        (lambda row, theta: row["V"], "Did you mean v"),
    ],
)
def test_a_faulty_column_is_named_if_the_moments_use_it(make, moments, message):
    data = make({"v": V, "gaps": [1, 2, None, 4, 5], "text": list("abcde")})
    with pytest.raises(ValueError, match=message):
        moments_of(moments, data)


@pytest.mark.parametrize("seed", range(3))
def test_series_are_matched_by_index_to_one_another_and_to_the_options(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(size=(12, 3)), list("abcdefghijkl"), ["y", "x", "w"])
    frame["s"] = list("pqr") * 4

    def shuffled(part):
        return part.iloc[rng.permutation(len(part))]

    first = shuffled(frame)[:9]
    for data, leaves in (
        (first.y, [first.y]),
        ((first.y, shuffled(frame.x)), [first.y, first.x]),
        ({"y": first.y, "x": shuffled(frame.x)}, [first.x, first.y]),
        (OrderedDict(y=first.y, x=shuffled(frame.x)), [first.y, first.x]),
        ({"b": {"y": first.y}, "a": [shuffled(frame[["x", "w"]])]}, [first[["x", "w"]], first.y]),
        (first[["y"]], [first.y]),
    ):
        found = read_data(data, {"survey_weights": frame.w, "strata": shuffled(frame.s)}, [])
        for leaf, expected in zip(jax.tree.leaves(found.values), leaves, strict=True):
            np.testing.assert_array_equal(leaf, expected)
        np.testing.assert_array_equal(found.row_options["survey_weights"], first.w)
        assert found.row_options["strata"].tolist() == first.s.tolist()
    named = read_data({"y": first.y, "w": shuffled(frame.w)}, {"counts": "w"}, [])
    np.testing.assert_array_equal(named.row_options["counts"], first.w)


def test_lagged_series_are_still_taken_in_order_with_a_warning():
    series, notes = pd.Series(V), []
    with pytest.warns(jaxel.JaxelWarning, match=r"index of .data\[1\]. does not match.*in order"):
        now, before = read_data((series[1:], series[:-1]), {}, notes).values
    assert (now.tolist(), before.tolist(), len(notes)) == (V[1:], V[:-1], 1)


@pytest.mark.parametrize("make", [dict, pd.DataFrame])
@pytest.mark.parametrize("option", ["clusters", "strata"])
def test_labels_of_options_get_the_checks_of_a_formulas(make, option):
    data = make({"v": V, "g": ["a", "a ", "b", "B", "n/a"]})
    with pytest.warns(jaxel.JaxelWarning) as caught:
        found = read_data(data, {option: "g"}, [])
    assert [str(each.message)[:24] for each in caught] == [
        "Column 'g' has labels th",
        "Column 'g' has the label",
    ]
    assert pd.factorize(found.row_options[option])[0].tolist() == [0, 0, 1, 2, 3]
    with pytest.raises(ValueError, match=f"`{option}` is missing in 1 row"):
        read_data(data, {option: ["a", None, "b", "b", "a"]}, [])
