import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxel.formulas._read import build_design, design_from_arrays
from jaxel.formulas.frames._complete_rows import numeric_frame
from jaxel.runtime._warnings import JaxelWarning

pytestmark = pytest.mark.filterwarnings("error")

TIDY = {
    "y": [1.5, 2.5, 0.5, 4.0, 3.0, 6.0],
    "x": [100, 20, 30, 120, 50, 60],
    "flag": [True, False, True, True, False, False],
    "g": ["a", "b", "c", "a", "b", "c"],
}
FORMULA = "y ~ I(x**2) + flag + g"
EXPECTED = [
    [1, x**2, flag, g == "b", g == "c"] for _, x, flag, g in zip(*TIDY.values(), strict=True)
]
# As a file's dictionary often is: in no particular order, and with an entry to spare.
DICTIONARY = pa.DictionaryArray.from_arrays([2, 3, 0] * 2, ["c", "unused", "a", "b"])
ARROW = pa.table(TIDY | {"g": DICTIONARY, "x": pa.array(TIDY["x"], pa.int8())})


@pytest.fixture
def frame():
    return pd.DataFrame(TIDY)


@pytest.mark.floors
@pytest.mark.parametrize(
    "untidy",
    [
        lambda f: TIDY,
        lambda f: f.convert_dtypes(),
        lambda f: f.astype(object),
        lambda f: f.astype({"x": "int8", "y": "float32"}),
        lambda f: f.assign(x=[Decimal(x) for x in f.x]),
        lambda f: f.assign(g=pd.Categorical(f.g, ["unused", "a", "b", "c"])),
        lambda f: f.assign(g=["a ", "b", " c", "a", "b", "c"]),
        lambda f: f.assign(g=pd.Categorical(["a ", "b", "c ", "a", "b", "c"])),
        lambda f: f.set_axis([3, 3, 0, 0, 9, 1]),
        lambda f: f.assign(other=np.nan, more=np.inf),
        lambda f: pl.DataFrame(TIDY),
        lambda f: pl.DataFrame(TIDY).cast({"g": pl.Categorical, "x": pl.Int8}),
        lambda f: pl.DataFrame(TIDY).cast({"g": pl.Enum(["unused", "a", "b", "c"])}),
        lambda f: ARROW,
        lambda f: ARROW.to_batches()[0],
        lambda f: {name: ARROW[name] for name in TIDY},
        lambda f: {name: pa.array(values) for name, values in TIDY.items()},
        lambda f: ARROW.to_pandas(types_mapper=pd.ArrowDtype),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.to_records(),
        lambda f: f.astype({"x": pd.SparseDtype(int)}),
        lambda f: TIDY | {"x": np.array(TIDY["x"], ">u2")},
        lambda f: {
            "y": f.y,
            "x": f[["x"]][::-1],
            "flag": f.flag.sort_values(),
            "g": f.g.sort_values(),
        },
    ],
)
def test_an_untidy_frame_gives_the_tidy_design(frame, untidy):
    design = build_design(FORMULA, untidy(frame))
    assert design.columns == ("Intercept", "I(x ** 2)", "flag", "g[T.b]", "g[T.c]")
    assert design.X.dtype == design.y.dtype == np.float64
    np.testing.assert_array_equal(design.X, EXPECTED)
    np.testing.assert_array_equal(design.y, TIDY["y"])
    np.testing.assert_array_equal(design.encoder.transform(untidy(frame)), EXPECTED)


def arrow_backed(data):
    return pa.table(data).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, dict, pa.table, arrow_backed])
@pytest.mark.parametrize("column", TIDY)
def test_a_row_with_a_missing_value_is_dropped_with_a_count(make, column):
    data = {name: [None if name == column else v[0], *v] for name, v in TIDY.items()}
    with pytest.warns(JaxelWarning, match=rf"Dropped 1 of 7 rows .*'{column}': 1") as caught:
        design = build_design(FORMULA, make(data), row_options={"counts": range(7)})
    np.testing.assert_array_equal(design.X, EXPECTED)
    np.testing.assert_array_equal(design.row_options["counts"], range(1, 7))
    assert (design.dropped, design.notes) == (1, (str(caught[0].message),))
    assert caught[0].filename == __file__


def test_levels_and_means_come_from_the_rows_kept(frame):
    frame.loc[[2, 5], "y"] = np.nan
    frame.loc[2, "x"] = np.nan
    with pytest.warns(JaxelWarning, match="Dropped 2 of 6"):
        design = build_design("y ~ g + center(x) + C(x)", frame)
    assert design.levels["g"] == {"a": 2, "b": 2}
    assert design.columns[3:] == ("C(x)[T.50]", "C(x)[T.100]", "C(x)[T.120]")
    np.testing.assert_array_equal(design.X[:, 2], [27.5, -52.5, 47.5, -22.5])


