"""Our pieces within BlackJAX's, each against quadrature or enumeration."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT
from answers.posteriors import (
    X,
    features,
    mean_posterior,
    mean_variance_posterior,
    midpoints,
    model_posterior,
    worst_model_z,
    worst_z,
)
from blackjax.base import SamplingAlgorithm
from jax.scipy import stats
from jax.tree_util import Partial
from scipy.stats import norm

import jaxel
from jaxel import proposals
from jaxel.equations import mean, quantile, variance

LOGLIK = jaxel.log_likelihood(mean(), X)
walk = blackjax.additive_step_random_walk.normal_random_walk


def logdensity(mu):
    return LOGLIK(mu) + stats.norm.logpdf(mu, 0, 100)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "options"), [(blackjax.nuts, {}), (blackjax.hmc, {"num_integration_steps": 2})]
)
def test_window_adaptation_and_gradient_kernels_match_quadrature(algorithm, options):
    starts = jaxel.feasible_start(mean(), X, 1000.0, chains=64)
    adaptation = blackjax.window_adaptation(algorithm, logdensity, **options)
    (_, tuned), _ = adaptation.run(jax.random.key(0), starts[0], 300)
    assert tuned["step_size"] > 0.01
    mu = jaxel.run_chains(algorithm(logdensity, **tuned), starts, draws=300, warmup=100).draws
    assert worst_z((mu, mu**2), mean_posterior()[0]) < LIMIT


def test_tempered_smc_started_inside_the_support_finds_the_evidence():
    def logprior(mu):
        return stats.norm.logpdf(mu, 0, 10)

    kernel = blackjax.additive_step_random_walk.build_kernel()
    smc = blackjax.tempered_smc(
        logprior,
        LOGLIK,
        lambda key, state, density: kernel(
            key, state, density, blackjax.mcmc.random_walk.normal(2.0)
        ),
        blackjax.additive_step_random_walk.init,
        {},
        blackjax.smc.resampling.systematic,
        num_mcmc_steps=3,
    )

    def run(key):
        key_prior, key_pick, *keys = jax.random.split(key, 5)
        particles = 10 * jax.random.normal(key_prior, (600,))
        is_inside = jnp.isfinite(jax.vmap(LOGLIK)(particles))
        state = smc.init(jax.random.choice(key_pick, particles, (200,), p=1.0 * is_inside))

        def step(state, pair):
            state, info = smc.step(pair[0], state, pair[1])
            return state, info.log_likelihood_increment

        state, gains = jax.lax.scan(step, state, (jnp.stack(keys), jnp.array([0.1, 0.4, 1.0])))
        evidence = is_inside.mean() * jnp.exp(gains.sum())
        return evidence, evidence * (state.weights @ state.particles)

    found = jax.lax.map(run, jax.random.split(jax.random.key(0), 64))
    (mu, _), log_evidence = mean_posterior(prior=norm(0, 10))
    assert worst_z(np.array(found)[..., None], np.exp(log_evidence) * np.array([1, mu])) < LIMIT


@pytest.mark.slow
def test_a_hamiltonian_first_step_matches_quadrature():
    x = np.random.default_rng(0).normal(size=10)
    options = {"guess": 1.0, "q1": proposals.hamiltonian(0.2, 3), "q2": proposals.normal(0.2)}
    kernel = jaxel.two_step(mean(), variance(), x, lambda pair: -pair[0] - pair[1], **options)
    chains = jaxel.run_chains(kernel, (np.full(64, x.mean()), np.full(64, x.var())), warmup=100)
    exact = mean_variance_posterior(x, lambda mu, var: -mu - var)
    assert worst_z(features(*chains.draws), exact) < LIMIT
    with pytest.raises(ValueError, match="smooth"):
        kernel = jaxel.two_step(quantile(), variance(), x, lambda pair: 0.0, **options)
        kernel.step(jax.random.key(0), chains.state._make(((0.0, 1.0), jnp.zeros(()), 1.0)))


def sweeps(sweep, start, draws):
    """64 chains of `sweep(key, position) -> position`."""
    state_of = lambda position, key=None: blackjax.mcmc.random_walk.RWState(position, 0.0)  # noqa: E731
    algorithm = SamplingAlgorithm(state_of, lambda key, s: (state_of(sweep(key, s.position)), ()))
    starts = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (64, *np.shape(leaf))), start)
    return jaxel.run_chains(algorithm, starts, draws=draws, warmup=200).draws


@pytest.mark.slow
def test_a_small_area_model_by_gibbs_sweeps_matches_quadrature():
    areas = np.random.default_rng(0).normal(size=(3, 8)) + np.array([[0.0], [0.5], [1.5]])
    kernel = jaxel.two_step.build_kernel()
    tuning = jaxel.two_step.build_tuning(proposals.normal(0.4), proposals.normal(0.3))

    def move_area(key, rows, position, level):
        prior = Partial(lambda level, pair: stats.norm.logpdf(pair[0], level, 0.5), level)
        model = jaxel.two_step.build_model(mean(), variance(), rows, prior, guess=1.0)
        return kernel(key, jaxel.two_step.init(position, model), model, tuning)[0].position

    def sweep(key, position):
        keys = jax.random.split(key, 4)
        pairs = jax.vmap(move_area, (0, 0, 0, None))(keys[:3], areas, *position)
        block = walk(lambda m: stats.norm.logpdf(pairs[0], m, 0.5).sum() - m**2 / 2, 0.6)
        return pairs, block.step(keys[3], block.init(position[1]))[0].position

    (mu, _), level = sweeps(sweep, ((areas.mean(axis=1), areas.var(axis=1)), 0.0), 600)

    levels, masses, firsts = midpoints(-2, 3, 200), [], []
    for x in areas:
        grid = midpoints(x.min(), x.max(), 80)
        centred, var = x - grid[:, None, None], midpoints(0, np.ptp(x) ** 2 / 4, 120)[:, None]
        G = np.stack(np.broadcast_arrays(centred, centred**2 - var), axis=-1)
        joint = np.exp(log_ratios(G)).sum(axis=1) * norm.pdf(grid, levels[:, None], 0.5)
        masses.append(joint.sum(axis=1))
        firsts.append(joint @ grid / joint.sum(axis=1))
    posterior = norm.pdf(levels) * np.prod(masses, axis=0)
    exact = np.average([levels, levels**2, *firsts], axis=1, weights=posterior)
    assert worst_z([level, level**2, *np.moveaxis(mu, -1, 0)], exact) < LIMIT


@pytest.mark.slow
def test_selection_with_the_laplace_scale_sampled_matches_the_integrated_prior():
    raw = np.random.default_rng(0).normal(size=(40, 3)) @ [[1, 0, 0.4], [0, 1, 0.2], [0, 0, 1]]
    table = (raw - raw.mean(axis=0)) / raw.std(axis=0, ddof=1)
    x, y = table[:, :2], table[:, 2]
    model = jaxel.reversible_jump.build_model(x, y)
    kernel, tuning = jaxel.reversible_jump.build_kernel(), jaxel.reversible_jump.build_tuning(model)

    def laplace(log_scale, beta, is_in):
        return jnp.sum(stats.laplace.logpdf(beta, 0, jnp.exp(log_scale)), where=is_in)

    def sweep(key, position):
        (inner, log_scale), keys = position, jax.random.split(key)
        given = model._replace(beta_prior=Partial(laplace, log_scale))
        inner = kernel(keys[0], jaxel.reversible_jump.init(inner, given), given, tuning)[0].position
        block = walk(
            lambda s: laplace(s, inner.beta, inner.included) - 5 * s - 5 * jnp.exp(-s), 1.0
        )
        return inner, block.step(keys[1], block.init(log_scale))[0].position

    beta = np.linalg.lstsq(x, y)[0]
    start = jaxel.ModelPosition(np.ones(2, bool), beta, np.mean((y - x @ beta) ** 2))
    assert (
        worst_model_z(sweeps(sweep, (start, 0.0), 600)[0].included, *model_posterior(x, y)) < LIMIT
    )
