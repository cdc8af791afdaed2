"""Figures marked as melt's are from version 1.11.4 on the same rows, with tolerances of 1e-9."""

import numpy as np
import pandas as pd
import pytest
from answers.likelihood import log_ratios
from scipy import optimize, stats

import jaxel

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")

THRESHOLD = stats.chi2.ppf(0.95, 1)
PAIRS = ["a = b", "a = c", "b = c"]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    a, b, c, e = rng.normal(size=(4, 120))
    b = b + 0.5 * a
    y = 1 + 0.5 * a + 0.3 * b + 0.1 * c + (1 + 0.3 * np.abs(a)) * e
    columns = {"a": a, "b": b, "c": c, "y": y, "answer": np.where(y > 1, "yes", "no")}
    return pd.DataFrame(columns | {"count": rng.poisson(np.exp(0.3 + 0.3 * a))})


@pytest.fixture(scope="module")
def found(frame):
    return jaxel.estimate("y ~ a + b + c", frame, small_sample=False)


@pytest.fixture(scope="module")
def sm():
    return pytest.importorskip("statsmodels.api")


@pytest.mark.floors
def test_a_formula_gives_least_squares_with_robust_errors_and_melts_intervals(found, frame, sm):
    theirs = sm.formula.ols("y ~ a + b + c", frame).fit(cov_type="HC0")
    table = found.summary()
    assert list(table.index) == found.terms == ["Intercept", "a", "b", "c"]
    np.testing.assert_allclose(table[["estimate", "se"]].T, [theirs.params, theirs.bse], rtol=1e-6)
    melt = [[0.822825, -0.039014, 0.256787, -0.126651], [1.262803, 0.523567, 0.789814, 0.305894]]
    np.testing.assert_allclose(found.interval(), melt, atol=2e-6)
    prediction = theirs.get_prediction(frame[:3])
    np.testing.assert_allclose(found.predict(frame[:3]).iloc[:, 1:], prediction.conf_int(), 1e-6)


@pytest.mark.parametrize(
    ("hypothesis", "melt", "df"),
    [
        ("a = b", 1.11673894, 1),
        ("a - b", 1.11673894, 1),
        ("a + 2 * b = 1", 1.24455909, 1),
        (["a = b", "a = c"], 7.88543571, 2),
        (PAIRS, 7.88543571, 2),
        (["1e-9 * a = 1e-9 * b", "1e9 * a = 1e9 * c", "0.1 * a = b / 10"], 7.88543571, 2),
    ],
)
def test_profile_tests_are_melts(found, hypothesis, melt, df):
    result = found.test(hypothesis)
    assert (result.statistic, result.df) == (pytest.approx(melt, abs=1e-7), df)
    assert result.pvalue == pytest.approx(stats.chi2.sf(melt, df))


@pytest.mark.filterwarnings("ignore:el_test:FutureWarning")
def test_a_profile_test_is_that_of_statsmodels(found, frame, sm):
    theirs = sm.OLS(frame.y.to_numpy(), found.X).fit().el_test(np.zeros(1), np.array([1]))
    assert found.test("a = 0").statistic == pytest.approx(theirs[0], abs=1e-3)  # by Nelder-Mead


def test_a_far_hypothesis_is_followed_to_its_maximum(found, frame):
    def statistic(rest):
        rows = (frame.y.to_numpy() - found.X @ np.insert(rest, 1, 3.0))[:, None] * found.X
        return min(-2 * log_ratios(rows[None], 300)[0], 1e4)

    start = np.linalg.lstsq(np.delete(found.X, 1, axis=1), frame.y - 3 * frame.a)[0]
    best = optimize.minimize(statistic, start, method="BFGS", jac="3-point", tol=1e-3).fun
    assert best > 50 and found.test("a = 3").statistic == pytest.approx(best, abs=1e-3)
    assert found.test("a = 1000").pvalue == 0


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        (["a = b", "b = c", "a = c + 1"], "'a = c . 1' contradicts 'a = b' with 'b = c'"),
        ("a = a + 1", "contradicts itself"),
        ("a = a", "restricts no parameter"),
        ([], "restricts no parameter"),
        ("a * b = 1", "not linear"),
        ("a > 0", "inequality"),
        ("d = 0", "no coefficient 'd'"),
    ],
)
def test_a_hypothesis_that_cannot_be_tested_is_explained(found, hypothesis, message):
    with pytest.raises(ValueError, match=message):
        found.test(hypothesis)


