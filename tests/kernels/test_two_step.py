"""The paper's example: the mean and variance of ten normal draws, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT, grid_expectation, z_score

import jaxel
from jaxel import Outcome, proposals
from jaxel.equations import mean, variance
from jaxel.kernels import _two_step

X = np.random.default_rng(0).normal(size=10)
START = np.full(64, X.mean()), np.full(64, X.var())
PAPER = {"guess": 1.0, "q1": proposals.normal(0.4), "q2": proposals.truncated_normal(0.3, 0.0)}


def logprior(position, xp=jnp):
    mu, sigma2 = position
    inverse_gamma = -1.001 * xp.log(xp.abs(sigma2)) - 0.001 / sigma2
    return xp.where(sigma2 > 0, -(mu**2) / 200 + inverse_gamma, -xp.inf)


def features(mu, sigma2):
    return mu, mu**2, sigma2, sigma2**2, mu * sigma2


def quadrature(**options):
    edges = np.linspace(X.min(), X.max(), 161), np.linspace(0, np.ptp(X) ** 2 / 4, 161)
    mu, sigma2 = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges))
    centred = X - mu[..., None]
    G = np.stack([centred, centred**2 - sigma2[..., None]], axis=-1)
    power = 1
    if "survey_weights" in options:
        G = G * options["survey_weights"][:, None]
    if "blocks" in options:
        G, power = (G[..., 1:, :] + G[..., :-1, :]) / 2, 10 / 18
    logdensity = power * log_ratios(G) + logprior((mu, sigma2), np)
    return [grid_expectation(logdensity, values) for values in features(mu, sigma2)]


@pytest.fixture(scope="module")
def exact():
    return quadrature()


def run(kernel, start=START):
    return jaxel.run_chains(kernel, start, draws=1500, warmup=100)


def worst_error(draws, exact):
    return max(abs(z_score(*pair)) for pair in zip(features(*draws), exact, strict=True))


def paper_kernel(**changes):
    return jaxel.two_step(mean(), variance(), X, logprior, **PAPER | changes)


@pytest.mark.parametrize("persistence", [0.0, 0.5, 1.0])
def test_draws_match_quadrature(exact, persistence):
    assert worst_error(run(paper_kernel(persistence=persistence)).draws, exact) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("q1", [PAPER["q1"], proposals.hamiltonian(0.1, 3)], ids=["walk", "path"])
def test_lopsided_local_steps_keep_the_posterior(exact, q1):
    local = proposals.truncated_normal(0.3, X.min()), proposals.truncated_normal(0.4, 0.0)
    assert worst_error(run(paper_kernel(q1=q1, local=local)).draws, exact) < LIMIT


def test_none_is_a_flat_prior_as_it_is_for_adaptation():
    state = jaxel.two_step(mean(), variance(), X, None, **PAPER).init((X.mean(), X.var()))
    assert state.logdensity == pytest.approx(0, abs=1e-9)


def test_local_steps_need_a_pair_of_proposals():
    with pytest.raises(ValueError, match=r"pass \(q1, q2\)"):
        paper_kernel(local=proposals.normal(0.1))


def test_draws_do_not_match_without_the_reverse_q2_term(exact, monkeypatch):
    def forward_only(rng_key, state, theta1, centre, model, tuning):
        proposed = tuning.q2.sample(jax.random.fold_in(rng_key, 2), centre)
        return proposed, -tuning.q2.logdensity(proposed, centre)

    monkeypatch.setattr(_two_step, "propose_theta2", forward_only)
    monkeypatch.setitem(_two_step._KERNELS, True, _two_step.build_kernel())
    assert worst_error(run(paper_kernel()).draws, exact) > LIMIT


@pytest.mark.slow
def test_a_crude_centre_and_other_proposals_keep_the_posterior_under_a_scheme():
    sampling = {"survey_weights": np.linspace(1, 2, 10), "blocks": 2}
    kernel = paper_kernel(
        centre=lambda weights, x, mu: weights @ jnp.abs(x - mu),
        q1=proposals.independent(proposals.student_t(0.4, 4), 0.2),
        q2=proposals.exponential_power(0.4, 4.0),
        **sampling,
    )
    assert worst_error(run(kernel).draws, quadrature(**sampling)) < LIMIT


@pytest.mark.slow
def test_a_mixture_over_two_roots_visits_both_in_proportion(exact):
    def signed_prior(position):
        mu, sd = position
        return logprior((mu, sd**2)) + jnp.log(jnp.abs(sd)) + jnp.where(sd > 0, jnp.log(3), 0)

    kernel = jaxel.two_step(
        lambda x, mu: x - mu,
        lambda x, mu, sd: (x - mu) ** 2 - sd**2,
        X,
        signed_prior,
        guess=jnp.array([-1.0, 1.0, 2.0]),  # two guesses reach the positive root
        several_roots=True,
        q1=proposals.normal(0.4),
        q2=proposals.normal(0.2),
    )
    mu, sd = jaxel.run_chains(kernel, (START[0], START[1] ** 0.5), draws=600, warmup=100).draws
    assert abs(z_score(sd > 0, 0.75)) < LIMIT
    assert worst_error((mu, sd**2), exact) < LIMIT


@pytest.mark.slow
def test_early_rejection_changes_no_decision_and_every_rejection_has_its_reason():
    wide = {"q1": proposals.normal(0.8), "q2": proposals.normal(0.5)}
    early, whole = (run(paper_kernel(early_rejection=on, **wide)) for on in (True, False))
    np.testing.assert_array_equal(early.info.is_accepted, whole.info.is_accepted)
    np.testing.assert_array_equal(early.draws, whole.draws)
    assert set(np.unique(early.info.outcome)) == set(Outcome) - {
        Outcome.SOLVER_FAILURE,
        Outcome.NO_MCELE,
    }
    by_bound = whole.info.outcome[early.info.outcome == Outcome.BOUND]
    assert set(np.unique(by_bound)) == {Outcome.RATIO, Outcome.SECOND_STEP_INFEASIBLE}


@pytest.mark.slow
def test_a_missing_mcele_has_its_own_outcome_and_cuts_nothing_from_the_posterior(exact):
    def centre(weights, x, mu):
        return jnp.where(mu > X.mean(), jnp.nan, weights @ (x - mu) ** 2)

    chains = run(paper_kernel(centre=centre, guess=0.6))
    assert 0.1 < (chains.info.outcome == Outcome.NO_MCELE).mean() < 0.5
    assert worst_error(chains.draws, exact) < LIMIT


@pytest.mark.slow
def test_an_equation_with_no_root_gives_that_outcome():
    def h(x, mu, sd):
        return (x - mu) ** 2 - 0.05 * jnp.tanh(sd) - jnp.where(mu > X.mean(), 0, X.var())

    kernel = jaxel.two_step(mean(), h, X, lambda pair: -(pair[1] ** 2), **PAPER)
    chains = jaxel.run_chains(kernel, (START[0] - 0.01, 0.1 * START[1]), draws=50)
    assert (chains.info.outcome == Outcome.NO_MCELE).mean() > 0.1


@pytest.mark.slow
def test_a_nan_prior_is_a_counted_failure_and_float32_stays_float32():
    single = np.float32
    kernel = jaxel.two_step(
        mean(), variance(), single(X), lambda position: jnp.log(position[0]), **PAPER
    )
    chains = jaxel.run_chains(kernel, (single(START[0]), single(START[1])), draws=50)
    assert (chains.info.outcome == Outcome.SOLVER_FAILURE).any() and chains.draws[0].min() > 0
    assert {leaf.dtype for leaf in jax.tree.leaves(chains.state)} == {np.dtype(single)}


def test_the_built_kernel_takes_new_data_and_tuning_without_compiling():
    kernel = jax.jit(jaxel.two_step.build_kernel())
    for scale in (1.0, 2.0):
        model = jaxel.two_step.build_model(mean(), variance(), scale * X, logprior, guess=1.0)
        tuning = jaxel.two_step.build_tuning(proposals.normal(scale), proposals.normal(scale))
        state = jaxel.two_step.init((0.0, 0.5 * scale**2), model)
        assert np.isfinite(kernel(jax.random.key(0), state, model, tuning)[0].logdensity)
    assert kernel._cache_size() == 1


@pytest.mark.slow
def test_a_guess_from_which_no_mcele_is_found_is_not_hidden_by_the_bound():
    def h(x, mu, v):
        return (x - mu) ** 2 - jnp.exp(v)

    x, steps = np.random.default_rng(0).normal(3, 1, 100), proposals.normal(0.1)
    kernel = jaxel.two_step(mean(), h, x, lambda p: -(p[1] ** 2), q1=steps, q2=steps, guess=-800.0)
    with pytest.warns(jaxel.JaxelWarning, match="never moved"):
        chains = jaxel.run_chains(kernel, (np.full(2, 3.0), np.zeros(2)), draws=30)
    assert (chains.info.outcome == Outcome.NO_MCELE).all()
