import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import grid_expectation
from answers.posteriors import midpoints
from answers.quadrature import quantile_log_ratio
from scipy import optimize

import jaxel
from jaxel.runtime import _placement

X = np.random.default_rng(0).exponential(size=40)


def moments(x, theta):
    return x - theta["mean"], (x - theta["mean"]) ** 2 - theta["variance"]


def logposterior(point, x, slope):
    centred = x - point[0]
    return log_ratios(np.c_[centred, centred**2 - point[1]][None])[0] - slope * point[1]


def by_numpy(x, slope):
    """The mode by a simplex search, and the covariance by second differences."""
    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-8, "fatol": 1e-13}}
    mode = optimize.minimize(
        lambda at: -logposterior(at, x, slope), [x.mean(), x.var()], **options
    ).x

    def bend(a, b):
        signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
        return sum(s * t * logposterior(mode + s * a + t * b, x, slope) for s, t in signs) / 4e-6

    steps = 1e-3 * np.eye(2)
    return mode, -np.linalg.inv([[bend(a, b) for a in steps] for b in steps])


@pytest.mark.slow
@pytest.mark.floors
@pytest.mark.parametrize("lanes", ["over the cores", "in turn", "vectorised"])
def test_a_batch_has_its_modes_and_a_hopeless_data_set_only_its_flag(lanes, monkeypatch):
    monkeypatch.setattr(_placement, "has_one_cpu", lambda: lanes != "vectorised")
    data = np.stack([X, X + 50, np.ones_like(X), 2 * X])
    guesses = {"mean": np.array([1.0, 0, 1, -1e3]), "variance": np.array([1.0, -5, 1, 1e4])}
    slopes = np.array([0.0, 1, 0, 0.5])

    def one(x, guess, slope):
        return jaxel.laplace(moments, x, lambda theta: -slope * theta["variance"], guess)

    batch = jax.vmap(one) if lanes == "over the cores" else jax.jit(jax.vmap(one))
    found = batch(data, guesses, slopes)
    assert found.is_found.tolist() == [True, True, False, True]
    assert np.isnan(found.covariance[2]).all()
    for lane in 0, 1, 3:
        mode, covariance = by_numpy(data[lane], slopes[lane])
        ours = np.array([found.mode["mean"][lane], found.mode["variance"][lane]])
        assert (np.abs(ours - mode) < 1e-3 * np.diag(covariance) ** 0.5).all()
        np.testing.assert_allclose(found.covariance[lane], covariance, rtol=2e-3)


def test_moments_that_jump_get_about_the_posteriors_centre_and_spread_in_float32():
    y = np.random.default_rng(0).normal(100, 3, size=2000)
    with jax.enable_x64(False):
        found = jaxel.laplace(lambda y, q: (y < q) - 0.25, y.astype(np.float32), None, 0.0)
    grid = midpoints(96, 100, 4000)
    logdensity = quantile_log_ratio(y, 0.25, grid)
    mean = grid_expectation(logdensity, grid)
    sd = grid_expectation(logdensity, (grid - mean) ** 2) ** 0.5
    assert found.is_found and found.mode.dtype == found.covariance.dtype == np.float32
    assert abs(found.mode - mean) < 0.5 * sd
    assert found.covariance[0, 0] ** 0.5 == pytest.approx(sd, rel=0.2)


def test_survey_weights_and_another_family_move_the_mode_to_the_weighted_mean():
    weights = np.linspace(1, 5, len(X)) ** 2
    found = jaxel.laplace(
        jaxel.equations.mean(), X, None, 30.0, survey_weights=weights, family="etel"
    )
    assert found.mode == pytest.approx(np.average(X, weights=weights), abs=1e-4)


def test_a_parameter_that_nothing_identifies_is_not_found():
    found = jaxel.laplace(lambda x, theta: x - theta.sum(), X, None, np.zeros(2))
    assert not found.is_found and (found.mode == 0).all()


def test_a_mode_is_found_on_an_edge_of_the_prior_and_in_a_corner():
    x = np.c_[np.ones(40), np.random.default_rng(1).normal(1, size=40)]
    y = x.sum(axis=1) + X
    fit = np.linalg.lstsq(x, y)[0]

    @jax.jit
    def below(bounds):
        def prior(beta):
            return jnp.where((beta < bounds).all(), 0.0, -jnp.inf)

        return jaxel.laplace(jaxel.equations.linear(), (x, y), prior, np.zeros(2))

    def height(betas):
        return log_ratios((y - betas @ x.T)[..., None] * x)

    for bounds in fit + np.array([[-0.2, 9], [0.02, -0.15], [-0.15, -0.1]]):
        line = fit + np.linspace(-0.6, 0.6, 600)[:, None]
        edges = np.minimum(np.vstack([line + 99 * axis for axis in np.eye(2)]), bounds)
        found = below(bounds)
        assert found.is_found and height(np.array([found.mode])) > height(edges).max() - 0.05


def test_in_float32_a_covariance_is_right_or_flagged():
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    shifts = np.array([[0, 0], [30, 0], [0, 1e3], [0, 1e6], [1e4, 0]])
    designs = np.stack([np.c_[np.ones(200), x + shift] for shift in shifts[:, 0]]).astype("f")
    ys = (x + noise + shifts[:, 1:]).astype("f")
    equation = jaxel.equations.linear()
    with jax.enable_x64(False):
        found = [
            jaxel.laplace(equation, data, None, np.zeros(2, "f"))
            for data in zip(designs, ys, strict=True)
        ]
    assert [bool(each.is_found) for each in found] == [True, True, True, False, False]
    for each, design, y in zip(found[:3], designs.astype(float), ys, strict=False):
        # At a root, the inverse Hessian of the log ratio is the sandwich.
        bread = np.linalg.pinv(design)
        sandwich = (bread * (y - design @ bread @ y) ** 2) @ bread.T
        sds = np.diag(sandwich) ** 0.5
        assert np.abs((each.covariance - sandwich) / np.outer(sds, sds)).max() < 5e-4


def test_optax_descends_from_outside_the_support_within_one_jit():
    @jax.jit
    def penalised(x, guess):
        loglik, optimiser = jaxel.log_likelihood(jaxel.equations.mean(), x), optax.sgd(0.01)
        start = jaxel.laplace(jaxel.equations.mean(), x, None, guess).mode

        def step(_, carry):
            slope = jax.grad(lambda mu: 5 * mu**2 - loglik(mu))(carry[0])
            change, state = optimiser.update(slope, carry[1])
            return carry[0] + change, state

        return jax.lax.fori_loop(0, 100, step, (start, optimiser.init(start)))[0]

    grid = midpoints(0.5, 1.5, 10_000)
    best = grid[np.argmax(log_ratios((X - grid[:, None])[..., None]) - 5 * grid**2)]
    assert penalised(X, jnp.array(-20.0)) == pytest.approx(best, abs=1e-4)