def test_a_comparison_does_not_turn_a_missing_value_into_false(frame):
    frame.loc[0, "x"] = np.nan
    with pytest.warns(JaxelWarning, match="Dropped 1 of 6"):
        assert build_design("y ~ I(x > 40)", frame).levels == {"I(x > 40)": {False: 2, True: 3}}


@pytest.mark.parametrize("formula", ["y ~ x", "x ~ y", "y ~ np.log(x)", "y ~ ."])
@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["1,5", "2,5", "3", "4,25"], "'1,5'.*decimal="),
        (["1,200.5", "900", "800", "700"], "'1,200.5'.*thousands="),
        (["$5", "$6", "12%", "7 €"], r"'\$5'"),
        (["1.5", ".", ".", "."], r"na_values=\['.'\]"),
        ([1.5, "NA", 2.5, 3.5], r"na_values=\['NA'\]"),
        (["1.5", "2", "3", "Total"], "because of 'Total'"),
        (["1.5", "2", "3", "4"], "pd.to_numeric"),
        (["2020-01-02", "2020-01-03", "03/01/2020", "4.1.2020"], "pd.to_datetime"),
    ],
)
def test_numbers_read_as_text_are_refused_with_the_cure(formula, values, cause):
    with pytest.raises(ValueError, match=f"Column 'x' holds (numbers|dates) as text.*{cause}"):
        build_design(formula, pd.DataFrame({"y": [1, 2, 3, 4], "x": values}))


@pytest.mark.parametrize("dtype", ["str", "category"])
def test_hundreds_of_levels_need_asking_for(dtype):
    frame = pd.DataFrame({"y": 1.0, "my id": [f"id{i % 200}" for i in range(1000)]})
    frame = frame.astype({"my id": dtype})
    with pytest.raises(ValueError, match=r"200 different labels.*write C\(`my id`\)"):
        build_design("y ~ .", frame)
    assert build_design("y ~ C(`my id`)", frame).X.shape == (1000, 200)


def test_dates_need_a_unit(frame):
    frame["day"] = pd.to_datetime([f"202{year}-03-01" for year in (0, 0, 1, 1, 2, 2)])
    with pytest.raises(ValueError, match="'day' holds dates"):
        build_design("y ~ day", frame)
    for data in (frame, pl.DataFrame({"y": TIDY["y"], "day": frame.day.dt.date.tolist()})):
        assert build_design("y ~ I(day.dt.year)", data).X[::2, 1].tolist() == [2020, 2021, 2022]
    assert build_design("y ~ C(day)", frame).columns[1] == "C(day)[T.2021-03-01]"


@pytest.mark.parametrize(
    ("text", "formula", "message"),
    [
        ("y;x\n1,5;2,5\n", "y ~ x", "sep=';'"),
        ("y\tx\n1\t2\n", "y ~ x", r"sep='\\t'"),
        ("Report,\ny,x\n1,2\n", "y ~ x", "skiprows="),
        (",y,x\n0,1,2\n1,2,3\n", "y ~ .", "index_col=0"),
        ("y,x\n", "y ~ x", "no rows"),
        ("y,x\n1,\n2,\n", "y ~ x", "Each of the 2 rows has a missing value.*'x': 2"),
        ("y,x\n1,2\n2,inf\n", "y ~ x", r"'x' is infinite in 1 row \(first at index 1\)"),
        ("y,x,x \n1,2,3\n", "y ~ x", "2 columns are named 'x'"),
        ("y,net pay\n1,2\n", "y ~ net pay", "backticks.*`net pay`"),
        ("y,g\n1,a\n2,a\n", "y ~ g", "'g' has the one level 'a'"),
    ],
)
def test_a_badly_read_file_is_refused_with_the_cure(text, formula, message):
    with pytest.raises(ValueError, match=message):
        build_design(formula, pd.read_csv(io.StringIO(text)))


def test_a_variable_in_the_index_is_pointed_out(frame):
    with pytest.raises(ValueError, match="reset_index"):
        build_design("y ~ x", frame.set_index("x"))


def test_a_single_value_in_a_dict_holds_for_every_row(frame):
    X = build_design("y ~ g + x", frame).encoder.transform({"g": "b", "x": [1, 2]})
    assert X.tolist() == [[1, 1, 0, 1], [1, 1, 0, 2]]


def test_options_follow_the_index_and_clusters_become_codes(frame):
    row_options = {"counts": frame.x, "clusters": "g", "survey_weights": None}
    design = build_design("y ~ x", frame.iloc[[4, 0, 1]], row_options=row_options)
    assert design.row_options["counts"].tolist() == [50, 100, 20]
    assert design.row_options["clusters"].tolist() == [0, 1, 0]
    assert design.row_options["survey_weights"] is None


