"""Sums in slabs, and matrices left as they lie, against the plain solve."""

import jax
import numpy as np
import pytest
from answers.likelihood import log_ratios

import jaxel
from jaxel import equations
from jaxel.likelihood.matrices._matrix import MANY_ROWS

ROWS = MANY_ROWS + 77
RNG = np.random.default_rng(0)
X, Y = np.c_[np.ones(ROWS), RNG.normal(size=ROWS)], RNG.normal(size=ROWS)


def test_a_tall_matrix_with_counts_gives_the_plain_value_and_gradient():
    G, counts = X * Y[:, None], np.arange(ROWS) % 3
    solution = jaxel.solve(G, counts=counts)
    assert float(solution.log_ratio) == pytest.approx(log_ratios(G.repeat(counts, 0)), abs=1e-9)
    gradient = jax.grad(lambda G: jaxel.log_ratio(G, counts=counts))(G)
    envelope = -counts.sum() * np.outer(solution.weights, solution.multiplier)
    np.testing.assert_allclose(gradient, envelope, atol=1e-10)
    assert jaxel.solve(np.abs(G), counts=counts).status == jaxel.Status.INFEASIBLE


def test_a_shared_design_with_further_columns_gives_the_plain_values():
    taus, betas = np.array([0.4, 0.5]), 0.02 * RNG.normal(size=(3, 2, 2)) - [[0.25, 0], [0, 0]]
    moments = equations.stack(equations.quantile(taus), equations.known_means(0.0, of=1))
    found = jax.vmap(jaxel.log_likelihood(moments, (X, Y)))(betas)
    below = (betas @ X.T > Y) - taus[:, None]
    columns = [below[:, tau] * X[:, term] for tau in (0, 1) for term in (0, 1)]
    G = np.stack(np.broadcast_arrays(*columns, Y), axis=-1)
    np.testing.assert_allclose(found, log_ratios(G), atol=1e-9)
