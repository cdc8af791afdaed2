import jax.numpy as jnp
import numpy as np
import pytest
from answers.likelihood import log_ratios
from answers.posteriors import X
from scipy import stats

import jaxel


def mean(row, mu):
    return row - mu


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


def test_the_f_calibration_is_melts_for_a_mean():
    # melt 1.11.4: elt(el_mean(x, 3), rhs = 3, calibrate = "f")
    assert jaxel.test(mean, X, 3.0, calibration="f").pvalue == pytest.approx(0.456016459)


def test_strata_cost_degrees_of_freedom_and_refuse_what_resamples_rows():
    strata = ["a", "b", "a", "b", "a"]
    found = jaxel.test(mean, X, 3.0, strata=strata, calibration="f")
    rows = 1 + np.array([1.5, 2, 1.5, 2, 1.5]) ** 0.5 * (X - [14 / 3, 3, 14 / 3, 3, 14 / 3])
    assert found.statistic == pytest.approx(-2 * log_ratios(rows[None, :, None])[0])
    assert found.pvalue == pytest.approx(stats.f.sf(found.statistic, 1, 3))
    for calibration in ("bartlett", "bootstrap"):
        for options in ({"strata": strata}, {"population": 100}):
            with pytest.raises(ValueError, match="`strata` or `population`"):
                jaxel.test(mean, X, 3.0, calibration=calibration, **options)


@pytest.mark.parametrize(("phi", "statistic"), [(4, 0), (3, 0.6796885296), (9.999, 66.286962)])
def test_extended_el_carries_each_statistic_outwards_from_the_estimate(phi, statistic):
    theta = 4 + (1 + statistic / 10) * (phi - 4)
    found = jaxel.test(mean, X, theta, family="extended")
    assert (found.statistic, found.df) == (pytest.approx(statistic, abs=1e-5), 1)


def test_extended_els_interval_is_els_stretched():
    expected = 4 + (1 + stats.chi2.ppf(0.95, 1) / 10) * (np.array([2.061108, 7.238369]) - 4)
    found = jaxel.estimate(mean, X, 0.0, family="extended")
    assert found.interval() == pytest.approx(expected, abs=1e-5)
    (ax,) = found.plot()
    assert np.interp(expected, *ax.lines[0].get_data()) == pytest.approx(3.8415, abs=0.05)


def test_extended_el_is_refused_by_name_where_it_has_no_meaning():
    with pytest.raises(ValueError, match='family="extended"'):
        jaxel.test(mean, X, 3.0, family="extended", calibration="bootstrap")
    with pytest.raises(ValueError, match='family="extended"'):
        jaxel.fit(mean, X, None, 0.0, family="extended")
    with pytest.raises(ValueError, match='family="extended"'):
        jaxel.regression("y ~ 1", {"y": X}, family="extended")
