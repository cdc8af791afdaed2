import numpy as np
import pandas as pd
import pytest
from answers.likelihood import log_ratios
from answers.posteriors import X
from scipy import optimize, stats

import jaxel
from jaxel import equations

THRESHOLD = stats.chi2.ppf(0.95, 1)


def mean(row, mu):
    return row - mu


def instrumented(strength):
    z, u, v = np.random.default_rng(1).normal(size=(3, 80))
    instruments = np.c_[np.ones(80), z, z**3]
    # With this sample's chance correlation taken out, the strength is exactly as given.
    x = strength * z + u + v - instruments @ np.linalg.lstsq(instruments, u + v)[0]
    return np.c_[np.ones(80), x], 1 + 2 * x + u, instruments


@pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
def test_the_known_interval_in_any_units(unit):
    found = jaxel.estimate(mean, unit * X, 1.0)
    assert found.theta / unit == pytest.approx(4)
    assert found.covariance / unit**2 == pytest.approx(X.var() / 5)
    assert np.divide(found.interval(), unit) == pytest.approx([2.061108, 7.238369], abs=1e-6)
    assert (found.df, found.pvalue) == (0, 1)


def test_a_functions_interval_is_the_image_of_the_parameters():
    lower, upper = jaxel.estimate(mean, X, 0.0).interval(function=lambda mu: {"inverse": 1 / mu})
    assert [1 / upper["inverse"], 1 / lower["inverse"]] == pytest.approx([2.061108, 7.238369])


def test_the_maximum_and_a_profile_match_a_brute_force_search():
    x, y, z = data = instrumented(2.0)
    found = jaxel.estimate(equations.instrumental(), data, np.zeros(2))

    def statistic(theta):
        return -2 * log_ratios(((y - x @ theta)[:, None] * z)[None])[0]

    best = optimize.minimize(statistic, [1, 2], method="Nelder-Mead", tol=1e-9)
    assert found.theta == pytest.approx(best.x, abs=1e-5)
    assert (found.statistic, found.df) == (pytest.approx(best.fun, abs=1e-8), 1)
    assert found.pvalue == pytest.approx(stats.chi2.sf(best.fun, 1))
    for end in found.interval():
        profile = optimize.minimize_scalar(lambda a, b=end[1]: statistic([a, b]), (0.9, 1.1))
        assert profile.fun - best.fun == pytest.approx(THRESHOLD, abs=1e-5)


def test_a_weak_instrument_gives_infinite_ends():
    x, _, z = data = instrumented(0.1)
    # Far out the residuals are x less its mean, which these instruments do not reject.
    assert -2 * log_ratios(((x[:, 1] - x[:, 1].mean())[:, None] * z)[None])[0] < THRESHOLD
    lower, upper = jaxel.estimate(equations.instrumental(), data, np.zeros(2)).interval()
    assert (lower[1], upper[1]) == (-np.inf, np.inf)


def below_median(y, q):
    return (y < q) - 0.5


def test_a_medians_interval_ends_on_the_order_statistics_of_the_binomial_test():
    y = np.sort(np.random.default_rng(0).exponential(size=51))
    below = np.arange(1, 51)
    statistics = 2 * 51 * stats.entropy([below, 51 - below], [[1], [1]])
    inside = below[statistics - statistics.min() <= THRESHOLD]
    found = jaxel.estimate(below_median, y, 10.0)
    assert y[24] < found.theta <= y[26]
    assert found.interval() == pytest.approx((y[inside[0] - 1], y[inside[-1]]), abs=1e-3)

    # With ties the set is (2, 3], and the median is that last point.
    tied = jaxel.estimate(below_median, np.repeat([1.0, 2, 3, 4], [12, 12, 19, 8]), 10.0)
    assert tied.interval() == (np.nextafter(2, 3), 3)
    assert tied.test("theta = 3").statistic == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_side_information_gives_the_weighted_mean_and_etel_its_own_root():
    x, noise = np.random.default_rng(0).normal(size=(2, 50))
    moments = equations.stack(equations.mean("y"), equations.known_means(0.0, "x"))
    for family in ("el", "etel"):
        found = jaxel.estimate(moments, {"x": x, "y": x + noise}, 0.0, family=family)
        np.testing.assert_allclose(found.weights @ np.c_[x, x + noise], [0, found.theta], atol=1e-7)
        assert found.df == 1 and found.covariance[0, 0] < 0.7 * np.var(x + noise) / 50


def test_survey_weights_give_the_known_mean_of_california_schools(real_data):
    frame = real_data("api_stratified")
    found = jaxel.estimate(equations.mean("api00"), frame, 0.0, survey_weights="pw")
    assert found.theta == pytest.approx(662.287, abs=5e-4)


def test_a_saved_estimate_keeps_its_intervals(tmp_path):
    found = jaxel.estimate(mean, X, 0.0)
    found.save(tmp_path / "estimate")
    loaded = jaxel.load(tmp_path / "estimate")
    assert loaded.summary().equals(found.summary()) and repr(loaded) == repr(found)
    with pytest.raises(ValueError, match="call jaxel.estimate again"):
        loaded.interval(0.5)
    with pytest.raises(ValueError, match="call jaxel.estimate again"):
        loaded.test("theta = 3")
    assert loaded.confidence_set().equals(found.confidence_set())