@pytest.mark.parametrize(
    ("hypotheses", "melt"),
    [(PAIRS, [0.528748, 0.634473, 0.016009]), ([PAIRS[:2], "c = 0"], [0.021759, 0.740359])],
)
def test_adjusted_p_values_are_melts(found, hypotheses, melt):
    table, melt = found.tests(hypotheses), np.array(melt)
    assert list(table) == ["statistic", "df", "pvalue", "adjusted"]
    errors = np.sqrt(melt * (1 - melt) * (1e-6 + 1e-5))  # its draws, and at most ours
    assert (np.abs(table.adjusted - melt) < 4 * errors).all()
    assert table.equals(found.tests(hypotheses))


def test_simultaneous_intervals_are_melts_and_invert_the_adjusted_tests(found):
    melt = [[-0.87497, -0.25766, 0.05552], [0.27098, 0.57404, 0.85305]]
    contrasts = found.hypothesis(PAIRS, simultaneous=True)
    np.testing.assert_allclose([contrasts.lower, contrasts.upper], melt, atol=2e-3)
    table = found.summary(0.9, simultaneous=True)
    at_ends = found.tests([f"{name} = {end}" for name, end in table.upper.items()])
    np.testing.assert_allclose(at_ends.adjusted, 0.1, atol=1e-5)
    assert list(found.tests().index) == [f"{name} = 0" for name in found.terms]


def test_a_ratios_interval_inverts_the_linear_tests(found):
    row = found.hypothesis({"ratio": "a / b"}).loc["ratio"]
    assert row.estimate == pytest.approx(found.theta[1] / found.theta[2])
    for end in (row.lower, row.upper):
        assert found.test(f"a = {end} * b").pvalue == pytest.approx(0.05, abs=1e-6)


@pytest.mark.parametrize(
    ("response", "link", "term", "coefficient", "statistic"),
    [
        ("answer", "probit", "b", 0.3888115422, 11.4526659),
        ("count", "log", "a", 0.41765242, 21.6200643),
    ],
)
def test_links_give_melts_estimates_and_tests(frame, response, link, term, coefficient, statistic):
    found = jaxel.estimate(f"{response} ~ a + b + c", frame, link=link)
    assert found.theta[found.terms.index(term)] == pytest.approx(coefficient, abs=1e-5)
    assert found.test(f"{term} = 0").statistic == pytest.approx(statistic, abs=1e-5)
    if link == "probit":
        assert "'yes' (1)" in repr(found)
        slope = stats.norm.pdf(found.X @ found.theta).mean() * coefficient
        assert found.effects("b").estimate.item() == pytest.approx(slope, abs=1e-5)
    else:
        shifted = jaxel.estimate("count ~ a + b + c + offset(2 * a)", frame, link=link)
        assert shifted.test("a = -2").statistic == pytest.approx(statistic, abs=1e-5)


def test_units_and_offsets_move_the_estimate_and_leave_the_test(found, frame):
    changed = frame.assign(a=1e8 * (frame.a + 2000), y=1e-8 * frame.y)
    other = jaxel.estimate("y ~ a + b + c + offset(1e-8 * c)", changed, small_sample=False)
    np.testing.assert_allclose(other.theta[1:], (found.theta[1:] - [0, 0, 1]) / [1e16, 1e8, 1e8])
    joint = other.test(["1e8 * a = b", "b = c + 1e-8"])
    assert (joint.statistic, joint.df) == (pytest.approx(7.88543571, abs=1e-6), 2)


@pytest.mark.floors
def test_a_loaded_estimate_still_tests_and_profiles(found, tmp_path):
    found.save(tmp_path / "estimate")
    loaded = jaxel.load(tmp_path / "estimate")
    assert repr(loaded) == repr(found) and loaded.summary().equals(found.summary())
    pd.testing.assert_frame_equal(loaded.tests(PAIRS), found.tests(PAIRS))
    np.testing.assert_allclose(loaded.interval(0.5), found.interval(0.5), atol=1e-7)


def instrumented(first_stage, reduced_form, spare=0.0):
    """The instruments' coefficients are exactly those given."""
    z, extra, u, v = np.random.default_rng(3).normal(size=(4, 120))
    Z = np.c_[np.ones(120), z, extra]
    u, v = (noise - Z @ np.linalg.lstsq(Z, noise)[0] for noise in (u, 0.6 * u + v))
    x, y = first_stage * z + u, 3 + reduced_form * z + spare * extra + v
    return {"x": x, "y": y, "z": z, "extra": extra}


