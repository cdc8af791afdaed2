"""Counts give the design that the repeated rows give."""

import numpy as np
import pandas as pd
import pytest
from formulaic.utils.stateful_transforms import stateful_transform

from jaxel.formulas._read import build_design
from jaxel.runtime._warnings import JaxelWarning

pytestmark = pytest.mark.filterwarnings("error")


@stateful_transform
def from_median(x, _state=None):
    return x - _state.setdefault("median", np.median(x))


def table_of(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({name: rng.uniform(1, 3, 30) for name in ("y", "x", "z")})
    frame["x"] = frame.x.round(1)  # with ties
    frame["g"] = rng.choice(list("bcd"), 30)
    frame["n"] = rng.integers(0, 6, 30)
    if seed % 2:  # a row that was never observed, and holds what no fit could use
        frame.loc[30] = [np.inf, -50.0, 9.0, "a", 0]
        frame.loc[31] = [-1.0, -50.0, 9.0, "A", 0]
    return frame


def repeated(frame):
    return frame.loc[frame.index.repeat(frame.n)]


STATEFUL = [
    "center(y) ~ center(x) + scale(np.log(x)) + standardize(z) + g",
    "y ~ scale(x, center=False) + scale(x, 2, ddof=0) + standardize(x, rescale=False)",
    "y ~ scale(x, scale=3) + standardize(z, ddof=1) + I(scale(x) * center(scale(x) ** 2))",
    "np.log(y) ~ poly(x, 3):g + poly(z, degree=2, raw=True)",
    "y ~ bs(x, df=6) + bs(z, 3, degree=1) + bs(z, knots=[2], include_intercept=True)",
    "y ~ bs(x, df=5, lower_bound=1.4, extrapolation='clip') + scale(bs(z, df=4))",
    "y ~ bs(x, df=5, upper_bound=2.5, extrapolation='extend')",
    "y ~ cr(x, df=4) + cr(z, df=3, constraints='center') + cc(z, df=3, constraints='center')",
    "y ~ cs(x, df=3, constraints='center', lower_bound=1.4, extrapolation='zero')",
    "y ~ from_median(x) + offset(center(z))",
    "y ~ C(g, contr.sum) + [center(x) ~ poly(z, 2)]",
]
POOLED = [
    "I(y / y.std()) ~ I(x - x.mean()) + I(z > np.median(z))",
    "y ~ C(pd.qcut(z, 3)) + x.rank() + poly(x - x.mean(), 2) + bs(z / z.sum(), df=4)",
    "y ~ I(x - x.groupby(g).transform('mean'))",
]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("formula", STATEFUL + POOLED)
def test_counts_give_the_design_of_the_repeated_rows(formula, seed):
    frame, context = table_of(seed), {"pd": pd, "from_median": from_median}
    ours = build_design(formula, frame, row_options={"counts": "n"}, context=context)
    theirs = build_design(formula, repeated(frame), context=context)
    counts = ours.row_options["counts"].astype(int)
    assert (ours.columns, ours.levels, ours.notes) == (theirs.columns, theirs.levels, theirs.notes)
    np.testing.assert_array_equal(counts, frame.n[ours.kept])
    for part in ("y", "X", "Z", "offset"):
        if (expected := getattr(theirs, part)) is not None:
            np.testing.assert_allclose(getattr(ours, part).repeat(counts, 0), expected, atol=1e-11)
    if formula in STATEFUL:
        new = repeated(frame)[::7]
        np.testing.assert_allclose(ours.encoder.transform(new), theirs.X[::7], atol=1e-11)


def test_centring_follows_the_counts_and_uncounted_rows_keep_their_places():
    x = np.arange(40.0)
    counts = np.select([x < 10, x < 30], [0, 1], 5)
    design = build_design(
        "y ~ center(x)", {"x": x, "y": x + np.sin(x)}, row_options={"counts": counts}
    )
    fit = np.linalg.lstsq(design.X * np.sqrt(counts)[:, None], design.y * np.sqrt(counts))[0]
    assert fit[0] == pytest.approx(30.1963, abs=5e-5)


def test_counts_too_large_to_repeat_or_not_whole_still_weigh_the_transforms():
    frame = table_of(0).query("n > 0")
    for unit in (1e12, 1.5, 1 / frame.n.sum()):
        counts = frame.n * unit
        formula = "y ~ center(x) + poly(x, 2) + scale(x) + bs(x, df=4)"
        X = build_design(formula, frame, row_options={"counts": counts}).X
        np.testing.assert_allclose(np.average(X[:, 1:5], axis=0, weights=counts), 0, atol=1e-12)
        with pytest.warns(JaxelWarning, match="takes each of them once, whatever its count"):
            build_design("y ~ I(x - x.mean())", frame, row_options={"counts": counts})


def test_a_term_in_which_copies_of_a_row_differ_is_named():
    with pytest.warns(JaxelWarning, match=r"np.cumsum\(x\) depends on the other rows"):
        build_design("y ~ np.cumsum(x)", table_of(0), row_options={"counts": "n"})


def test_a_table_with_one_row_a_label_is_not_taken_for_identifiers():
    frame = pd.DataFrame({"y": range(12), "g": list("abcdefghijkl"), "n": 30})
    assert build_design("y ~ g", frame, row_options={"counts": "n"}).levels["g"]["a"] == 30
