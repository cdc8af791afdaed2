"""Sums in slabs, and matrices left as they lie, against the plain solve."""

import math
import re

import jax
import numpy as np
import pytest
from answers.likelihood import log_ratios

import jaxel
from jaxel import equations
from jaxel.likelihood._gmm import moment_sums
from jaxel.likelihood._likelihood import build_likelihood
from jaxel.likelihood.dual._families import EL
from jaxel.likelihood.dual._normal_equations import normal_equations
from jaxel.likelihood.matrices import _matrix
from jaxel.likelihood.matrices._matrix import MANY_ROWS, factored
from jaxel.runtime._placement import _solve_bytes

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


@pytest.mark.floors
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.parametrize(("levels", "terms"), [(1, 200), (99, 1)])
def test_no_lowered_array_outgrows_the_memory_allowed_for_a_solve(platform, levels, terms):
    rows, moments = 200_000, equations.quantile(np.arange(1, levels + 1) / 100, bandwidth=0.1)

    def solve_and_sums(X, y, beta):
        likelihood = build_likelihood(moments, (X, y))
        return likelihood(beta), moment_sums(likelihood, beta)

    shapes = (jax.ShapeDtypeStruct(x, float) for x in [(rows, terms), (rows,), (levels, terms)])
    text = jax.jit(solve_and_sums).trace(*shapes).lower(lowering_platforms=(platform,)).as_text()
    sizes = [math.prod(map(int, x.split("x"))) for x in re.findall(r"<([\dx]+)xf64>", text)]
    assert rows * terms <= max(sizes) <= _solve_bytes(rows, levels * terms) / 8 / 2


def test_an_accelerators_hessian_without_the_pairs_products_is_the_plain_one(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    design, counts = np.cos(Y[:, None] * np.arange(6)), np.arange(ROWS) % 3.0
    matrix, G, scores = factored(Y[None], design), design * Y[:, None], np.sin(Y) / 2
    monkeypatch.setattr(_matrix, "MAX_PRODUCT_ENTRIES", 0)
    assert matrix.has_large_products
    weights = counts / (1 + scores)
    plain = np.c_[(G.T * weights / (1 + scores)) @ G, weights @ G]
    np.testing.assert_allclose(normal_equations(matrix, counts, EL)(scores), plain, atol=1e-9)
    np.testing.assert_allclose(matrix.gram(counts), (G.T * counts) @ G, atol=1e-9)