def profile_by_brute_force(data, slope):
    Z, residuals = np.c_[np.ones(120), data["z"], data["extra"]], data["y"] - slope * data["x"]

    def statistic(shift):
        return -2 * log_ratios(((residuals - shift * residuals.std())[:, None] * Z)[None])[0]

    middle = residuals.mean() / residuals.std()
    return optimize.minimize_scalar(statistic, bounds=(middle - 0.5, middle + 0.5)).fun


@pytest.mark.parametrize("strengths", [(-0.1, 0.4), (0.005, 2.0)])
def test_a_weak_instruments_two_rays_are_found_and_warned_of(strengths):
    data = instrumented(*strengths)
    with pytest.warns(jaxel.JaxelWarning, match=r"weak.*\(-inf, .*\] and \[.*, inf\)"):
        found = jaxel.estimate("y ~ [x ~ z + extra]", data)
    (lowest, left), (right, highest) = found.confidence_set().loc["x"].to_numpy()
    assert (lowest, highest) == (-np.inf, np.inf)
    for end in (left, right):
        assert profile_by_brute_force(data, end) == pytest.approx(THRESHOLD, abs=1e-4)
        assert found.test(f"x = {end}").pvalue == pytest.approx(0.05, abs=1e-5)


def test_an_over_identified_test_subtracts_the_maximum_and_extends_about_it():
    data = instrumented(1.0, 1.0, spare=0.1)
    found = jaxel.estimate("y ~ [x ~ z + extra]", data)
    least, total = profile_by_brute_force(data, found.theta[1]), profile_by_brute_force(data, 0.5)
    assert (found.statistic, found.df) == (pytest.approx(least, abs=1e-6), 1) and least > 0.5
    assert found.test("x = 0.5").statistic == pytest.approx(total - least, abs=1e-6)
    extended = jaxel.estimate("y ~ [x ~ z + extra]", data, family="extended")
    farther = found.theta[1] + (1 + total / 240) * (0.5 - found.theta[1])
    assert extended.test(f"x = {farther}").statistic == pytest.approx(total - least, abs=1e-5)
    assert extended.test(f"x = {extended.interval()[0][1]}").pvalue == pytest.approx(0.05, abs=1e-6)


def test_stratified_errors_are_those_of_rs_survey(real_data, tmp_path):
    frame = real_data("api_stratified")
    frame["schools"] = frame.stype.map({"E": 4421, "H": 755, "M": 1018})
    design = {"survey_weights": "pw", "strata": "stype", "population": "schools"}
    mean = jaxel.estimate(jaxel.equations.mean("api00"), frame, 0.0, **design)
    assert (mean.theta, mean.covariance.item() ** 0.5) == pytest.approx((662.287, 9.409), abs=5e-4)
    found = jaxel.estimate("api00 ~ ell + meals", frame, **design, small_sample=False)
    table = found.summary()
    np.testing.assert_allclose(table.estimate, [823.858, -0.5057, -3.1106], rtol=1e-4)
    np.testing.assert_allclose(table.se, [8.759, 0.3879, 0.2758], rtol=2e-4)
    found.save(tmp_path / "estimate")
    loaded = jaxel.load(tmp_path / "estimate").test(f"ell = {table.upper['ell']}")
    assert loaded.pvalue == pytest.approx(0.05, abs=1e-6)


def test_absorbed_firms_give_the_within_estimate_and_its_clustered_errors(sm):
    frame = sm.datasets.grunfeld.load_pandas().data
    with pytest.warns(jaxel.JaxelWarning, match="clusters"):
        found = jaxel.estimate("invest ~ value + capital", frame, absorb="firm", small_sample=False)
    assert found.theta == pytest.approx([0.110129, 0.310033], abs=1e-6)
    assert np.diag(found.covariance) ** 0.5 == pytest.approx([0.01434, 0.04980], abs=1e-5)


def test_censored_times_give_the_kaplan_meier_weighted_fit(sm):
    frame = sm.datasets.heart.load_pandas().data
    options = {"censored": frame.censors == 0, "censoring": "independent"}
    found = jaxel.estimate("np.log10(survival) ~ age", frame, **options)
    assert "Restricted mean, of min(np.log10(survival), 3.2492)" in repr(found)
    assert found.theta == pytest.approx([3.7771, -0.032817], rel=2e-5)
