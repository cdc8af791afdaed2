from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxel.formulas._read import build_design
from jaxel.formulas.terms._encoder import Encoder
from jaxel.runtime._warnings import JaxelWarning

pytestmark = pytest.mark.filterwarnings("error")

Y = [0.5, 1.5, 0.25, 3.0]
IDS = [2**60 + 1, 2**60 + 2, 2**60 + 1, 2**60 + 3]


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "int32", "int64", "uint64", "Int8"])
@pytest.mark.parametrize(
    ("term", "exact"),
    [
        ("I(k**2)", lambda k: k**2),
        ("I(k**12)", lambda k: k**12),
        ("np.log(k**12)", lambda k: np.log(float(k**12))),
        ("np.power(k, 12)", lambda k: k**12),
        ("twelfth(k)", lambda k: k**12),
        ("I(k**-1)", lambda k: 1 / k),
        ("I(3 - k)", lambda k: 3 - k),
        ("I(k // 7 + k % 7)", lambda k: k // 7 + k % 7),
        ("I(k & 1)", lambda k: k & 1),
        ("I(k.astype(str) == '1')", lambda k: k == 1),
        ("is_one(k)", lambda k: k == 1),
        ("I(np.log(n) * (k.astype(str) == '1'))", lambda k: np.log(5) * (k == 1)),
        ("I(np.log(k + 1) * (k.astype(str) == '1'))", lambda k: np.log(2) * (k == 1)),
        ("I(table[k * 1 + 0])", lambda k: k / 2),
    ],
)
def test_a_term_of_integers_has_its_exact_value_whatever_their_width(dtype, term, exact):
    context = {
        "twelfth": lambda k: k**12,
        "is_one": lambda k: 1.0 * (k.astype(str) == "1"),
        "table": np.arange(128) / 2,
    }
    values = [1, 100, 127, 2]
    frame = pd.DataFrame({"y": Y, "k": pd.array(values, dtype), "n": 5})
    design = build_design(f"y ~ 0 + {term}", frame, context=context)
    expected = [[float(exact(k))] for k in values]
    np.testing.assert_allclose(design.X, expected, rtol=1e-14)
    loaded = Encoder.from_data(design.encoder.to_data())
    for new in (frame, frame.astype(float)):
        np.testing.assert_allclose(loaded.transform(new, context=context), expected, rtol=1e-14)


@pytest.mark.floors
@pytest.mark.parametrize(
    "make",
    [
        list,
        lambda ids: pd.array(ids, "Int64"),
        lambda ids: pd.array(ids, "uint64[pyarrow]"),
        lambda ids: [each and Decimal(each) for each in ids],
        pl.Series,
        pa.array,
    ],
)
def test_identifiers_that_floats_would_round_stay_apart(make):
    data = {"y": [*Y, 1.0], "id": make([*IDS, None])}
    with pytest.warns(JaxelWarning, match="Dropped 1 of 5"):
        design = build_design(f"y ~ C(id) + I(id % 10) + I(id == {IDS[0]})", data)
        clustered = build_design("y ~ 1", data, row_options={"clusters": "id"})
    assert design.columns[1:3] == (f"C(id)[T.{IDS[1]}]", f"C(id)[T.{IDS[3]}]")
    assert design.X[:, 1:].T.tolist() == [[0, 1, 0, 0], [0, 0, 0, 1], [7, 8, 7, 9], [1, 0, 1, 0]]
    assert design.encoder.transform({"id": IDS[3:]}).tolist() == [[1, 0, 1, 9, 0]]
    assert clustered.row_options["clusters"].tolist() == [0, 1, 0, 2]


def test_a_categorical_of_large_identifiers_predicts_from_plain_integers():
    design = build_design("y ~ id", {"y": Y, "id": pd.Categorical(IDS)})
    np.testing.assert_array_equal(design.encoder.transform({"id": IDS}), design.X)


def test_identifiers_beyond_64_bits_or_beside_a_nan_stay_apart_and_rounded_ones_are_named():
    clusters = {"clusters": "id"}
    huge = build_design(
        "y ~ 1", {"y": Y, "id": [2**70 + each for each in IDS]}, row_options=clusters
    )
    assert huge.row_options["clusters"].tolist() == [0, 1, 0, 2]
    for ids in ([*IDS, np.nan], np.ma.masked_equal([*IDS, 0], 0)):
        with pytest.warns(JaxelWarning, match="Dropped 1 of 5"):
            assert len(build_design("y ~ C(id)", {"y": [*Y, 1], "id": ids}).columns) == 3
    rounded = {"y": Y, "id": np.array(IDS, float) * [1, 1, 2, 2]}
    for formula, row_options in ("y ~ C(id)", {}), ("y ~ 1", clusters):
        with pytest.warns(JaxelWarning, match="'id' holds identifiers as floats"):
            build_design(formula, rounded, row_options=row_options)
    assert not build_design("y ~ id", rounded).notes


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(a + b)", [2, 1, 1, 0]),
        ("I(a - b)", [0, 1, -1, 0]),
        ("I(-a)", [-1, -1, 0, 0]),
        ("I((y > 1) + (y > 2))", [0, 1, 0, 2]),
        ("np.exp(a)", np.exp([1, 1, 0, 0])),
        ("I(~a & b)", [0, 0, 1, 0]),
        ("I(~(a * b))", [0, 1, 1, 1]),
        ("np.invert(a)", [0, 0, 1, 1]),
        ("I(day.dt.year ** 7)", [2020.0**7] * 4),
        ("np.power(day.dt.year, 3)", [2020**3] * 4),
        ("I(day.dt.year * day.dt.year * day.dt.year)", [2020**3] * 4),
        ("I(g.cat.codes * 100)", [0, 100, 200, 300]),
    ],
)
def test_booleans_and_the_narrow_integers_that_pandas_makes_compute_as_numbers(term, expected):
    data = {"y": Y, "a": [True, True, False, False], "b": [True, False] * 2}
    data |= {"day": pd.date_range("2020", periods=4), "g": pd.Categorical(list("pqrs"))}
    np.testing.assert_allclose(
        build_design(f"I(1 * a) ~ 0 + {term}", data).X[:, 0], expected, 1e-14
    )
