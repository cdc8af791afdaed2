"""`equal_slopes` keeps its level, has power, and allows for the sampling design."""

import numpy as np
import pytest
from scipy.stats import chi2, kstest

import jaxel
from jaxel.analysis.quantiles._linearised import score_statistic
from jaxel.results.effects._rows import Collection

TAUS = np.array([0.75, 0.25, 0.5])


def pvalue(x, y, **options):
    X, collection = (
        np.c_[np.ones(len(x)), x],
        Collection(options, None, None, np.zeros(len(x), bool)),
    )
    line = np.linalg.lstsq(X, y)[0]
    start = line + np.outer(np.quantile(y - X @ line, TAUS), [1, 0])
    return chi2.sf(*score_statistic(collection, X, y, TAUS, start, [1]))


def test_p_values_are_uniform_under_equal_slopes_and_small_under_unequal():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(0, 2, (300, 300)), rng.gamma(4, size=(300, 300))
    assert kstest([*map(pvalue, x, x + noise)], "uniform").pvalue > 0.001
    assert np.median([*map(pvalue, x[:20], (x + noise * (1 + x))[:20])]) < 0.001


def test_repeated_rows_in_clusters_add_no_evidence_and_units_do_not_matter():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 300)
    y = x + (1 + 0.2 * x) * rng.normal(size=300)
    once, twice = pvalue(x, y), (x.repeat(2), y.repeat(2))
    assert pvalue(1e6 + 1e3 * x, 1e-8 * y) == pytest.approx(once, rel=0.01)
    assert pvalue(x, y, counts=np.full(300, 2.0)) == pytest.approx(pvalue(*twice), rel=0.01)
    # More rows narrow the bandwidth, so the two are only near each other.
    statistics = chi2.isf([pvalue(*twice, clusters=np.arange(600) // 2), pvalue(*twice), once], 2)
    assert statistics[0] == pytest.approx(statistics[1] / 2, rel=0.01)
    assert statistics[0] == pytest.approx(statistics[2], rel=0.25)


def test_a_saved_result_gives_the_same_test(tmp_path):
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    result = jaxel.quantreg("y ~ x", {"x": x, "y": x + noise}, TAUS)
    result.save(tmp_path / "fit")
    found = jaxel.load(tmp_path / "fit").equal_slopes()
    assert found == result.equal_slopes() and found.df == 2
    assert found.pvalue == pytest.approx(pvalue(x, x + noise), rel=0.1)
