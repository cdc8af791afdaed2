import pickle

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers.monte_carlo import LIMIT
from answers.posteriors import (
    features,
    mean_variance_posterior,
    midpoints,
    model_posterior,
    plane_posterior,
    worst_model_z,
    worst_z,
)

import jaxel
from jaxel.__main__ import TAUS, simulate
from jaxel.equations import mean, variance
from jaxel.inference._diagnostics import diagnose
from jaxel.inference.search.pure._mass import find_mass
from jaxel.kernels._target import Target

X = np.random.default_rng(0).normal(size=12)
KEY = jax.random.key(0)


def chains_of(step, state, steps=500):
    """The positions of 64 chains from one state, without their first fifth."""

    def one(state, key):
        state, _ = step(key, state)
        return state, state.position

    keys = jax.random.split(jax.random.key(1), (64, steps))
    found = jax.jit(jax.vmap(lambda keys: jax.lax.scan(one, state, keys)[1]))(keys)
    return jax.tree.map(lambda leaf: np.asarray(leaf[:, steps // 5 :]), found)


@pytest.mark.slow
def test_two_step_is_tuned_for_a_batch_and_matches_quadrature():
    def model(x, slope):
        return mean(), variance(), x, lambda pair: -slope * pair[1]

    def tuned(key, x, slope):
        return jaxel.adaptation(jaxel.two_step, *model(x, slope)).run(key, (9.0, -1.0))

    data, slopes = np.stack([np.ones(12), X]), np.array([0.0, 1.0])
    results, info = jax.jit(jax.vmap(tuned))(jax.random.split(KEY, 2), data, slopes)
    assert info.is_found.tolist() == [False, True]
    state, parameters = jax.tree.map(lambda leaf: leaf[1], results)
    draws = chains_of(jaxel.two_step(*model(X, 1.0), **parameters).step, state)
    assert worst_z(features(*draws), mean_variance_posterior(X, lambda mu, var: -var)) < LIMIT
    assert diagnose(np.stack(draws, axis=2)).ess.min() > 0.1 * draws[0].size


@pytest.mark.slow
@pytest.mark.parametrize("paper", [False, True])
def test_two_step_is_tuned_for_typed_in_indicators_and_matches_quadrature(paper):
    y = np.random.default_rng(0).exponential(size=60)

    def logprior(median, upper):  # it cuts through the posterior, so that it excludes some tries
        return jnp.where(upper < 1.7, -median, -jnp.inf)

    model = lambda y, a: (y < a) - 0.5, lambda y, _, b: (y < b) - 0.75, y, lambda at: logprior(*at)
    warm_up = jaxel.adaptation(jaxel.two_step, *model, paper=paper)
    (state, parameters), info = warm_up.run(KEY, (9.0, 9.0))
    assert info.is_found and ("centre" in parameters) != paper

    def step(key, state):
        state, info = jaxel.two_step(*model, **parameters).step(
            key, state._replace(position=state.position[:2])
        )
        return state._replace(position=(*state.position, info.outcome)), None

    *draws, outcomes = chains_of(step, state._replace(position=(*state.position, np.int32(0))))
    grid = midpoints(0.1, 1.7, 400)
    exact = plane_posterior(lambda a, b: [(y < a) - 0.5, (y < b) - 0.75], logprior, grid, grid)
    assert worst_z(features(*draws), exact) < LIMIT
    assert not np.isin(outcomes, [jaxel.Outcome.NO_MCELE, jaxel.Outcome.SOLVER_FAILURE]).any()
    assert diagnose(np.stack(draws, axis=2)).ess.min() > (0.03 if paper else 0.2) * draws[0].size


@pytest.mark.slow
def test_a_lesser_bump_of_the_papers_study_is_not_taken_for_an_improper_posterior():
    frame, taus = simulate(500, 0), np.array(TAUS)

    def moments(row, lines):
        return ((row[1] < lines @ row[0]) - taus)[:, None] * row[0]

    @jax.jit
    def is_found(x, y):
        posterior = Target.of(moments, (x, y), None)
        layout, guess = posterior.flatten(jnp.zeros((3, 2)))
        return find_mass(posterior.flat(layout), guess).is_found

    with jax.enable_x64(False):
        assert is_found(np.c_[np.ones(500), frame["u"]], frame["y"])
        assert not is_found(np.c_[np.ones(500), np.zeros(500)], frame["y"])


@pytest.mark.slow
@pytest.mark.floors
def test_metropolis_in_a_gibbs_sweep_beside_a_blackjax_kernel_matches_quadrature():
    def joint_prior(mu, centre):
        return -2 * (mu - centre) ** 2 - (centre - 1) ** 2

    warm_up = jaxel.adaptation(jaxel.metropolis, mean(), X, lambda mu: joint_prior(mu, 1.0))
    (state, parameters), info = warm_up.run(KEY, 40.0)
    assert info.is_found

    def sweep(key, state):
        (mu, centre), keys = state.position, jax.random.split(key)
        ours = jaxel.metropolis(mean(), X, lambda mu: joint_prior(mu, centre), **parameters)
        mu = ours.step(keys[0], ours.init(mu))[0].position
        theirs = blackjax.mala(lambda centre: joint_prior(mu, centre), 0.2)
        centre = theirs.step(keys[1], theirs.init(centre))[0].position
        return state._replace(position=(mu, centre)), None

    draws = chains_of(sweep, state._replace(position=(state.position, np.float64(1))))
    grids = midpoints(X.min(), X.max(), 200), midpoints(-3, 4, 100)
    exact = plane_posterior(lambda mu, centre: [X - mu], joint_prior, *grids)
    assert worst_z(features(*draws), exact) < LIMIT


@pytest.mark.slow
def test_the_reversible_jump_is_tuned_under_jit_and_matches_enumeration():
    raw = np.random.default_rng(0).normal(size=(40, 3)) @ [[1, 0, 0.4], [0, 1, 0.2], [0, 0, 1]]
    table = (raw - raw.mean(axis=0)) / raw.std(axis=0, ddof=1)

    def tuned(key, table):
        return jaxel.adaptation(jaxel.reversible_jump, table[:, :2], table[:, 2]).run(key)

    tables = np.stack([table, np.nan * table])
    results, info = jax.jit(jax.vmap(tuned))(jax.random.split(KEY, 2), tables)
    assert info.is_found.tolist() == [True, False]
    state, parameters = jax.tree.map(lambda leaf: leaf[0], results)
    kernel = jaxel.reversible_jump(table[:, :2], table[:, 2], **parameters)
    included = chains_of(kernel.step, state).included
    assert worst_model_z(included, *model_posterior(table[:, :2], table[:, 2])) < LIMIT


def test_a_warm_up_can_be_sent_to_a_worker():
    warm_up = pickle.loads(
        pickle.dumps(jaxel.adaptation(jaxel.two_step, mean(), variance(), X, None))
    )
    with pytest.raises(ValueError, match="is a pair"):
        warm_up.run(KEY, 0.0)


def test_what_cannot_be_tuned_is_refused():
    with pytest.raises(ValueError, match="window_adaptation"):
        jaxel.adaptation(blackjax.nuts, None)
    with pytest.raises(ValueError, match="takes no `q1`"):
        jaxel.adaptation(jaxel.two_step, mean(), variance(), X, None, q1=None)
    with pytest.raises(ValueError, match="is a pair"):
        jaxel.adaptation(jaxel.two_step, mean(), variance(), X, None).run(KEY, 0.0)
