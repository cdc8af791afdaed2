import pandas as pd
import pytest

from jaxel.formulas._read import build_design
from jaxel.formulas.frames._complete_rows import numeric_frame
from jaxel.runtime._warnings import JaxelWarning

pytestmark = pytest.mark.filterwarnings("error")


def frame_with(labels):
    rows = range(4 * len(labels))
    return pd.DataFrame({"y": [i % 5 for i in rows], "x": [i**2 for i in rows], "g": labels * 4})


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["south", "South", "north"], "differ only in .*'South' and 'south'"),
        (["New York", "New  York", "Ohio"], "'New  York' and 'New York'"),
        (["north east", "northeast"], "differ only"),
        (["a b", "a\u00a0b"], r"'a b' and 'a\\xa0b'"),
        (["ab", "ab\u200b"], "differ only"),
        (["caf\u00e9", "cafe\u0301"], r"'cafe\\u0301' and 'caf\\xe9'"),
        (["ab", "ab\x00"], "differ only"),
        (["ＡＢ", "AB"], "differ only"),
        (["a", "b", "n/a"], r"the label 'n/a'.*na_values=\['n/a'\]"),
        *((["a", "b", mark], "marks a missing") for mark in ("nan", "None", "<NA>", "NULL", "?")),
        *((["a", "b", mark], "marks a missing") for mark in ("#N/A", ".", "-", "N.A.", "Missing")),
    ],
)
def test_doubtful_labels_are_named_and_left_as_they_are(labels, message):
    with pytest.warns(JaxelWarning, match=f"Column 'g' .*{message}") as caught:
        design = build_design("y ~ g", frame_with(labels))
    assert set(design.levels["g"]) == set(labels)
    assert design.notes == (str(caught[0].message),) and caught[0].filename == __file__


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    "use",
    [
        lambda f: build_design("y ~ C(g):x", f),
        lambda f: build_design("y ~ I(g == 'south')", f),
        lambda f: build_design("y ~ [x ~ g]", f),
        lambda f: build_design("g ~ x", f),
        lambda f: build_design("y ~ x", f, row_options={"clusters": "g"}),
        lambda f: build_design("y ~ x", f, row_options={"strata": "g"}),
        lambda f: build_design("y ~ x", f, absorb="g"),
        lambda f: numeric_frame(f, {"clusters": "g"}),
    ],
)
def test_labels_are_checked_wherever_they_are_used(use, dtype):
    with pytest.warns(JaxelWarning, match="Column 'g' has labels that differ") as caught:
        use(frame_with(["south", "South"]).astype({"g": dtype}))
    assert len(caught) == 1


@pytest.mark.parametrize(
    "labels",
    [
        ["none", "low", "high"],
        ["None", "Low", "High"],
        ["+", "-"],
        ["#1", "#2"],
        ["*", "**"],
        ["s1 23", "s12 3"],
        ["resume", "résumé"],
    ],
)
def test_ordinary_labels_pass_in_silence(labels):
    assert not build_design("y ~ g", frame_with(labels)).notes


def test_labels_that_are_listed_or_unused_are_not_questioned():
    frame = frame_with(["AA", "Aa", "aa"])
    assert not build_design("y ~ C(g, levels=['aa', 'Aa', 'AA'])", frame).notes
    assert not build_design("y ~ x", frame).notes
    assert not build_design(
        "y ~ x", frame, row_options={"strata": "g", "counts": frame.g == "AA"}
    ).notes
