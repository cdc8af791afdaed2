"""Questions across a quantile regression's levels, from draws of a known distribution."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import chi2, norm

import jaxel
from jaxel.analysis.quantiles._result import wald_test

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning", "error::RuntimeWarning")
TAUS = [0.5, 0.1, 0.9]


def test_from_draws_alone_equal_slopes_is_the_wald_test_of_the_named_columns(made, frame):
    centre = np.ones((3, 4))
    centre[:, 0], centre[:, 1], centre[:, 2] = [0, -5, 5], [1, 0.8, 1.2], [1, 1, 1.3]
    result = made("y ~ x + g", frame, taus=TAUS, centre=centre)
    # The levels' draws are independent with sd 0.1, so the statistic is a sum of squares.
    squares = ((centre - centre.mean(axis=0)) ** 2).sum(axis=0) / 0.1**2
    for terms, columns in ((None, [1, 2, 3]), ("x", [1]), (["g", "g[T.b]"], [2, 3])):
        found = result.equal_slopes(terms)
        assert found.df == 2 * len(columns)
        assert found.statistic == pytest.approx(squares[columns].sum(), rel=0.13)  # 4 errors
        assert found.pvalue == pytest.approx(chi2.sf(found.statistic, found.df))
    assert replace(result, shared=["x"]).equal_slopes() == result.equal_slopes("g")


def test_noise_in_a_large_covariance_does_not_inflate_the_statistic():
    rng, df, found, raw = np.random.default_rng(0), 100, [], []
    for _ in range(20):
        draws = 1 + lfilter([np.sqrt(1 - 0.8**2)], [1, -0.8], rng.normal(size=(8, 350, df)), axis=1)
        pooled = draws[:, 50:].reshape(-1, df)
        found.append(wald_test(draws[:, 50:]).statistic)
        raw.append(pooled.mean(0) @ np.linalg.solve(np.cov(pooled.T), pooled.mean(0)))
    assert np.mean(raw) > 1.12 * df
    assert np.mean(found) == pytest.approx(df, abs=4 * np.std(found) / np.sqrt(20))
    for length in (10, 60):
        with pytest.raises(ValueError, match="too few effective draws"):
            wald_test(draws[:, :length])


def test_equal_slopes_refuses_what_the_fit_has_decided(made, frame):
    result = made("y ~ x + z", frame, taus=TAUS)
    for changed, terms, message in [
        (replace(result, shared=["x"]), "x", "only repeat"),
        (replace(result, shrink={"z": 0.1}), None, "only repeat"),
        (replace(result, shared=["x", "z"]), None, "No slope is free"),
        (made("y ~ x", frame, taus=[0.5]), None, "one level"),
        (made("y ~ 0 + g + x", frame, taus=TAUS), None, "stand for the intercept"),
    ]:
        with pytest.raises(ValueError, match=message):
            changed.equal_slopes(terms)
    with pytest.warns(jaxel.ConvergenceWarning, match="Do not rely on this test"):
        replace(result, draws=result.draws[:, :50]).equal_slopes()


def test_a_simultaneous_band_is_sidaks_for_independent_levels_and_pointwise_for_equal(made, frame):
    draws = np.random.default_rng(0).normal(size=(4, 5000, 3, 2))
    draws[..., 1] = draws[:, :, :1, 1]
    band = made("y ~ x", frame, taus=TAUS, draws=draws).summary(0.9, simultaneous=True)
    half = norm.interval(np.tile([0.9 ** (1 / 3), 0.9], 3))
    np.testing.assert_allclose(band[["lower", "upper"]].T, half, atol=0.09)  # 4 errors


@pytest.mark.parametrize(
    "ask",
    [
        lambda r: r.contrast("x", 0.9, 0.1),
        lambda r: r.crossing(),
        lambda r: r.equal_slopes(),
        lambda r: r.evidence(),
        lambda r: r.plot(simultaneous=True),
        lambda r: r.plot("pairs"),
        lambda r: r.hypothesis("x[0.9] - Intercept[0.1]"),
        lambda r: r.hypothesis(["x[0.5]", "x - x[0.5]"]),
        lambda r: r.hypothesis(lambda b: b["x"].max(axis=1)),
        lambda r: r.hypothesis(lambda b: b["x[0.9]"] > b["x[0.1]"] - 5),
    ],
)
def test_separate_levels_refuse_questions_across_them(made, frame, ask):
    with pytest.raises(ValueError, match='joint=True, and bandwidth="auto"'):
        ask(made("y ~ x", frame, taus=TAUS, joint=False))


def test_separate_levels_answer_questions_within_one(made, frame):
    joint = made("y ~ x", frame, taus=TAUS)
    asked = ["x[0.9] - Intercept[0.9]", "x > Intercept", lambda b: b["x"] ** 2]
    separate = replace(joint, joint=False)
    np.testing.assert_array_equal(separate.hypothesis(asked), joint.hypothesis(asked))
    np.testing.assert_array_equal(separate.effects(), joint.effects())


def test_the_header_states_the_options_and_a_file_keeps_them(made, frame, tmp_path):
    options = {"joint": False, "shared": ["x"], "shrink": {"z": 0.05}, "noncrossing": True}
    first_stage = pd.DataFrame({"F": [20.0]}, ["x"])
    made("y ~ x + z", frame, taus=TAUS, first_stage=first_stage, **options).save(tmp_path / "fit")
    shown = repr(jaxel.load(tmp_path / "fit"))
    assert shown.startswith("Instrumental quantile regression")
    for words in ("on its own", "all levels: x", "z (sd 0.05)", "in order", "F = 20.0 for x"):
        assert words in shown


@pytest.mark.floors
def test_plots_of_nineteen_levels_draw_each_and_keep_their_legends_short(made, frame):
    fields = {"least_squares": np.array([0.3, 0.7]), "predictor": ("x", frame.x.to_numpy())}
    result = made("y ~ x", frame, taus=np.arange(1, 20) / 20, **fields)
    ax = result.plot()
    assert len({tuple(line.get_color()) for line in ax.lines}) == 19
    assert not ax.get_legend().get_texts()
    (ax,) = result.plot(terms="x", simultaneous=True, least_squares=True)
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    band = result.summary(simultaneous=True).xs("x", level="term")
    np.testing.assert_array_equal(lines["95% simultaneous band"], band["lower"])
    assert lines["least squares"] == [0.7, 0.7]
