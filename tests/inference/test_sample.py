import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT, grid_expectation
from answers.posteriors import features, mean_variance_posterior, midpoints, worst_z
from answers.quadrature import quantile_log_ratio

import jaxel
from jaxel.equations import mean, variance
from jaxel.inference._diagnostics import diagnose
from jaxel.runtime import _placement

X = np.random.default_rng(0).normal(size=12)
KEY = jax.random.key(0)


def error(draws, grid, logdensity, functions=(lambda t: t, np.square)):
    exact = [grid_expectation(logdensity, function(grid)) for function in functions]
    return worst_z([function(np.asarray(draws)) for function in functions], exact)


@pytest.mark.parametrize("in_turn", [pytest.param(True, marks=pytest.mark.floors), False])
def test_a_batch_matches_quadrature_and_a_hopeless_data_set_spoils_no_other(in_turn, monkeypatch):
    monkeypatch.setattr(_placement, "has_one_cpu", lambda: in_turn)
    y = np.random.default_rng(0).exponential(size=41)
    guesses, sds = np.array([1.0, 0, -300, 1]), np.array([100, 1, 0.5, 1])

    @jax.jit
    @jax.vmap
    def batch(key, y, guess, sd):
        return jaxel.sample(
            key, lambda y, q: (y < q) - 0.5, y, lambda q: -((q / sd) ** 2) / 2, guess
        )

    keys = jax.random.split(KEY, 4)
    run = batch(keys, np.stack([y, np.ones(41), y + 1, np.nan * y]), guesses, sds)
    assert run.converged.tolist() == [True, False, True, False]
    assert run.draws.shape == (4, 8, 500) and np.isnan(run.draws[1::2]).all()
    for lane, own in (0, y), (2, y + 1):
        grid = midpoints(own.min(), own.max(), 50_000)
        logdensity = quantile_log_ratio(own, 0.5, grid) - (grid / sds[lane]) ** 2 / 2
        assert error(run.draws[lane], grid, logdensity) < LIMIT
    clean = batch(keys, np.stack([y, y, y + 1, y]), guesses, sds)
    np.testing.assert_array_equal(clean.draws[::2], run.draws[::2])


@pytest.mark.slow
def test_outside_jit_a_lane_has_its_own_draws_and_another_batch_compiles_nothing(compilations):
    batch = jax.vmap(lambda key, x: jaxel.sample(key, mean(), x, None, 0.0).draws)
    keys, data = jax.random.split(KEY, 3), np.stack([X, X + 5, 2 * X])
    fewer, expected = (keys[1:], data[1:]), np.asarray(batch(keys, data))[1:]
    compilations.clear()
    np.testing.assert_array_equal(batch(*fewer), expected)
    assert not [each for each in compilations if "mapped" in each["fun_name"]]
    grid = midpoints(X.min(), X.max(), 4000)
    assert error(expected[0] - 5, grid, log_ratios((X - grid[:, None])[..., None])) < LIMIT


@pytest.mark.slow
def test_a_second_root_is_found_and_gets_its_mass():
    x = 2 + np.random.default_rng(0).exponential(2, size=30)
    run = jaxel.sample(KEY, lambda x, t: x - t["t"] ** 2, x, lambda t: 0.3 * t["t"], {"t": 50.0})
    grid = midpoints(-4, 4, 4000)
    logdensity = log_ratios((x - grid[:, None] ** 2)[..., None]) + 0.3 * grid
    assert run.converged and run.ess["t"] > 400 and run.r_hat["t"] < 1.01
    assert error(run.draws["t"], grid, logdensity, (np.sign, np.square)) < LIMIT


@pytest.mark.slow
def test_two_step_moves_match_quadrature_in_float32():
    def logprior(pair):
        return -pair[0] - pair[1]

    with jax.enable_x64(False):
        model = jaxel.Split(mean(), variance()), X.astype(np.float32), logprior
        run = jaxel.sample(KEY, *model, (9.0, -1.0), sampler="two_step")
    exact = mean_variance_posterior(X, lambda *pair: logprior(pair))
    assert run.converged and run.draws[0].dtype == np.float32
    assert worst_z(features(*np.array(run.draws, float)), exact) < LIMIT


@pytest.mark.slow
def test_clusters_match_quadrature_and_the_diagnostics_are_the_analyses():
    x, clusters = np.repeat(X, 3) + np.tile([-1, 0, 1], 12), np.repeat(np.arange(12), 3)
    run = jaxel.sample(KEY, mean(), x, None, 0.0, clusters=clusters)
    grid = midpoints(X.min(), X.max(), 4000)
    assert error(run.draws, grid, log_ratios((X - grid[:, None])[..., None])) < LIMIT
    found = diagnose(np.asarray(run.draws)[..., None])
    assert (run.ess, run.r_hat) == pytest.approx((found.ess.item(), found.r_hat.item()))


@pytest.mark.slow
def test_an_improper_posterior_is_not_converged():
    run = jaxel.sample(KEY, lambda x, t: x - jnp.tanh(t), X + 0.8, None, 0.0)
    assert not run.converged


def test_bad_arguments_name_their_cure():
    for change, match in [
        ({"sampler": "nuts"}, "choose auto, two_step"),
        ({"sampler": "two_step"}, "need jaxel.Split"),
        ({"chains": 0}, "chains"),
        ({"guess": ()}, "holds no numbers"),
        ({"logprior_fn": 1.0}, "pass a function"),
        ({"logprior_fn": lambda mu: jnp.ones(2) * mu}, "sum the log densities"),
    ]:
        with pytest.raises(ValueError, match=match):
            jaxel.sample(KEY, mean(), X, **{"logprior_fn": None, "guess": 0.0} | change)


@pytest.mark.parametrize(
    ("call", "instead"),
    [
        (lambda x: jaxel.fit(mean(), x, None, 0.0), "jaxel.sample"),
        (lambda x: jaxel.quantreg("y ~ 1", {"y": x}, 0.5), "jaxel.sample"),
        (lambda x: jaxel.select(x, x), "jaxel.adaptation"),
        (lambda x: jaxel.estimate(mean(), x, 0.0), "jaxel.laplace"),
        (lambda x: jaxel.feasible_start(mean(), x, 0.0), "jaxel.laplace"),
    ],
)
def test_tracing_an_analysis_names_the_pure_function(call, instead):
    for transformed in jax.jit(call), jax.vmap(call), jax.grad(call):
        with pytest.raises(ValueError, match=instead):
            transformed(np.stack([X, X]))