def test_a_missing_cluster_drops_its_row(frame):
    with pytest.warns(JaxelWarning, match="'clusters': 2"):
        design = build_design(
            "y ~ x", frame, row_options={"clusters": ["p", None, "q", " ", "p", "q"]}
        )
    assert design.kept.tolist() == [0, 2, 4, 5]


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ("n", "no column 'n'"),
        ("g", "'g' holds labels"),
        ([1, 2], "2 values for 6 rows"),
        (3, "one value a row"),
        ([1, 1, -1, 1, 1, 1], "must not be negative.*index 2"),
        ([1, 1, np.inf, 1, 1, 1], "infinite"),
        (np.zeros(6), "zero in every row"),
        (pd.Series(1, index=range(10, 16)), "index of 'counts' does not match"),
    ],
)
def test_bad_counts_are_refused(frame, counts, message):
    with pytest.raises(ValueError, match=message):
        build_design("y ~ x", frame, row_options={"counts": counts})


def test_a_numeric_frame_keeps_its_order_and_refuses_labels(frame):
    frame.loc[1, "y"] = np.nan
    with pytest.warns(JaxelWarning, match="Dropped 1 of 6"):
        numbers = numeric_frame(frame, {"clusters": "g"})
    assert numbers.columns == ("y", "x", "flag")
    np.testing.assert_array_equal(numbers.values[:2], [[1.5, 100, 1], [0.5, 30, 1]])
    with pytest.raises(ValueError, match="'g' holds labels"):
        numeric_frame(frame)
    with pytest.raises(ValueError, match=r"Call .collect\(\)"):
        numeric_frame(pl.LazyFrame(TIDY))


def test_a_nan_that_is_not_null_is_missing_too():
    with pytest.warns(JaxelWarning, match="Dropped 1 of 3"):
        design = build_design("y ~ x", arrow_backed({"y": [1.0, 2, 3], "x": [1, np.nan, 2]}))
    assert design.kept.tolist() == [0, 2]


def test_a_null_within_a_dictionary_is_missing():
    labels = pa.array(["b", "a", None]).dictionary_encode(null_encoding="encode")
    with pytest.warns(JaxelWarning, match="Dropped 1 of 3"):
        assert build_design("y ~ g", {"y": [1, 2, 3], "g": labels}).columns[1] == "g[T.b]"


def test_an_ordered_dictionary_keeps_its_order():
    grade = pa.DictionaryArray.from_arrays([0, 1, 1], ["low", "high"], ordered=True)
    assert build_design("y ~ g", {"y": [1, 2, 3], "g": grade}).columns[1] == "g[T.high]"


def test_beside_an_array_the_responses_index_matches_the_options(frame):
    X, counts = frame[["x"]].to_numpy(), frame.x.sort_values()
    design = design_from_arrays(X, frame.y, row_options={"counts": counts})
    assert design.row_options["counts"].tolist() == TIDY["x"]
    with pytest.warns(JaxelWarning, match="index of 'counts' does not match.*taken in order"):
        design = design_from_arrays(
            X, frame.y.set_axis(range(1, 7)), row_options={"counts": frame.x}
        )
    assert design.row_options["counts"].tolist() == TIDY["x"]


SIZES = {"a": 10, "b": 20, "c": 30}


@pytest.mark.parametrize("population", ["N", [10, 20, 30] * 2, SIZES, pd.Series(SIZES)])
def test_strata_keep_their_labels_and_censored_rows_their_times(frame, population):
    row_options = {"strata": "g", "population": population, "censored": "flag"}
    design = build_design(
        "np.log(y) ~ x", frame.assign(N=frame.g.map(SIZES)), row_options=row_options
    )
    assert design.row_options["strata"].tolist() == TIDY["g"]
    assert design.row_options["population"].tolist() == [10, 20, 30] * 2
    assert design.row_options["censored"].tolist() == TIDY["flag"]
    np.testing.assert_array_equal(design.row_options["times"], np.log(TIDY["y"]))


@pytest.mark.parametrize(
    ("formula", "row_options", "message"),
    [
        ("y ~ x", {"censored": [1, 2] * 3}, "'censored' is 2 in 3 rows"),
        ("y ~ x", {"censored": "g"}, "'g' holds labels"),
        ("C(flag) ~ x", {"censored": "flag"}, "two labels"),
        ("y ~ x", {"strata": "g", "population": {"a": 5, "b": 5}}, "no size for the strata 'c'"),
        ("y ~ x", {"population": SIZES}, "pass `strata` too"),
    ],
)
def test_bad_censoring_and_populations_are_refused(frame, formula, row_options, message):
    with pytest.raises(ValueError, match=message):
        build_design(formula, frame, row_options=row_options)
