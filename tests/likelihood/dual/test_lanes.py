"""Factorisations and the careful solve across lanes, as a CPU and as a GPU runs them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers.likelihood import log_ratios

import jaxel
from jaxel.likelihood.dual import _lanes
from jaxel.likelihood.matrices._linalg import SMALL_SIZE, cholesky_and_inverse, solve_augmented

RNG = np.random.default_rng(0)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Run on this device the branches that an accelerator takes."""
    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    yield
    jax.clear_caches()


@pytest.mark.floors
@pytest.mark.parametrize(("lanes", "size"), [((2,), 1), ((2, 4), 5), ((2, 3), SMALL_SIZE + 1)])
def test_factorisations_equal_numpys(lanes, size):
    roots, right = RNG.normal(size=(*lanes, size, 3 * size)), RNG.normal(size=(*lanes, size, 1))
    matrices = roots @ roots.mT

    def both(system):
        return *cholesky_and_inverse(system[:, :-1]), *solve_augmented(system)

    for _ in lanes:
        both = jax.vmap(both)
    factor, inverse, solution, pivots = jax.jit(both)(np.concatenate([matrices, right], axis=-1))
    expected = np.linalg.cholesky(matrices)
    np.testing.assert_allclose(factor, expected, atol=1e-12)
    np.testing.assert_allclose(inverse, np.linalg.inv(expected), atol=1e-12)
    np.testing.assert_allclose(solution, np.linalg.solve(matrices, right)[..., 0], atol=1e-12)
    np.testing.assert_allclose(pivots, np.diagonal(expected, 0, -2, -1) ** 2)


def test_hundreds_of_equations_are_solved_though_one_is_repeated():
    G = RNG.normal(size=(1500, 200))
    last = np.stack([0 * G[:, 0], G[:, 0] - G[:, 1], np.ones(len(G))])
    found = jax.jit(jax.vmap(lambda column: jaxel.solve(jnp.c_[G, column])))(last)
    assert found.rank.tolist() == [200, 200, 201]
    assert found.status[2] == jaxel.Status.INFEASIBLE
    np.testing.assert_allclose(found.log_ratio[:2], log_ratios(G), atol=1e-8)


@pytest.mark.floors
def test_a_gpus_batches_of_careful_lanes_give_the_plain_values(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(_lanes, "GATHERED_ENTRIES", 3 * 20 * 3)  # three lanes at once
    G = RNG.normal(size=(2, 8, 20, 3))
    expected = log_ratios(G)
    G[:, 1:6, :, 2] = G[:, 1:6, :, 0] / 3
    expected[:, 1:6] = log_ratios(G[:, 1:6, :, :2])
    G[0, 7, :, 2], expected[0, 7] = np.arange(20) == 0, -np.inf  # zero lies on a face
    found = jax.jit(jax.vmap(jax.vmap(jaxel.solve)))(G)
    np.testing.assert_allclose(found.log_ratio, expected, atol=1e-10)
    assert found.status[0, 7] == jaxel.Status.INFEASIBLE
    assert found.iterations[:, 0].max() < 9  # the quick steps sufficed


@pytest.mark.floors
def test_for_cuda_a_solve_has_no_library_call_and_no_loop_over_lanes():
    likelihood = jaxel.log_likelihood(jaxel.equations.linear(), (np.ones((512, 6)), np.ones(512)))
    traced = jax.jit(jax.vmap(jax.value_and_grad(likelihood))).trace(np.zeros((1024, 6)))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.findall(r"custom_call @(\w+)", text)
    # Newton's; then the careful lanes' batches, their Newton steps, and Gram-Schmidt's columns.
    assert text.count("stablehlo.while") == 4
    assert "tensor<1024x6x518xf64>" in text  # Gram-Schmidt on every lane at once


def test_a_lone_lane_keeps_its_rare_update_behind_a_condition():
    # A loop over one lane has a constant body, which XLA would run whether needed or not.
    def update(is_needed, matrix, state):
        return jnp.linalg.cholesky(matrix)

    def lane(is_needed, matrix):
        return _lanes.where_needed(update, is_needed, matrix, 0 * matrix, matrix.size)

    compiled = jax.jit(jax.vmap(lane)).lower(np.array([False]), np.eye(4)[None]).compile()
    assert " conditional(" in compiled.as_text()
    assert not compiled(np.array([False]), np.eye(4)[None]).any()
    np.testing.assert_array_equal(compiled(np.array([True]), 4 * np.eye(4)[None])[0], 2 * np.eye(4))
