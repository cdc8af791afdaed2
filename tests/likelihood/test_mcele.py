from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers.likelihood import log_ratios, quantile_fit
from jax.tree_util import Partial
from scipy.optimize import minimize_scalar

import jaxel
from jaxel import Status
from jaxel.equations import known_means, linear, mean, quantile, variance
from jaxel.likelihood._equation import as_equation, may_jump
from jaxel.likelihood._likelihood import build_likelihood
from jaxel.likelihood._mcele import conditional_estimate
from jaxel.likelihood._student_limit import StudentLimit

RNG = np.random.default_rng(0)
X = RNG.poisson(4, 40).astype(float)
DESIGN = np.c_[np.ones(40), X]
Y = 1 + X + RNG.standard_t(3, 40)


def g(x, mu):
    return x - mu


def h(x, mu, log_variance):
    return (x - mu) ** 2 - jnp.exp(log_variance)


def brute_force(moments, bounds):
    found = minimize_scalar(
        lambda theta2: -log_ratios(moments(theta2)), bounds=bounds, options={"xatol": 1e-9}
    )
    return found.x, -found.fun


@pytest.mark.parametrize("guess", [-3.0, 1.0, 20.0])
def test_theorem_one_the_root_maximises_the_likelihood(guess):
    best, most = brute_force(lambda t: np.c_[X - 4.5, (X - 4.5) ** 2 - np.exp(t)], (1, 2.3))
    found = jaxel.mcele(g, h, X, 4.5, guess)
    assert found.status == Status.CONVERGED
    assert found.theta2 == pytest.approx(best, abs=1e-6)
    assert found.log_ratio == pytest.approx(most, abs=1e-10)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_root_follows_the_units(unit):
    scaled = jaxel.mcele(g, h, X * unit, 4.5 * unit, 1 + 2 * np.log(unit)).theta2
    assert scaled - 2 * np.log(unit) == pytest.approx(jaxel.mcele(g, h, X, 4.5, 1.0).theta2)


def test_the_root_has_the_closed_forms_derivatives_and_zero_ones_outside_the_support():
    def derivatives(estimate):
        both = jax.jit(jax.vmap(jax.grad(estimate, argnums=(0, 1)), in_axes=(0, None)))
        return both(jnp.array([4.5, 99.0]), X)

    searched = derivatives(lambda mu, x: jnp.exp(jaxel.mcele(g, h, x, mu, 1.0).theta2))
    closed = derivatives(lambda mu, x: jaxel.mcele(mean(), variance(), x, mu, 1.0).theta2)
    ends = [np.exp(jaxel.mcele(g, h, X, mu, 1.0).theta2) for mu in (4.5 - 1e-5, 4.5 + 1e-5)]
    assert searched[0][0] == pytest.approx((ends[1] - ends[0]) / 2e-5, rel=1e-6)
    for one, other in zip(searched, closed, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-9)
        assert not one[1].any()


def test_outside_the_support_of_g_the_status_says_so():
    found = jaxel.mcele(g, h, X, 99.0, 1.0)
    assert (found.status, found.log_ratio, found.theta2) == (Status.INFEASIBLE, -np.inf, 1.0)


def test_each_guess_reaches_its_own_root_or_says_that_it_has_none():
    def signed(x, mu, theta2):
        return (x - mu) ** 2 - theta2["sd"] ** 2

    found = jax.vmap(lambda sd: jaxel.mcele(g, signed, X, 4.5, {"sd": sd}))(jnp.array([-1.0, 1, 0]))
    sd = np.exp(jaxel.mcele(g, h, X, 4.5, 1.0).theta2 / 2)
    np.testing.assert_allclose(found.theta2["sd"], [-sd, sd, 0])
    assert found.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NOT_CONVERGED]


def test_with_spare_equations_the_likelihood_is_maximised_directly():
    def poisson_moments(x, _, rate):
        return jnp.array([x - rate, (x - rate) ** 2 - rate])

    best, most = brute_force(lambda t: np.c_[X - t, (X - t) ** 2 - t], (3, 6))
    found = jaxel.mcele(None, poisson_moments, X, (), 1.0)
    assert found.status == Status.CONVERGED
    assert found.theta2 == pytest.approx(best, abs=1e-6)
    assert found.log_ratio == pytest.approx(most, abs=1e-10)


def test_linear_equations_give_weighted_least_squares():
    data = {"x": DESIGN, "y": Y, "age": X}
    found = jaxel.mcele(known_means(4.5, of="age"), linear(), data, (), jnp.zeros(2))
    root = np.sqrt(jaxel.solve(X - 4.5).weights)
    np.testing.assert_allclose(found.theta2, np.linalg.lstsq(DESIGN * root[:, None], Y * root)[0])


