import numpy as np
import pandas as pd
import pytest

from jaxel.formulas._read import build_design, read_design

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "cases": np.array([0, 2, 0, 5, 1, 3], np.uint8),
            "herd size": np.array([4, 8, 0, 5, 2, 9], np.uint8),
            "x": [1.0, 2.0, 90.0, 4.0, 5.0, 3.0],
            "g": list("aacbbb"),
        }
    )


@pytest.mark.parametrize("group_term", ["", " + (1 | g)"])
@pytest.mark.parametrize("inside", ["cases, `herd size` - cases", "a=cases, b=`herd size`-cases"])
def test_a_row_with_no_trials_is_counted_and_leaves_no_trace(frame, inside, group_term):
    design = build_design(f"cbind({inside}) ~ center(x){group_term}", frame)
    np.testing.assert_array_equal(design.trials, [4, 8, 5, 2, 9])
    np.testing.assert_array_equal(design.y, [0, 0.25, 1, 0.5, 1 / 3])
    np.testing.assert_array_equal(design.X[:, 1], [-2, -1, 1, 2, 0])
    assert design.response == "cbind(cases, `herd size` - cases)"
    assert (design.left_out, design.dropped) == (("1 row with no trials",), 0)
    assert [len(grouping.labels) for grouping in design.groupings] == [2] * bool(group_term)


def test_a_row_with_no_trials_still_counts_in_its_stratum(frame):
    options = {"strata": np.arange(6) // 3}
    design = build_design("cbind(cases, `herd size` - cases) ~ x", frame, row_options=options)
    np.testing.assert_array_equal(design.row_weights, [1, 1, 0, 1, 1, 1])
    assert (design.trials > 0).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("cbind(`herd size`, cases - `herd size`) ~ x", {}, "negative number of failures.*4 rows"),
        ("cbind(-cases, x) ~ 1", {}, "negative number of successes"),
        ("cbind(cases) ~ x", {}, "must hold two numbers"),
        ("cbind(cases, g) ~ x", {}, "'g' holds labels"),
        ("cbind(0 * x, 0 * cases) ~ g", {}, "no trials in any row"),
        ("cbind(cases, x) ~ x", {}, "on both sides"),
        ("x ~ cbind(cases, cases)", {}, "alone, left of the"),
        ("cbind(cases, x) ~ 1", {"censored": np.arange(6) > 3}, "counts trials"),
    ],
)
def test_what_cannot_be_trials_is_refused(frame, formula, options, message):
    with pytest.raises(ValueError, match=message):
        read_design(formula, frame, options)
