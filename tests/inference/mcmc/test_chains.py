import tracemalloc

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxel
from jaxel.inference.mcmc import _ensemble
from jaxel.likelihood._small_batches import in_small_batches
from jaxel.runtime import _placement
from jaxel.runtime._compile import jitted, may_block_the_pool

LOGLIK = jaxel.log_likelihood(jaxel.equations.mean(), np.array([1.0, 2.0, 3.0, 4.0, 10.0]))
walk = blackjax.additive_step_random_walk.normal_random_walk
WALK, STARTS = walk(LOGLIK, 2.0), np.array([3.0, 4.0, 5.0])


def test_neither_segments_nor_cores_nor_thinning_change_the_chain(monkeypatch):
    whole = jaxel.run_chains(WALK, STARTS, draws=90).draws
    monkeypatch.setattr(_ensemble, "SEGMENT_SECONDS", 0)
    monkeypatch.setattr(_placement, "workers", lambda: 1)
    thinned = jaxel.run_chains(WALK, STARTS, draws=27, warmup=9, thin=3).draws
    np.testing.assert_array_equal(thinned, whole[:, 11::3])
    assert (whole[0] != whole[1]).any()


def test_many_chains_hold_little_memory_beyond_their_draws(monkeypatch):
    monkeypatch.setattr(_ensemble, "SEGMENT_SECONDS", 0)
    states, step = np.zeros((4096, 8)), Partial(lambda key, state, index: (state, state))
    ensemble = _ensemble.Ensemble(jax.random.key(0), states, 8)
    list(ensemble.advance(step, 2))
    tracemalloc.start()
    try:
        kept = sum(segment.nbytes for segment in list(ensemble.advance(step, 48)))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert kept == 48 * states.nbytes and peak < kept + 4 * _ensemble.ALL_CHAINS_BYTES


@pytest.mark.parametrize("entries", [10, 3000, 600_000, 10**7])
def test_the_default_chains_make_an_even_number_of_chunks(entries):
    for chains in (4, 8, 16):
        assert len(range(0, chains, _placement.chunk_size(chains, entries))) % 2 == 0


def test_starts_outside_the_support_and_stuck_chains_are_reported():
    with pytest.raises(ValueError, match=r"Chains \[1\] start where"):
        jaxel.run_chains(WALK, np.array([3.0, 11.0, 5.0]))
    with pytest.warns(UserWarning, match="3 of 3 chains never moved"):
        jaxel.run_chains(walk(LOGLIK, 1e12), STARTS, draws=20)


def test_a_real_ctrl_c_stops_a_long_run_and_keeps_its_draws(fresh_process):
    printed = fresh_process(
        """
    import blackjax, numpy as np, os, signal, jaxel
    from jaxel.inference.mcmc import _chains
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGALRM, lambda *_: os.kill(os.getpid(), signal.SIGINT))
    walk = blackjax.additive_step_random_walk.normal_random_walk(lambda x: -x * x, 1.0)
    short = jaxel.run_chains(walk, np.zeros(2), draws=2)
    signal.alarm(2)
    long = jaxel.run_chains(walk, np.zeros(2), draws=10**7)
    print(long.interrupted, (long.draws[:, :2] == short.draws).all())
    """
    )
    assert printed.split() == ["True", "True"]


@pytest.mark.parametrize("equations", [14, 40])
def test_our_solves_make_no_lapack_call_that_could_deadlock_the_pool(equations):
    batch = jax.ShapeDtypeStruct((64, 118, equations), float)
    assert not may_block_the_pool(jitted(jax.vmap(jax.grad(jaxel.log_ratio))), batch)


def test_a_users_large_lapack_batch_is_noticed_and_finishes():
    def factor(shared, matrices):
        step = lambda _, each: jnp.linalg.qr(each + shared)[0]  # noqa: E731
        return jax.lax.fori_loop(0, 200, step, matrices)

    matrices = np.random.default_rng(0).normal(size=(64, 118, 14))
    assert may_block_the_pool(jitted(factor), 0.0, matrices[:32])
    found = _placement.map_chains(factor, 0.0, matrices, 32)
    np.testing.assert_allclose(np.linalg.norm(found, axis=1), 1)


@pytest.mark.parametrize("operations", [1, 60_000, np.inf])
def test_small_batches_equal_plain_vmap_however_nested(operations):
    def function(shared, own):
        return shared @ own

    shared, own = np.arange(6.0).reshape(2, 3), np.arange(72.0).reshape(4, 6, 3)
    found = jax.vmap(jax.vmap(in_small_batches(function, operations), (None, 0)), (None, 0))
    np.testing.assert_array_equal(found(shared, own), own @ shared.T)
