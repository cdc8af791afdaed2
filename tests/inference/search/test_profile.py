import numpy as np
import pytest
from answers.likelihood import log_ratios
from scipy import stats

import jaxel


def test_a_shallow_gap_between_two_rays_is_found():
    z, other, u, v, w = np.random.default_rng(9).normal(size=(5, 100))
    x = 0.1 * z + u
    frame = {"z": z, "other": other, "x": x, "y": 0.5 * x + w + 2 * u + 0.5 * v}
    with pytest.warns(jaxel.JaxelWarning, match="instruments for x are weak"):
        fitted = jaxel.estimate("y ~ 1 + [x ~ z + other]", frame, small_sample=False)
    (lowest, left), (right, highest) = fitted.confidence_set().loc["x"].to_numpy()
    assert lowest == -np.inf and left < right and highest == np.inf

    def rise(slope):
        residuals = frame["y"] - slope * x - np.linspace(-0.5, 0.5, 1001)[:, None]
        heights = log_ratios(residuals[..., None] * np.c_[np.ones(100), z, other])
        return -2 * heights.max() - fitted.statistic

    np.testing.assert_allclose([rise(left), rise(right)], stats.chi2.ppf(0.95, 1), atol=1e-3)
    assert rise((left + right) / 2) > stats.chi2.ppf(0.95, 1)


def test_an_end_follows_a_higher_ridge_than_the_one_that_leaves_the_estimate():
    generator = np.random.default_rng(7)
    x, *_, w = generator.normal(size=(5, 100))[:, :15]
    y = 0.3 * x + generator.exponential(size=15)
    fitted = jaxel.estimate("y ~ x + w", {"x": x, "w": w**2, "y": y}, small_sample=False)
    # A grid over the other terms proves that 0.85 belongs to the set. The first ridge ends at 0.51.
    grid = np.stack(np.meshgrid(*[np.linspace(-1.5, 2, 100)] * 2, [0.85]), axis=-1).reshape(-1, 3)
    design = np.c_[np.ones(15), x, w**2]
    heights = log_ratios((y - grid @ design.T)[..., None] * design)
    assert -2 * heights.max() < stats.chi2.ppf(0.999, 1)
    assert fitted.interval(0.999)[1][2] > 0.85