def test_quantile_equations_give_weighted_quantile_regression():
    median, taus = np.array([0.9, 1.05]), [0.2, 0.8]
    found = jaxel.mcele(quantile(0.5), quantile(taus), (DESIGN, Y), median, jnp.zeros((2, 2)))
    under_g = jaxel.solve(((DESIGN @ median > Y) - 0.5)[:, None] * DESIGN)
    expected = [quantile_fit(DESIGN, Y, tau, np.asarray(under_g.weights)) for tau in taus]
    np.testing.assert_allclose(found.theta2, expected, atol=1e-8)
    assert found.log_ratio < under_g.log_ratio


def test_a_typed_in_indicator_gives_the_median_in_any_units_and_no_false_derivative():
    x = np.random.default_rng(0).exponential(size=101)

    def median(x, guess):
        return jaxel.mcele(None, lambda r, _, t: (r < t) - 0.5, x, (), guess)

    units, guesses = np.array([1, 1, 1e-6, 1e6]), np.array([2.0, -50, 1, 0])
    found = jax.vmap(median)(units[:, None] * x, guesses)
    assert (found.status == Status.CONVERGED).all()
    np.testing.assert_allclose(found.theta2, units * np.median(x), rtol=1e-7)
    beside = [log_ratios((x[:, None] < np.median(x) + side) - 0.5) for side in (-1e-6, 1e-6)]
    np.testing.assert_allclose(beside, found.log_ratio[0])
    assert np.isnan(jax.jvp(lambda x: median(x, 2.0).theta2, (x,), (np.ones(101),))[1])


def test_typed_in_quantile_equations_give_weighted_quantile_regression():
    median, taus = np.array([0.9, 1.05]), np.array([0.2, 0.8])

    def upper(row, _, lines):  # with the other sign, as some write it
        return (taus - (row[1] < lines @ row[0]))[:, None] * row[0]

    found = jaxel.mcele(quantile(0.5), upper, (DESIGN, Y), median, jnp.zeros((2, 2)))
    under_g = jaxel.solve(((DESIGN @ median > Y) - 0.5)[:, None] * DESIGN)
    expected = [quantile_fit(DESIGN, Y, tau, np.asarray(under_g.weights)) for tau in taus]
    assert found.status == Status.CONVERGED
    np.testing.assert_allclose(found.theta2, expected, atol=1e-6)


def test_indicators_and_smooth_equations_have_a_root_together_unless_no_sign_changes():
    def median_and_square(y, least, pair):
        return (y < pair[0]) - 0.5 + least, (y - pair[0]) ** 2 - pair[1]

    y = Y[:39]
    found = jax.vmap(lambda least: jaxel.mcele(None, median_and_square, y, least, jnp.ones(2)))(
        np.array([0, 0.6])
    )
    assert found.status.tolist() == [Status.CONVERGED, Status.NOT_CONVERGED]
    np.testing.assert_allclose(
        found.theta2[0], [np.median(y), np.mean((y - np.median(y)) ** 2)], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("moments", "jumps"),
    [
        (lambda r, t: jnp.where(r < t, 0.5, -0.5), True),
        (lambda r, t: jnp.sign(r - t), True),
        (lambda r, t: jnp.heaviside(r - t, 0.5), True),
        (lambda r, t: jax.lax.cond(r < t, lambda: 1.0, lambda: 0.0), True),
        (lambda r, t: jnp.where(r > 1, r - t, 0), False),
        (lambda r, t: jax.nn.softplus(r - t), False),
        (lambda r, t: jnp.clip(r - t, -1, 1), False),
    ],
)
def test_only_a_step_in_the_parameter_is_taken_for_a_jump(moments, jumps):
    assert may_jump(as_equation(moments), X, 1.0) == jumps


def test_too_few_equations_for_theta2_are_refused():
    with pytest.raises(ValueError, match="1 equations for the 2 entries"):
        jaxel.mcele(g, lambda x, mu, pair: x - pair.sum(), X, 4.0, jnp.zeros(2))


def test_a_calibration_plays_no_part_in_the_mcele():
    """With a spare equation the MCELE maximises the likelihood, whose limit takes no pair."""

    def spare(x, mu, log_variance):
        return h(x, mu, log_variance), x - jnp.exp(log_variance)

    def program(likelihood):
        return str(jax.make_jaxpr(lambda: conditional_estimate(likelihood, X / X.sum(), *pair))())

    plain, pair = build_likelihood(jaxel.Split(g, spare), X), jnp.array([4.0, 1.0])
    limit = StudentLimit(
        Partial(jnp.negative), pair, *[np.eye(2)] * 2, np.ones((1, 2)), np.zeros(1)
    )
    assert len(program(replace(plain, limit=limit))) == len(program(plain))
