"""The derivatives of `laplace`, `interval` and `profile`, beside differences of SciPy's answers.

One over-identified model serves them all. Its inputs move together along one random direction.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers import inference
from jax.flatten_util import ravel_pytree
from scipy import optimize, stats

import jaxel

RNG = np.random.default_rng(0)
INPUTS = {
    "x": RNG.gamma(4, 0.5, size=80),
    "counts": RNG.integers(1, 3, size=80).astype(float),
    "skew": np.float64(0.8),  # in the moments
    "scale": np.float64(1.5),  # in the prior
    "shift": np.float64(0.5),  # in the function
    "level": np.float64(0.9),
    "value": np.float64(1.45),
}
DIRECTION = jax.tree.map(lambda leaf: 0.2 * RNG.normal(size=np.shape(leaf)), INPUTS)
GUESS = {"mean": 0.0, "sd": 1.0}


def moved(by):
    return jax.tree.map(lambda leaf, way: leaf + by * way, INPUTS, DIRECTION)


def moments(x, mean, sd, skew):
    z = (x - mean) / sd
    return z, z**2 - 1, z**3 - skew


def our_moments(inputs):
    return lambda x, theta: moments(x, theta["mean"], theta["sd"], inputs["skew"])


def our_function(inputs):
    return lambda theta: (theta["mean"] - inputs["shift"]) / theta["sd"]


def our_laplace(inputs):
    def prior(theta):
        return jax.scipy.stats.norm.logpdf(jnp.array([*theta.values()]), 0, inputs["scale"]).sum()

    guess = {"mean": 2.0, "sd": 1.0}
    found = jaxel.laplace(our_moments(inputs), inputs["x"], prior, guess, counts=inputs["counts"])
    return ravel_pytree((found.mode, found.covariance, found.log_evidence))[0], found.is_found


def our_interval(inputs):
    given = our_moments(inputs), inputs["x"], GUESS, our_function(inputs), inputs["level"]
    ends = jaxel.interval(*given, counts=inputs["counts"])
    return jnp.array([ends.estimate, ends.lower, ends.upper]), ends.is_found


def our_profile(inputs):
    given = our_moments(inputs), inputs["x"], GUESS, our_function(inputs), inputs["value"]
    at = jaxel.profile(*given, counts=inputs["counts"])
    return jnp.array([at.log_ratio, at.theta["mean"], at.theta["sd"]]), at.is_found


def log_ratio(inputs, mean, sd):
    G = np.column_stack(moments(inputs["x"], mean, sd, inputs["skew"]))
    return inference.log_ratio(G, inputs["counts"])


def their_laplace(inputs):
    def logposterior(point):
        return log_ratio(inputs, *point) + stats.norm.logpdf(point, 0, inputs["scale"]).sum()

    mode, hessian = inference.mode(logposterior, [2.0, 1.0])
    covariance = np.linalg.inv(-hessian)
    evidence = logposterior(mode) + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    return np.r_[mode, covariance.ravel(), evidence]


def restricted(inputs, value):
    """The most that the log ratio is where the function has this value, and the parameter there."""

    def on_line(sd):
        return log_ratio(inputs, inputs["shift"] + value * sd[0], sd[0])

    sd = inference.mode(on_line, [(2 - inputs["shift"]) / value])[0]
    return np.array([on_line(sd), inputs["shift"] + value * sd[0], sd[0]])


def their_top(inputs):
    top = inference.mode(lambda point: log_ratio(inputs, *point), [2.0, 1.0])[0]
    return (top[0] - inputs["shift"]) / top[1], log_ratio(inputs, *top)


def their_interval(inputs):
    estimate, height = their_top(inputs)
    floor = height - stats.chi2.ppf(inputs["level"], 1) / 2
    ends = [
        optimize.brentq(lambda x: restricted(inputs, x)[0] - floor, estimate, estimate + way)
        for way in (-0.3, 0.3)
    ]
    return np.array([estimate, *ends])


def their_profile(inputs):
    return restricted(inputs, inputs["value"]) - [their_top(inputs)[1], 0, 0]


CASES = {
    "laplace": (our_laplace, their_laplace),
    "interval": (our_interval, their_interval),
    "profile": (our_profile, their_profile),
}


@pytest.mark.parametrize(
    "name", [pytest.param("interval", marks=pytest.mark.floors), "laplace", "profile"]
)
def test_a_batch_has_the_right_values_and_gradients_beside_a_hopeless_data_set(name):
    ours, theirs = CASES[name]
    hopeless = np.where(np.arange(80) == 3, np.nan, INPUTS["x"])

    def batch(by):
        inputs = moved(by)
        lanes = jnp.stack([inputs["x"], hopeless])
        values, is_found = jax.vmap(lambda x: ours(inputs | {"x": x}))(lanes)
        return jnp.where(is_found[:, None], values, 0).sum(axis=0), (values[0], is_found)

    gradients, (values, is_found) = jax.jit(jax.jacrev(batch, has_aux=True))(0.0)
    assert is_found.tolist() == [True, False]
    np.testing.assert_allclose(values, theirs(INPUTS), rtol=1e-6)
    expected = inference.change(lambda by: theirs(moved(by)))
    np.testing.assert_allclose(gradients, expected, rtol=2e-4)


def test_an_upper_end_has_a_second_derivative(compilations):
    x = INPUTS["x"]

    def upper(power):
        return jaxel.interval(lambda row, mean: row**power - mean, x, 0.0).upper

    def theirs(power):
        def excess(mean):
            return inference.log_ratio((x**power - mean)[:, None], np.ones(80)) + 3.841458820694 / 2

        return optimize.brentq(excess, np.mean(x**power), np.mean(x**power) + np.std(x**power))

    def slope(power):
        return jax.jvp(upper, (power,), (1.0,))[1]

    slopes = jax.jvp(slope, (1.0,), (1.0,))
    expected = inference.expansion(lambda power: theirs(power[0]), np.ones(1), 1e-2)
    np.testing.assert_allclose(slopes, [part.item() for part in expected], rtol=1e-5)
    # Outside `jit` the closure is new at each call, and still nothing compiles again.
    compilations.clear()
    jax.jvp(slope, (1.2,), (1.0,))
    assert not compilations


def test_a_mode_that_has_no_derivative_is_refused_or_nan():
    x = INPUTS["x"]

    def median(x):
        return jaxel.laplace(lambda row, q: (row <= q) - 0.5, x, None, 0.0).mode

    with pytest.raises(ValueError, match="jump.*bandwidth.*posterior_mean"):
        jax.eval_shape(jax.grad(median), x)

    def mode(bound):
        def prior(mean):
            return jnp.where(mean < bound, 0.0, -jnp.inf)

        found = jaxel.laplace(jaxel.equations.mean(), x, prior, 1.0)
        return jnp.array([found.mode, found.log_evidence])

    assert (jax.jvp(mode, (5.0,), (1.0,))[1] == 0).all()
    at_edge, slopes = jax.jvp(mode, (1.8,), (1.0,))
    assert at_edge[0] == pytest.approx(1.8, abs=0.01) and np.isnan(slopes).all()
