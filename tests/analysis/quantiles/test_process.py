"""The options of the quantile process."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT, z_score
from answers.posteriors import features, midpoints, plane_posterior, worst_z
from scipy import stats
from scipy.special import softmax

import jaxel
from jaxel.analysis.quantiles import _forecast
from jaxel.analysis.quantiles._model import quantile_models
from jaxel.formulas._read import read_design
from jaxel.likelihood.designs._sampling_design import sampling_design

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
X, NOISE = np.random.default_rng(0).exponential(size=(2, 60))
FRAME = pd.DataFrame({"x": X, "y": X + NOISE})
TAUS = np.array([0.75, 0.5])


def models(formula="y ~ x", frame=FRAME, taus=TAUS, **options):
    return quantile_models(read_design(formula, frame, {}), np.array(taus), **options)


@pytest.mark.slow
def test_separate_levels_each_match_their_own_quadrature_and_refuse_to_be_compared():
    found = jaxel.quantreg("y ~ x", FRAME, [0.5, 0.3], joint=False)
    assert found.converged and not found.joint
    for tau, draws in zip(found.taus, np.moveaxis(found.draws, (2, 3), (0, 1)), strict=True):

        def moments(a, b, tau=tau):
            below = (a + b * X > X + NOISE) - tau
            return [below, below * X]

        grids = midpoints(-1, 2.5, 200), midpoints(0, 2.5, 200)
        assert worst_z(features(*draws), plane_posterior(moments, lambda a, b: 0, *grids)) < LIMIT
    with pytest.raises(ValueError, match="joint=True"):
        found.hypothesis("x[0.5] - x[0.3]")


@pytest.mark.slow
def test_a_shared_slope_with_its_prior_counted_once_matches_importance_sampling():
    found = jaxel.quantreg("y ~ x", FRAME, TAUS, shared="x", prior={"x": dist.Normal(1.2, 0.15)})
    np.testing.assert_allclose(found.draws[..., 0, 1], found.draws[..., 1, 1], rtol=1e-12)
    assert found.converged and found.df == 1

    draws = found.draws.reshape(*found.draws.shape[:2], 4)[..., :3]
    pooled = draws.reshape(-1, 3)
    proposal = stats.multivariate_t(pooled.mean(axis=0), np.cov(pooled.T), df=4, seed=0)
    points = proposal.rvs(20_000)
    upper, slope, lower = points.T[..., None]
    below = [(at + slope * X > X + NOISE) - tau for at, tau in [(upper, 0.75), (lower, 0.5)]]
    G = np.stack([each * z for each in below for z in (1, X)], axis=-1)
    prior = stats.norm(1.2, 0.15).logpdf(points[:, 1])
    weights = softmax(log_ratios(G) + prior - proposal.logpdf(points))
    for power in (1, 2):
        exact = weights @ points**power
        errors = np.linalg.norm(weights[:, None] * (points**power - exact), axis=0)
        for own, value, error in zip(np.moveaxis(draws, -1, 0), exact, errors, strict=True):
            assert z_score(own**power, value - LIMIT * error) > -LIMIT
            assert z_score(own**power, value + LIMIT * error) < LIMIT


def test_shrinking_is_a_normal_prior_on_each_difference_from_the_central_level():
    (model,), *_ = models(taus=[0.2, 0.45, 0.8], shrink={"x": 0.05}, prior={"x": dist.Cauchy()})
    beta = np.array([[0, 1.0], [1, 1.1], [2, 1.3]])
    exact = stats.cauchy.logpdf(1.1) + stats.norm(0, 0.05).logpdf([-0.1, 0.2]).sum()
    flat = model.coordinates.flatten(beta)
    assert model.prior.logdensity(flat) - model.coordinates.log_determinant == pytest.approx(exact)


def test_noncrossing_allows_just_the_lines_that_are_in_order_at_every_row_and_starts_there():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(60, 3)), columns=["a", "b", "y"])
    (model,), *_ = models("y ~ a + b", frame, [0.55, 0.45, 0.5], noncrossing=True)
    points = model.starts[0] + rng.normal(size=(200, 9)) * np.geomspace(1e-4, 1, 200)[:, None]
    points = np.vstack([model.starts[0], model.classical.point, points])
    fitted = model.coordinates.unflatten(points)[:, [1, 2, 0]] @ model.design.X.T
    is_in_order = (np.diff(fitted, axis=1) >= 0).all(axis=(1, 2))
    assert is_in_order[0] and not is_in_order[1] and 0.1 < is_in_order.mean() < 0.9
    assert [model.prior.logdensity(point) > -np.inf for point in points] == is_in_order.tolist()


def test_the_automatic_bandwidth_follows_the_units_and_narrows_where_smoothing_would_bias():
    x, noise = np.random.default_rng(0).normal(size=(2, 2000))

    def width(y):
        return models(frame={"x": x, "y": y}, taus=[0.1, 0.9], bandwidth="auto").bandwidth

    assert width(1e-6 * (noise + 7 * x)) == pytest.approx(1e-6 * width(noise))
    assert width(np.exp(noise)) < 0.5 * width(noise)


@pytest.mark.slow
def test_instruments_remove_the_bias_and_bring_a_proper_prior_and_a_first_stage():
    z, u, v = np.random.default_rng(0).normal(size=(3, 250))
    x = z + u
    y = 1 + 2 * x + u + v / 2
    found = jaxel.quantreg("y ~ [x ~ z]", {"x": x, "y": y, "z": z})
    slope = found.summary().loc[(0.5, "x")]
    assert found.converged and "Cauchy" in found.prior and found.first_stage.loc["x", "F"] > 100
    assert slope["lower"] < 2 < slope["upper"] < np.polyfit(x, y, 1)[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"joint": False, "shared": ["x"]}, "`shared` ties the levels together"),
        ({"joint": False, "logprior_fn": lambda beta: 0.0}, "none that spans levels"),
        ({"shared": ["z"]}, "`shared` names 'z', which is no term"),
        ({"shared": ["x", "Intercept"]}, "one line"),
        ({"shared": "x", "shrink": {"x": 1}}, "both shared and shrunk"),
        ({"shrink": {"x": 0}}, "positive sd"),
        ({"bandwidth": "wide"}, '"auto"'),
        ({"bandwidth": -1}, "positive"),
    ],
)
def test_options_that_cannot_work_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        jaxel.quantreg("y ~ x", FRAME, TAUS, **options)


@pytest.mark.parametrize(
    ("rows", "levels", "options", "words"),
    [
        (3000, 19, {}, 'exact.*unlikely to converge, with 16 rows.*bandwidth="auto".*joint=False'),
        (90_000, 19, {}, 'exact.*minutes.*bandwidth="auto".*joint=False'),
        (3000, 19, {"bandwidth": 0.1}, "smoothed.*minutes.*fewer levels.*joint=False"),
    ],
)
def test_a_slow_joint_run_is_foretold_with_its_cures(rows, levels, options, words, monkeypatch):
    monkeypatch.setattr(_forecast, "workers", lambda: 2)
    monkeypatch.setattr(_forecast, "is_accelerator", lambda: False)
    (small,), *_ = models(**options)
    design = replace(small.design, columns="abcdefghij")
    likelihood = replace(small.likelihood, sampling=sampling_design(rows))
    large = replace(small, design=design, likelihood=likelihood, moves=("its own",), notes=[])
    with pytest.warns(jaxel.JaxelWarning, match=words) as given:
        _forecast.warn_if_slow(replace(large, taus=np.zeros(levels), equations=10 * levels))
    _forecast.warn_if_slow(replace(large, taus=np.zeros(3), equations=30))  # which is silent
    assert large.notes == [str(given[0].message)]
