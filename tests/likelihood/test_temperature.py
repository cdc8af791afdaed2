"""The temperature multiplies the log ratio, may be traced, and is followed by every sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT
from answers.posteriors import (
    features,
    mean_posterior,
    mean_variance_posterior,
    model_posterior,
    worst_model_z,
    worst_z,
)
from numpyro.infer.util import log_density
from scipy import stats

import jaxel
from jaxel import Status, proposals
from jaxel.equations import mean, variance
from jaxel.likelihood.designs._sampling_design import sampling_design

X = np.random.default_rng(0).normal(size=12)
PLAIN = float(log_ratios((X - 0.3)[:, None]))
STEPS = {"guess": 1.0, "q1": proposals.normal(0.4), "q2": proposals.truncated_normal(0.3, 0.0)}


def logprior(mu, sigma2):
    return -(mu**2) / 2 - abs(sigma2)


def two_step(temperature):
    model = mean(), variance(), X, lambda position: logprior(*position)
    return jaxel.two_step(*model, temperature=temperature, **STEPS)


@jax.jit
def at(temperature, mu):
    def value(temperature, mu):
        return jaxel.log_likelihood(mean(), X, temperature=temperature)(mu)

    solution = jaxel.log_likelihood(mean(), X, temperature=temperature).solve(mu)
    return *jax.value_and_grad(value, (0, 1))(temperature, mu), solution


def test_a_traced_temperature_multiplies_the_log_ratio_and_its_slope():
    _, (_, slope), plain = at(1.0, 0.3)
    for temperature in 0.0, 0.3, 4.0:
        value, slopes, solution = at(temperature, 0.3)
        np.testing.assert_allclose([value, solution.log_ratio], temperature * PLAIN, rtol=1e-9)
        np.testing.assert_allclose(slopes, [PLAIN, temperature * slope], rtol=1e-9)
        np.testing.assert_array_equal(solution.weights, plain.weights)
        value, slopes, solution = at(temperature, 9.0)
        assert value == solution.log_ratio == -np.inf and slopes == (0, 0)


@pytest.mark.parametrize("temperature", [-0.5, np.nan, np.inf])
def test_a_bad_temperature_is_refused_or_if_traced_gives_no_number(temperature):
    with pytest.raises(ValueError, match="give a finite number that is not negative"):
        jaxel.log_likelihood(mean(), X, temperature=temperature)
    value, _, solution = at(temperature, 0.3)
    assert np.isnan(value) and solution.status == Status.NONFINITE


def test_a_temperature_is_one_number():
    with pytest.raises(ValueError, match=r"shape \(12,\): give one number"):
        jaxel.log_likelihood(mean(), X, temperature=np.ones(12))
    with pytest.raises(ValueError, match=r"shape \(2,\): give one number"):
        at(np.ones(2), 0.3)
    with pytest.raises(ValueError, match="is 'x': give a number"):
        jaxel.log_likelihood(mean(), {"x": X}, temperature="x")


def test_a_new_value_compiles_nothing_and_the_precision_is_the_datas(compilations):
    def value(temperature):
        return jaxel.log_likelihood(mean(), np.float32(X), temperature=temperature)(np.float32(0.3))

    assert value(0.5).dtype == np.float32
    compilations.clear()
    values = [value(temperature) for temperature in (2, np.float32(0.25), 1.0)]
    assert not compilations
    np.testing.assert_allclose(values, np.array([2, 0.25, 1]) * PLAIN, rtol=1e-4)


def test_it_multiplies_the_log_ratio_of_blocks_of_groups_of_a_matrix_and_of_a_factor():
    def model(temperature):
        mu = numpyro.sample("mu", numpyro.distributions.Uniform(0, 1))
        jaxel.numpyro.factor("el", mean(), X, mu, temperature=temperature)

    @jax.jit
    def values(t):
        grouped = jaxel.log_likelihood(mean(), X, groups=np.arange(12) % 2, temperature=t)
        return [
            jaxel.log_likelihood(mean(), X, blocks=2, temperature=t)(0.3),
            grouped(jnp.full(2, 0.1)),
            jaxel.log_ratio(X - 0.3, temperature=t),
            log_density(model, (t,), {}, {"mu": 0.3})[0],
        ]

    of_blocks = 12 / 22 * log_ratios(((X[1:] + X[:-1]) / 2 - 0.3)[:, None])
    of_groups = log_ratios((X.reshape(6, 2).T - 0.1)[..., None]).sum()
    np.testing.assert_allclose(values(0.4), 0.4 * np.array([of_blocks, of_groups, PLAIN, PLAIN]))
    assert np.isnan(values(-1.0)).all()
    sampling = sampling_design(12, blocks=2, temperature=0.4).padded()
    assert (sampling.power, sampling.worth) == pytest.approx((0.4 * 12 / 22, 12 / 22))


def test_an_analysis_names_the_functions_that_take_a_temperature():
    with pytest.raises(TypeError, match=r"pass `temperature` to jaxel\.sample, laplace"):
        jaxel.regression("y ~ 1", {"y": X}, temperature=0.5)
    with pytest.raises(ValueError, match=r"pass `temperature` to jaxel\.sample, laplace"):
        jaxel.calibrate(lambda rng: (X, 0.0), mean(), temperature=0.5)


@pytest.mark.parametrize("temperature", [0.0, 0.3, 3.0])
def test_two_step_draws_match_the_tempered_quadrature(temperature):
    start = np.full(64, X.mean()), np.full(64, X.var())
    run = jaxel.run_chains(two_step(temperature), start, draws=1200, warmup=300)
    exact = mean_variance_posterior(X, logprior, temperature)
    assert worst_z(features(*run.draws), exact) < LIMIT
    assert (run.info.outcome == jaxel.Outcome.BOUND).any()


@pytest.mark.slow
def test_sample_finds_and_draws_each_posterior_of_a_ladder():
    def draw(temperature):
        model = mean(), X, lambda mu: -(mu**2) / 2, 30.0
        return jaxel.sample(jax.random.key(0), *model, draws=1000, temperature=temperature)

    temperatures = np.array([0.0, 0.3, 100.0, -1.0])
    runs = jax.vmap(draw)(temperatures)
    assert runs.converged.tolist() == [True, True, True, False]
    for draws, temperature in zip(runs.draws[:3], temperatures, strict=False):
        assert worst_z([draws, draws**2], mean_posterior(X, stats.norm(), temperature)[0]) < LIMIT


@pytest.mark.slow
def test_reversible_jump_gives_the_tempered_probabilities_of_the_models():
    raw = np.random.default_rng(3).normal(size=(60, 3))
    raw[:, 2] += 0.4 * raw[:, 0]
    table = (raw - raw.mean(axis=0)) / raw.std(axis=0)
    x, y = table[:, :2], table[:, 2]
    beta = np.linalg.lstsq(x, y)[0]
    start = jaxel.ModelPosition(np.ones(2, bool), beta, np.var(y - x @ beta))
    starts = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (64, *np.shape(leaf))), start)
    for temperature in 0.5, 2.0:
        options = {"temperature": temperature}
        warm_up = jaxel.adaptation(jaxel.reversible_jump, x, y, **options)
        options |= warm_up.run(jax.random.key(0))[0].parameters
        run = jaxel.run_chains(
            jaxel.reversible_jump(x, y, **options), starts, draws=400, warmup=100
        )
        exact = model_posterior(x, y, draws=4000, temperature=temperature)
        assert worst_model_z(run.draws.included, *exact) < LIMIT
