import jax.numpy as jnp
import numpy as np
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


def test_a_medians_interval_ends_on_the_order_statistics_of_the_binomial_test():
    y = np.sort(np.random.default_rng(0).exponential(size=51))
    below = np.arange(1, 51)
    statistics = 2 * 51 * stats.entropy([below, 51 - below], [[1], [1]])
    inside = below[statistics - statistics.min() <= THRESHOLD]
    found = jaxel.estimate(lambda y, q: (y < q) - 0.5, y, 10.0)
    assert y[24] < found.theta <= y[26]
    assert found.interval() == pytest.approx((y[inside[0] - 1], y[inside[-1]]), abs=1e-3)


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


@pytest.mark.parametrize(
    ("moments", "data", "options", "statistic"),
    [
        (mean, X, {}, 0.6796885296),
        (lambda x, mu: jnp.stack([x - mu, x - mu]), X, {}, 0.6796885296),
        (mean, X, {"family": "etel"}, 0.7023114709),
        (mean, X, {"counts": [2, 1, 1, 1, 3]}, 3.183110),
        (mean, X + 2, {}, np.inf),
    ],
)
def test_known_tests(moments, data, options, statistic):
    found = jaxel.test(moments, data, 3.0, **options)
    assert (found.statistic, found.df) == (pytest.approx(statistic, abs=1e-6), 1)
    assert found.pvalue == pytest.approx(stats.chi2.sf(statistic, 1), abs=1e-6)


def test_bartletts_factor_for_a_mean_is_half_the_kurtosis_less_a_third_the_squared_skewness():
    factor = 1 + (stats.kurtosis(X, fisher=False) / 2 - stats.skew(X) ** 2 / 3) / 5
    found = jaxel.test(mean, X, 3.0, calibration="bartlett")
    assert found.pvalue == pytest.approx(stats.chi2.sf(0.6796885296 / factor, 1))
    with pytest.raises(ValueError, match="bootstrap"):
        jaxel.test(mean, X, 3.0, calibration="bartlett", family="etel")


def test_the_bootstrap_matches_an_enumeration_of_all_resamples():
    resamples = X[np.indices([5] * 5).reshape(5, -1).T] - 4
    statistics = -2 * log_ratios(resamples[resamples.any(axis=1), :, None])
    exact = np.sum(statistics >= 0.6796885296) / 5**5
    found = jaxel.test(mean, X, 3.0, calibration="bootstrap", replicates=20_000)
    assert abs(found.pvalue - exact) < 4.5 * (exact * (1 - exact) / 20_000) ** 0.5
