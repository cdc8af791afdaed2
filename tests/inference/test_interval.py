import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers import inference
from answers.likelihood import precise_solve
from scipy import optimize, stats

import jaxel

Z, U, V = np.random.default_rng(0).normal(size=(3, 100))
FALL = stats.chi2.ppf(0.95, 1) / 2


def instrumented(row, beta):
    z, x, y = row
    return z * (y - beta * x)


def functions(beta):
    return {"beta": beta, "square": (beta - 0.5) ** 2}


def ends_of(strength, **sampling):
    x = strength * Z + U
    data = Z, x, 0.5 * x + U + V
    return jax.device_get(jaxel.interval(instrumented, data, 0.0, functions, **sampling)), data


def test_an_end_may_be_infinite_or_the_functions_own_least_value():
    ends, (z, x, y) = ends_of(1.0)

    def excess(beta):
        return inference.log_ratio((z * (y - beta * x))[:, None], np.ones(100)) + FALL

    estimate = z @ y / (z @ x)
    lower, upper = (optimize.brentq(excess, estimate, estimate + way) for way in (-1, 1))
    assert ends.is_found and ends.estimate["beta"] == pytest.approx(estimate)
    assert (ends.lower["beta"], ends.upper["beta"]) == pytest.approx((lower, upper), rel=1e-7)
    assert lower < 0.5 < upper and ends.lower["square"] == pytest.approx(0, abs=1e-9)

    ends, (z, x, _) = ends_of(0.0)
    assert inference.log_ratio((z * x)[:, None], np.ones(100)) > -FALL  # the limit far out
    assert ends.is_found and (ends.lower["beta"], ends.upper["beta"]) == (-np.inf, np.inf)


def test_in_float32_the_slopes_of_a_means_end_are_its_weights():
    x = np.array([1.0, 2.0, 3.0, 4.0, 10.0])
    with jax.enable_x64(False):
        end, slopes = jax.value_and_grad(
            lambda x: jaxel.interval(jaxel.equations.mean(), x, 0.0).upper
        )(x.astype(np.float32))
    np.testing.assert_allclose(slopes, precise_solve(x - float(end))[1], rtol=3e-4)


def test_a_sampling_design_gives_the_interval_of_its_units():
    clusters, weights = np.arange(100) // 4, 1 + np.abs(V)
    ends = jaxel.interval(jaxel.equations.mean(), U, 9.0, clusters=clusters, survey_weights=weights)

    def excess(mean):
        return inference.log_ratio(
            np.bincount(clusters, weights * (U - mean))[:, None], np.ones(25)
        )

    assert [excess(float(end)) for end in (ends.lower, ends.upper)] == pytest.approx([-FALL] * 2)


def test_a_hypothesis_may_repeat_itself_but_not_contradict_itself_or_the_support():
    def at(*value):
        return jaxel.profile(jaxel.equations.mean(), U, 0.0, thrice, jnp.array(value))

    def thrice(mean):
        return jnp.array([mean, 3 * mean])

    for mean in 0.1, 1.5:
        found = at(mean, 3 * mean)
        assert found.is_found and found.theta == pytest.approx(mean)
        expected = inference.log_ratio((U - mean)[:, None], np.ones(100))
        assert found.log_ratio == pytest.approx(expected, rel=1e-7)
    for found in at(0.1, 0.6), at(10.0, 30.0):
        assert not found.is_found and found.log_ratio == -np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxel.interval(lambda y, q: (y < q) - 0.5, U, 0.0), "jump.*jaxel.estimate"),
        (lambda: jaxel.interval(jaxel.equations.mean(), U, 0.0, level=95), "between 0 and 1"),
        (lambda: jaxel.interval(jaxel.equations.mean(), U, 0.0, 0.9), "`function` is a float"),
        (lambda: jaxel.profile(jaxel.equations.mean(), U, 0.0, None, np.ones(2)), "shaped like"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
