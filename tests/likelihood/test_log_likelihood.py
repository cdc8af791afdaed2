import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers.likelihood import log_ratios

import jaxel

RNG = np.random.default_rng(0)
CODES = RNG.permutation(np.array([0, 1, 3, 4]).repeat([30, 12, 45, 20]))  # group 2 has no rows
X, THETA = RNG.normal(size=len(CODES)), (np.linspace(-0.1, 0.1, 5), np.linspace(0.7, 1.1, 5))


def moments(x, theta):
    return x - theta[0], (x - theta[0]) ** 2 - theta[1]


def one_by_one(theta, **options):
    total = 0
    for group in np.unique(CODES):
        own = {k: v if k == "family" else v[group == CODES] for k, v in options.items()}
        total += jaxel.log_likelihood(moments, X[group == CODES], **own)([x[group] for x in theta])
    return total


@pytest.mark.floors
def test_the_value_is_the_sum_of_the_groups_own_log_ratios():
    loglik, exact = jaxel.log_likelihood(moments, X, groups=CODES), np.zeros(5)
    for group in np.unique(CODES):
        exact[group] = log_ratios(
            np.transpose(moments(X[group == CODES], [x[group] for x in THETA]))
        )
    solution = jax.jit(loglik.solve)(THETA)
    assert jax.jit(loglik)(THETA) == pytest.approx(exact.sum())
    assert solution.log_ratio.tolist() == pytest.approx(exact.tolist())
    assert np.bincount(CODES, solution.weights * X) == pytest.approx(THETA[0] * [1, 1, 0, 1, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"family": "etel"}, marks=pytest.mark.slow),
        {"family": "adjusted", "counts": np.arange(len(X)) % 3},
        {"clusters": np.arange(len(X)) % 17, "survey_weights": 1 + np.arange(len(X)) % 2},
    ],
)
def test_each_group_keeps_its_sampling_design(options):
    found = jax.jit(jaxel.log_likelihood(moments, X, groups=CODES, **options))(THETA)
    assert np.isfinite(found) and found == pytest.approx(one_by_one(THETA, **options))


def test_the_gradient_is_right_with_traced_codes_and_zero_outside_any_support():
    @jax.jit
    @jax.value_and_grad
    def traced(theta, codes):
        return jaxel.log_likelihood(moments, X, groups=codes)(theta)

    loglik = jax.jit(jaxel.log_likelihood(moments, X, groups=CODES))
    value, (slopes, _) = traced(THETA, CODES)
    ends = [[loglik((THETA[0] + x, THETA[1])) for x in sign * 1e-6 * np.eye(5)] for sign in (1, -1)]
    assert value == pytest.approx(loglik(THETA))
    assert np.asarray(slopes) == pytest.approx(np.subtract(*ends) / 2e-6, abs=1e-5)
    value, slopes = traced((THETA[0] + [9, 0, 0, 0, 0], THETA[1]), CODES)
    assert value == -np.inf and not np.any(slopes)
    assert traced(THETA, CODES + 1)[0] == -np.inf


def test_the_program_does_not_grow_with_the_groups_however_unequal():
    def lines(sizes):
        codes = np.arange(len(sizes)).repeat(sizes)
        x = np.cos(np.arange(len(codes)))
        loglik = jaxel.log_likelihood(lambda x, mu: x - mu, x, groups=codes)
        return str(jax.make_jaxpr(loglik)(jnp.zeros(len(sizes)))).count(" = "), loglik, x, codes

    assert lines(np.arange(500) % 20 + 5)[0] == lines(np.arange(40) % 20 + 5)[0]
    _, loglik, x, codes = lines([9] * 300 + [3000])
    assert sum(batch.rows.size for batch in loglik._likelihood.batches) == len(x)
    exact = log_ratios(x[:2700].reshape(300, 9, 1)).sum() + log_ratios(x[2700:, None])
    assert loglik(jnp.zeros(301)) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("options", "theta", "message"),
    [
        ({"groups": np.r_[2, CODES[1:]]}, THETA, r"Groups \[2\] have too few"),
        ({"groups": CODES.astype(str)}, THETA, "pd.factorize"),
        ({"groups": CODES - 1}, THETA, "whole number from 0"),
        ({"groups": CODES}, (THETA[0], 1.0), "first axis of 5 groups"),
        ({"groups": CODES + 1}, THETA, "first axis of 6 groups"),
        ({"groups": CODES, "blocks": 3}, THETA, "`blocks` does not combine"),
    ],
)
def test_bad_groups_are_refused(options, theta, message):
    with pytest.raises(ValueError, match=message):
        jaxel.log_likelihood(moments, X, **options)(theta)


def test_the_samplers_say_where_groups_belong():
    with pytest.raises(ValueError, match=r"Only jaxel\.log_likelihood"):
        jaxel.laplace(moments, X, None, THETA, groups=CODES)
