import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxel import proposals
from jaxel.kernels._random import split_mix, uniforms

FACTOR = np.array([[2.0, 0], [-1, 0.5]])
KEYS = jax.random.split(jax.random.key(0), 20_000)


@pytest.mark.parametrize(
    ("proposal", "distribution"),
    [
        (proposals.normal(2.0), stats.norm(1, 2)),
        (proposals.student_t(2.0, 3), stats.t(3, 1, 2)),
        (proposals.student_t(2.0, 2.5), stats.t(2.5, 1, 2)),
        (proposals.truncated_normal(2.0, 0.0), stats.truncnorm(-0.5, np.inf, 1, 2)),
        (proposals.truncated_normal(2.0, 31.0), stats.truncnorm(15, np.inf, 1, 2)),
        (proposals.exponential_power(2.0, 4.0), stats.gennorm(4, 1, 2 * 4**0.25)),
        (proposals.independent(proposals.normal(2.0), 7.0), stats.norm(7, 2)),
    ],
)
def test_draws_and_density_are_those_of_the_named_distribution(proposal, distribution):
    draws = jax.jit(jax.vmap(lambda key: proposal.sample(key, 1.0)))(KEYS)
    assert stats.kstest(draws, distribution.cdf).pvalue > 1e-4
    assert proposal.logdensity(draws[0], 1.0) == pytest.approx(distribution.logpdf(draws[0]))


def test_a_matrix_is_the_cholesky_factor_over_a_flattened_pytree():
    proposal, centre = proposals.student_t(FACTOR, 8), {"a": 1.0, "b": jnp.array([2.0])}
    draws = jax.jit(jax.vmap(lambda key: proposal.sample(key, centre)))(KEYS)
    flat = np.c_[draws["a"], draws["b"]]
    radii = np.sum(np.linalg.solve(FACTOR, (flat - [1, 2]).T) ** 2, axis=0) / 2
    assert stats.kstest(radii, stats.f(2, 8).cdf).pvalue > 1e-4
    expected = stats.multivariate_t([1, 2], FACTOR @ FACTOR.T, 8).logpdf([0, 3])
    assert proposal.logdensity({"a": 0.0, "b": jnp.array([3.0])}, centre) == pytest.approx(expected)


def test_a_scale_may_give_one_value_for_each_leaf():
    centre = {"a": jnp.zeros(2), "b": jnp.zeros(3)}
    found = proposals.normal({"a": 2.0, "b": 3.0}).logdensity(centre, centre)
    assert found == pytest.approx(stats.norm(0, [2, 2, 3, 3, 3]).logpdf(0).sum())


@pytest.mark.parametrize("scale", [0.0, -1.0, np.nan, np.array([1.0, 0.0])])
def test_a_scale_that_would_freeze_the_chain_is_refused(scale):
    with pytest.raises(ValueError, match="finite and positive"):
        proposals.normal(scale)


def test_split_mix_gives_its_reference_stream():
    first = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert split_mix(np.uint64(1234567), 3).tolist() == first


@pytest.mark.floors
def test_uniforms_are_independent_between_neighbouring_keys_and_within_one():
    words = np.stack(np.meshgrid(*[np.arange(200, dtype=np.uint32)] * 2), axis=-1)
    each = jax.vmap(jax.vmap(lambda key: uniforms(key, (8,), np.float64)))
    drawn = np.asarray(jax.jit(each)(jax.random.wrap_key_data(words)))
    assert stats.kstest(drawn.ravel(), "uniform").pvalue > 1e-4
    for axis in range(3):
        pairs = np.moveaxis(drawn, axis, 0)
        counts = np.histogram2d(pairs[::2].ravel(), pairs[1::2].ravel(), 32, [(0, 1)] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > 1e-4
