import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.special import softmax

from jaxel.equations import linear, quantile
from jaxel.inference.search._curvature import slopes_at
from jaxel.inference.search.host._evaluator import LikelihoodEvaluator
from jaxel.inference.search.host._maximum import UnidentifiedError
from jaxel.inference.search.host._modes import explore, find_maximum
from jaxel.likelihood._likelihood import build_likelihood

X = np.random.default_rng(0).normal(4, 1, 100)


def cubic(numbers, x, theta):
    return x - jnp.polyval(numbers, theta[0])


def of_polynomial(*numbers):
    return build_likelihood(Partial(cubic, np.array(numbers, float)), X)


def cauchy(centre, scale, theta):
    return -jnp.log1p(((theta[0] - centre) / scale) ** 2)


@pytest.mark.parametrize("guess", [-1e3, -1.0, 0.0, 7.0])
def test_every_root_is_found_and_the_same_one_is_the_top_from_any_guess(guess):
    found = find_maximum(of_polynomial(1, -2, -30, 0), [[guess]], np.random.default_rng(0))
    roots = np.roots([1, -2, -30, -X.mean()]).real
    assert found.top[0] == pytest.approx(min(roots, key=abs))
    every = [found.top[0], *(other.point[0] for other in found.others)]
    np.testing.assert_allclose(sorted(every), sorted(roots), rtol=1e-6)
    assert not found.is_short_of_root


def test_equations_with_no_root_say_so():
    likelihood = of_polynomial(0, 1, 0, X.mean() + 0.3)
    assert find_maximum(likelihood, [[1.0]], np.random.default_rng(0)).is_short_of_root


def test_a_narrow_peak_of_the_prior_is_a_mode_with_its_own_mass():
    likelihood, prior = of_polynomial(0, 0, 1, 0), Partial(cauchy, 4.5, 1e-3)
    found = explore(likelihood, prior, [[0.0]], np.random.default_rng(0), is_proper=True)
    assert sorted(peak.point[0] for peak in found.peaks) == pytest.approx([4.12, 4.5], abs=0.02)
    grid = np.linspace(3.5, 5, 7501)[:, None]
    exact = softmax(found.maximum.evaluator.logposterior(grid)) @ (abs(grid[:, 0] - 4.5) < 0.02)
    weights, is_near = (
        softmax(found.sample.log_weights),
        abs(found.sample.points[:, 0] - 4.5) < 0.02,
    )
    error = np.linalg.norm(weights * (is_near - exact))
    assert abs(weights @ is_near - exact) < 4.5 * error < exact


def test_only_a_prior_that_falls_along_it_makes_up_for_a_free_direction():
    likelihood = build_likelihood(lambda x, theta: x - theta.sum(), X)

    def search(weights):
        prior = Partial(lambda weights, theta: -((weights @ theta) ** 2) / 2, np.array(weights))
        return explore(likelihood, prior, [np.ones(2)], np.random.default_rng(0), is_proper=True)

    found = search([0.2, 0.0])
    assert found.free_directions == 1
    assert np.linalg.norm(found.modes[0].basis, axis=1) == pytest.approx([5, 5], rel=0.01)
    with pytest.raises(UnidentifiedError):
        search([0.2, 0.2])


@pytest.mark.parametrize("centre", [10, 2000])
def test_a_median_on_a_covariate_far_from_zero_is_identified_and_has_its_sandwich(centre):
    errors = []
    for seed in range(6):
        x, y = np.random.default_rng(seed).normal(size=(2, 100))
        likelihood = build_likelihood(quantile(0.5), (np.c_[np.ones(100), centre + x], y))
        found = find_maximum(likelihood, [np.zeros(2)], np.random.default_rng(0))
        assert not len(found.free)
        errors.append(found.covariance[1, 1] ** 0.5)
    # A secant crosses about 15 rows, so each error is uncertain by a quarter of itself.
    assert np.mean(errors) == pytest.approx((np.pi / 2 / 100) ** 0.5, rel=3 * 0.25 / 6**0.5)


def test_the_noise_of_jumps_does_not_hide_that_terms_are_collinear():
    for seed in range(3):
        x, z, w, y = np.random.default_rng(seed).normal(size=(4, 100))
        one = np.ones(100)
        data = {"x": np.c_[one, x, 2 * x + 1], "z": np.c_[one, x, z, w], "y": y}
        likelihood = build_likelihood(quantile(0.5, z="z"), data)
        with pytest.raises(UnidentifiedError) as raised:
            find_maximum(likelihood, [np.zeros(3)], np.random.default_rng(0))
        assert list(raised.value.entries) == [0, 1, 2]


@pytest.mark.slow
def test_a_median_with_a_weak_instrument_has_one_maximum_for_every_seed():
    rng = np.random.default_rng(1)
    W, (z, u, v) = rng.normal(size=(2000, 6)), rng.normal(size=(3, 2000))
    x, one = 0.09 * z + u, np.ones(2000)
    y = 0.5 * x + W.sum(1) + 0.6 * u + v + 20
    data = {"x": np.c_[one, W, x], "z": np.c_[one, W, z], "y": y}
    likelihood = build_likelihood(quantile(0.5, z="z"), data)
    for seed in range(4):
        found = find_maximum(likelihood, [np.zeros(8)], np.random.default_rng(seed))
        assert abs(found.top[-1] - 0.2) < 0.15  # a third of its standard error
        assert -2 * found.height < 0.1


def test_the_quick_bound_dismisses_far_points_and_never_one_above_its_floor():
    x, noise = np.random.default_rng(0).normal(size=(2, 300))
    likelihood = build_likelihood(linear(), (np.c_[np.ones(300), x], x + noise))
    evaluator = LikelihoodEvaluator(likelihood, None, np.zeros(2))
    points = [0, 1] + np.geomspace(0.01, 2, 200)[:, None] * np.c_[x, noise][:200]
    values = evaluator.log_ratio(points)
    np.testing.assert_allclose(evaluator.log_ratio(points, values - 1e-6), values)
    assert (is_far := np.isfinite(values) & (values < -100)).any()
    assert (evaluator.log_ratio(points[is_far], -20.0) == -np.inf).all()


def mean_and_another(rate, is_median, x, theta):
    steep = (x - theta[0]) ** 2 + jnp.exp(rate * (theta[0] - X.mean())) - theta[1]
    return x - theta[0], jnp.where(is_median, (x < theta[1]) - 0.5, steep)


@pytest.mark.parametrize(("x", "is_median"), [(X, False), (X, True), (np.round(X / 2), True)])
def test_a_steep_curve_is_smooth_and_an_indicator_is_not_however_tied_its_rows(x, is_median):
    likelihood = build_likelihood(Partial(mean_and_another, 16.0, is_median), x)
    evaluator = LikelihoodEvaluator(likelihood, None, np.zeros(2))
    point = np.array([x.mean(), np.median(x) + 0.3 if is_median else x.var() + 1])
    with np.errstate(all="ignore"):
        assert slopes_at(evaluator, point, np.eye(2))[2] == (not is_median)
