import tracemalloc

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxel
from jaxel.driver import _segments
from jaxel.runtime import _placement
from jaxel.runtime._arguments import as_key

LOGLIK = jaxel.log_likelihood(jaxel.equations.mean(), np.array([1.0, 2.0, 3.0, 4.0, 10.0]))
walk = blackjax.additive_step_random_walk.normal_random_walk
WALK, STARTS = walk(LOGLIK, 2.0), np.array([3.0, 4.0, 5.0])
KEY = np.zeros(2, np.uint32)


def test_neither_segments_nor_cores_nor_thinning_change_the_chain(monkeypatch):
    whole = jaxel.run_chains(WALK, STARTS, draws=90).draws
    monkeypatch.setattr(_segments, "SEGMENT_SECONDS", 0)
    monkeypatch.setattr(_placement, "workers", lambda: 1)
    thinned = jaxel.run_chains(WALK, STARTS, draws=27, warmup=9, thin=3).draws
    np.testing.assert_array_equal(thinned, whole[:, 11::3])
    assert (whole[0] != whole[1]).any()


def test_many_chains_hold_little_memory_beyond_their_draws(monkeypatch):
    monkeypatch.setattr(_segments, "SEGMENT_SECONDS", 0)
    states, step = np.zeros((4096, 8)), Partial(lambda key, state, index: (state, state))
    segments, request = _segments.Segments(1, 8), _segments.Request(step, KEY, states, 0, 2)
    segments.advance([request])
    tracemalloc.start()
    try:
        kept = [segments.advance([request])[0].records for _ in range(24)]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    kept = sum(segment.nbytes for segment in kept)
    assert kept == 48 * states.nbytes and peak < kept + 4 * _segments.ALL_CHAINS_BYTES


@pytest.mark.parametrize("entries", [10, 3000, 600_000, 10**7])
def test_the_default_chains_make_an_even_number_of_chunks_on_a_cpu(entries, monkeypatch):
    monkeypatch.setattr(_placement, "is_accelerator", lambda: False)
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


@pytest.mark.floors
def test_a_users_large_lapack_batch_finishes():
    def factor(shared, matrices):
        step = lambda _, each: jnp.linalg.qr(each + shared)[0]  # noqa: E731
        return jax.lax.fori_loop(0, 200, step, matrices)

    matrices = np.random.default_rng(0).normal(size=(64, 118, 14))
    found = _placement.map_chains(factor, 0.0, matrices, 32)
    np.testing.assert_allclose(np.linalg.norm(found, axis=1), 1)


@pytest.mark.parametrize("seed", [0, 7, -1, 2**40 + 3])
def test_a_seed_gives_jaxs_own_key(seed):
    assert as_key(seed) == jax.random.key(seed)
