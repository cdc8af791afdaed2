import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers.likelihood import interior_margin

import jaxel
from jaxel.equations import logistic, mean, poisson, quantile, variance

X = np.array([1.0, 2.0, 3.0, 4.0, 10.0])
RNG = np.random.default_rng(0)
DESIGN = np.c_[np.ones(200), 50 + 10 * RNG.normal(size=200), RNG.random(200) < 0.3]
NOISE, UNIFORM = RNG.normal(size=200), RNG.random(200)
INDEX = DESIGN @ [-2.0, 0.05, 0.5]


def box(low, high):
    return jax.tree_util.Partial(_box, low, high)


def _box(low, high, mu):
    return jnp.where((mu > low) & (mu < high), 0.0, -jnp.inf)


@pytest.mark.parametrize("moments", [mean(), quantile(0.5)], ids=["smooth", "indicator"])
@pytest.mark.parametrize(
    ("shift", "unit", "guess"), [(0, 1, 1000), (1000, 1, 0), (0, 1e-8, 1), (0, 1e8, -1)]
)
def test_the_support_is_found_from_far_away_in_any_units(moments, shift, unit, guess):
    start = jaxel.feasible_start(moments, shift + unit * X, float(guess))
    assert 2 < (start - shift) / unit < 4.5


@pytest.mark.parametrize("guess", [0.0, 1.0, -30.0, 1000.0])
@pytest.mark.parametrize(
    ("moments", "y"),
    [
        (quantile(0.9), 500 + 100 * (INDEX + NOISE)),
        (logistic(), 1.0 * (1 / (1 + np.exp(-INDEX)) > UNIFORM)),
        (poisson(), np.floor(np.exp(INDEX + NOISE))),
    ],
    ids=["quantile", "logistic", "poisson"],
)
def test_a_regression_starts_near_its_estimate(moments, y, guess):
    start = jaxel.feasible_start(moments, (DESIGN, y), np.full(3, guess))
    G = np.asarray(moments.matrix((DESIGN, y), start).dense().columns).T
    assert interior_margin(G) > 0
    assert G.sum(axis=0) @ np.linalg.solve(G.T @ G, G.sum(axis=0)) < 2


def test_dispersed_starts_differ_and_all_lie_inside_a_curved_support():
    split = jaxel.Split(mean(), variance())
    mu, var = map(np.asarray, jaxel.feasible_start(split, X, (1000.0, 1.0), chains=20))
    assert mu.std() > 0.5
    for m, v in zip(mu, var, strict=True):
        assert interior_margin(np.c_[X - m, (X - m) ** 2 - v]) > 0


@pytest.mark.parametrize(("low", "high", "guess"), [(9.5, 30, 0), (9.9, 30, 25), (1.2, 1.3, 50)])
def test_the_start_respects_the_prior(low, high, guess):
    start = jaxel.feasible_start(mean(), X, float(guess), logprior_fn=box(1.0 * low, 1.0 * high))
    assert low < start < min(high, 10)


def test_each_kind_of_failure_names_its_cause():
    with pytest.raises(ValueError, match="do not meet"):
        jaxel.feasible_start(mean(), X, 25.0, logprior_fn=box(20.0, 30.0))
    with pytest.raises(ValueError, match="NaN or infinite"):
        jaxel.feasible_start(mean(), X * np.nan, 0.0)
    with pytest.raises(ValueError, match="contradict"):
        jaxel.feasible_start(lambda x, mu: (x - mu, x - mu - 1), X, 0.0)


def test_float32_gives_a_float32_start():
    with jax.enable_x64(False):
        start = jaxel.feasible_start(mean(), X, 1000.0)
    assert start.dtype == np.float32
    assert abs(float(start) - 4) < 0.1
