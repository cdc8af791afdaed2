import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers import inference
from answers.monte_carlo import grid_expectation
from answers.posteriors import midpoints
from jax.scipy import stats

import jaxel

X = np.random.default_rng(0).exponential(size=40)
WAY = np.sqrt(X)
KEYS = jax.random.split(jax.random.key(0), 24)


def parts(by):
    """The data, the counts, a number of the moments, the prior's scale and the function's power."""
    return X + by[0] * WAY, 1 + by[1] * WAY, 1 + by[2], 0.5 + by[3], 2 + by[4]


def by_quadrature(by):
    x, counts, factor, scale, power = parts(by)
    grid = midpoints(0.45, 2.2, 100)
    ratios = [inference.log_ratio((factor * x - mean)[:, None], counts) for mean in grid]
    return grid_expectation(np.array(ratios) - grid**2 / (2 * scale**2), grid**power)


def test_the_mean_and_its_gradient_match_quadrature_beside_a_hopeless_data_set():
    def mean(by, key, is_hopeless):
        x, counts, factor, scale, power = parts(by)
        found = jaxel.posterior_mean(
            key,
            lambda row, mean: factor * row - mean,
            jnp.where(is_hopeless, jnp.nan, x),
            lambda mean: stats.norm.logpdf(mean, 0, scale),
            0.0,
            lambda mean: mean**power,
            counts=counts,
        )
        return found.value, found

    batch = jax.jit(jax.vmap(jax.grad(mean, has_aux=True), (None, 0, 0)))
    gradients, found = jax.device_get(batch(np.zeros(5), KEYS, np.arange(len(KEYS)) == 0))
    assert not found.converged[0] and np.isnan(found.value[0]) and not gradients[0].any()
    assert found.converged[1:].all()

    ours, runs = np.column_stack([found.value, gradients])[1:], len(KEYS) - 1
    slopes = [inference.change(lambda t, axis=axis: by_quadrature(t * axis)) for axis in np.eye(5)]
    errors = ours.std(axis=0, ddof=1) / runs**0.5
    exact = np.array([by_quadrature(np.zeros(5)), *slopes])
    assert (np.abs(ours.mean(axis=0) - exact) < 4 * errors).all()
    assert (errors < 0.03 * np.abs(exact)).all()
    # The spread of 23 runs has a relative error of 15%.
    assert found.mcse[1:].mean() == pytest.approx(ours[:, 0].std(ddof=1), rel=0.5)


def test_only_a_jump_that_the_input_moves_is_refused():
    def median(x, counts, bound, threshold):
        def prior(q):
            return stats.uniform.logpdf(q, 0, bound)

        given = lambda row, q: (row <= q) - 0.5, x, prior, 1.0, lambda q: q > threshold
        return jaxel.posterior_mean(KEYS[0], *given, counts=counts).value

    inputs = X, np.ones(40), np.float64(5), np.float64(1)
    for place, message in (0, "moments jump.*bandwidth"), (2, "prior has a bound"), (3, "sigmoid"):
        with pytest.raises(ValueError, match=message):
            jax.eval_shape(jax.grad(median, place), *inputs)
    assert jax.eval_shape(jax.grad(median, 1), *inputs).shape == (40,)


def test_the_draws_of_sample_have_no_derivative_unless_held_constant():
    def draws(x):
        return jaxel.sample(KEYS[0], jaxel.equations.mean(), x, None, 0.0).draws.mean()

    with pytest.raises(ValueError, match="posterior_mean"):
        jax.eval_shape(jax.grad(draws), X)
    held = jax.eval_shape(jax.grad(lambda x: x[0] * draws(jax.lax.stop_gradient(x))), X)
    assert held.shape == X.shape