def test_a_hypothesis_on_a_moment_functions_scalar_is_tested_up_to_the_supports_edge():
    found = jaxel.estimate(mean, X, 0.0)
    statistics = [found.test(f"theta = {mu}").statistic for mu in (3, 4, 9.999, 10, 11)]
    assert statistics == pytest.approx([0.6796885296, 0, 66.286962, np.inf, np.inf], abs=1e-6)
    assert found.tests(["theta = 11"]).iloc[0].tolist() == [np.inf, 1, 0, 0]


@pytest.mark.filterwarnings("ignore:DescStatUV:FutureWarning")
def test_a_mean_and_a_variance_are_profiled_as_by_statsmodels():
    emplike = pytest.importorskip("statsmodels.emplike.descriptive")
    x = np.random.default_rng(0).exponential(size=60)
    found = jaxel.estimate(jaxel.Split(equations.mean(), equations.variance()), x, (0.0, 1.0))
    theirs, (mu, var) = emplike.DescStatUV(x), found.summary().index
    assert found.test(f"{mu} = 1").statistic == pytest.approx(theirs.test_mean(1)[0], abs=1e-6)
    assert found.test(f"{var} = 1").statistic == pytest.approx(theirs.test_var(1)[0], abs=1e-6)
    expected = np.array([theirs.ci_mean(), theirs.ci_var()])
    assert np.transpose(found.interval()) == pytest.approx(expected, abs=1e-5)


def square(row, t):
    return row - t**2


@pytest.mark.parametrize(("least", "pieces"), [(2.0, 2), (0.01, 2), (-0.01, 1)])
def test_mirror_roots_give_the_preimage_of_the_means_interval(least, pieces):
    x = X - 2.061108 + least  # the mean's interval then starts at `least`
    with pytest.warns(jaxel.JaxelWarning, match="2 maxima"):
        found = jaxel.estimate(square, x, 1.0)
    assert sorted(found.maxima["theta"]) == pytest.approx(x.mean() ** 0.5 * np.array([-1, 1]))
    inner, outer = max(least, 0) ** 0.5, (least + 7.238369 - 2.061108) ** 0.5
    expected = [[-outer, -inner], [inner, outer]] if pieces == 2 else [[-outer, outer]]
    assert found.confidence_set().to_numpy() == pytest.approx(np.array(expected), abs=1e-5)
    assert found.test(f"theta = {-outer}").pvalue == pytest.approx(0.05, abs=1e-6)
    if pieces == 2:
        with pytest.warns(jaxel.JaxelWarning, match="several pieces"):
            assert found.interval() == pytest.approx((inner, outer), abs=1e-5)


def test_an_exactly_identified_model_with_no_root_is_warned_of():
    with pytest.warns(jaxel.JaxelWarning, match="exactly identified"):
        found = jaxel.estimate(lambda row, t: row - 7 - (t - 1) ** 2, X, 3.0)
    assert found.statistic == pytest.approx(-2 * log_ratios((X - 7)[None, :, None])[0], abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
@pytest.mark.parametrize("seed", range(4))
def test_an_instrumented_median_is_found_from_afar_with_any_seed(seed):
    rng = np.random.default_rng(1)
    W, (z, u, v) = rng.normal(size=(2000, 6)), rng.normal(size=(3, 2000))
    x, controls = 0.09 * z + u, np.c_[np.ones(2000), W]
    y = 0.5 * x + W.sum(1) + 0.6 * u + v + 20
    data = {"x": np.c_[controls, x], "y": y, "z": np.c_[controls, z]}
    found = jaxel.estimate(equations.quantile(0.5, z="z"), data, np.zeros(8), seed=seed)
    assert found.statistic < 0.5
    assert abs(found.theta[-1] - 0.2) < np.sqrt(found.covariance[-1, -1])


@pytest.mark.parametrize("wrap", [np.asarray, pd.Series, lambda v: {"v": v}, pd.DataFrame])
def test_narrow_integers_do_not_overflow_in_the_moments(wrap):
    values = np.int32([30000, 40000, 50000, 60000, 70000])
    data = wrap({"v": values} if wrap is pd.DataFrame else values)

    def moments(row, m):
        return (row["v"] if isinstance(row, dict) else row) ** 2 - m

    assert jaxel.estimate(moments, data, 0.0).theta == pytest.approx(2.7e9)


def test_the_released_call_works_by_keyword():
    assert jaxel.estimate(moments=mean, data=X, guess=0.0, seed=1).theta == pytest.approx(4)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((mean, X), {}, "needs a `guess`"),
        ((mean, X, 0.0), {"link": "log"}, "`link` needs a formula"),
        ((mean, X, 0.0), {"censored": X > 3}, "`censored` needs a formula"),
        ((mean, X, 0.0), {"family": "extend"}, "extended"),
        (("y ~ 1", {"y": X}, 0.0), {}, "needs no `guess`"),
        (({"y": X}, "y ~ 1"), {}, "swap"),
    ],
)
def test_a_mistaken_call_is_explained(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jaxel.estimate(*arguments, **options)
