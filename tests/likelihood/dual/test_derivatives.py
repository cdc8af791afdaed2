import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers.closeness import approx

import jaxel

X = np.array([1.0, 2, 3, 4, 10])


def difference(function, at, direction=1.0, step=1e-5):
    return (function(at + step * direction) - function(at - step * direction)) / (2 * step)


@pytest.mark.parametrize("family", ["el", "etel"])
def test_two_derivatives_match_differences_even_with_a_repeated_equation(family):
    def value(mu):
        return jaxel.log_ratio(jnp.stack([X - mu, 2 * (X - mu)], axis=1), family=family)

    @jax.jit
    def orders(mu):
        (at, first), (_, second) = jax.jvp(jax.value_and_grad(value), (mu,), (1.0,))
        return jnp.array([at, first, second])

    assert orders(4.0)[2] == approx(-0.5, abs=1e-10)
    np.testing.assert_allclose(orders(3.0)[1:], difference(orders, 3.0)[:2], rtol=1e-7)
    assert orders(11.0).tolist() == [-np.inf, 0, 0]


def test_the_third_derivative_at_the_mean_is_twice_the_scaled_skewness():
    third = jax.jit(jax.jacfwd(jax.hessian(lambda mu: jaxel.log_ratio(X - mu))))(4.0)
    centred = X - 4
    assert third == approx(2 * 5 * np.mean(centred**3) / np.mean(centred**2) ** 3, rel=1e-9)


def test_weights_and_ratio_follow_the_data_and_counts_on_the_shared_design():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(0.5, 2, size=(40, 4))

    def outputs(inputs):
        data = inputs[:, :2], inputs[:, 2]
        loglik = jaxel.log_likelihood(jaxel.equations.linear(), data, counts=inputs[:, 3])
        solution = loglik.solve(jnp.array([0.5, 0.4]))
        return solution.log_ratio + 100 * solution.weights[0] + solution.multiplier[1]

    both = jax.jit(jax.value_and_grad(outputs))
    direction = rng.normal(size=inputs.shape)
    expected = difference(lambda at: both(at)[0], inputs, direction, 1e-6)
    assert np.sum(both(inputs)[1] * direction) == approx(expected, rel=1e-6)


def test_where_the_moments_are_nan_the_gradient_is_zero():
    loglik = jaxel.log_likelihood(lambda x, square: x - jnp.sqrt(square), X)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loglik)))(jnp.array([-1.0, 9.0, 200.0]))
    assert values[::2].tolist() == [-np.inf] * 2 and slopes[::2].tolist() == [0, 0]
    assert slopes[1] == approx(5 * jaxel.solve(X - 3).multiplier[0] / 6)


@pytest.mark.parametrize("family", ["el", "etel", "adjusted"])
def test_the_derivative_by_a_count_of_zero_is_the_limit_from_above(family):
    G = np.random.default_rng(0).exponential(size=(40, 1)) - 1

    def value(count):
        return jaxel.log_ratio(G, counts=jnp.ones(40).at[3].set(count), family=family)

    slope = jax.grad(value)(0.0)
    assert slope == approx((value(1e-6) - value(0.0)) / 1e-6, abs=1e-4)
    assert family != "el" or slope == approx(0.2055, abs=1e-4)
