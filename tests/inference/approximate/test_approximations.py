"""Importance sampling and the variational fit."""

import jax
import numpy as np
import optax
import pytest
from answers.monte_carlo import LIMIT
from answers.posteriors import X, mean_posterior
from jax.scipy import stats
from jax.tree_util import Partial
from scipy.stats import norm

import jaxel
from jaxel.analysis.pipeline._evidence import Integrand, estimate_evidence
from jaxel.analysis.pipeline._prior import PriorKind
from jaxel.inference.search.host._mixture import Mode
from jaxel.kernels._target import Target

LOGLIK = jaxel.log_likelihood(jaxel.equations.mean(), X)
(MEAN, SQUARE), LOG_EVIDENCE = mean_posterior(prior=norm(0, 10))
SD = (SQUARE - MEAN**2) ** 0.5


def logprior(mu):
    return stats.norm.logpdf(mu, 0, 10)


@pytest.mark.parametrize(
    "proposal",
    [
        {"sample_prior": lambda key: 10 * jax.random.normal(key)},
        {"mean": 9.0, "covariance": 0.1, "adapt": 3},
    ],
    ids=["prior", "adapted"],
)
def test_importance_sampling_matches_quadrature(proposal):
    found = jaxel.importance_sample(LOGLIK, logprior, draws=20_000, **proposal)
    assert abs(found.log_evidence - LOG_EVIDENCE) < LIMIT * found.log_evidence_mcse < 0.1
    assert abs(found.mean - MEAN) < LIMIT * SD / found.ess**0.5
    assert found.ess == pytest.approx(1 / np.sum(found.probabilities**2))
    picked = found.resample(10_000)
    assert X.min() < picked.min() and picked.max() < X.max()
    assert abs(picked.mean() - found.mean) < LIMIT * found.sd / len(picked) ** 0.5


def test_proposals_that_miss_the_posterior_are_reported():
    with pytest.raises(ValueError, match="None of"):
        jaxel.importance_sample(LOGLIK, logprior, mean=1e3, covariance=1e-6, draws=20_000)
    with pytest.warns(UserWarning, match="effective"):
        jaxel.importance_sample(LOGLIK, logprior, mean=4.0, covariance=1e6, draws=20_000)


@pytest.mark.slow
def test_a_prior_that_reads_a_changed_global_is_not_stale():
    def shifted(mu):
        return logprior(mu) + constant

    options, constant = {"mean": 4.0, "covariance": 2.0, "draws": 2000}, 0.0
    before = jaxel.importance_sample(LOGLIK, shifted, **options).log_evidence
    constant = 3.0
    after = jaxel.importance_sample(LOGLIK, shifted, **options).log_evidence
    assert after - before == pytest.approx(3)


def test_the_evidence_covers_a_mode_that_the_draws_missed_and_cauchy_tails():
    def loglikelihood(theta):  # two narrow modes, on a plateau that holds a third of the mass
        peaks = stats.norm.pdf(theta[0], np.array([-20.0, 20.0]), 0.1) * np.pi * 401
        return jax.numpy.log(1 + peaks.sum())

    modes = [
        Mode(np.array([x]), np.array([[s]]), 0.0, 0.0) for x, s in [(20, 0.1), (-20, 0.1), (0, 1)]
    ]
    draws = np.random.default_rng(0).normal(20, 0.1, (4, 500, 1))
    prior = Partial(lambda theta: stats.cauchy.logpdf(theta[0]))
    density = Integrand(Target(Partial(loglikelihood), prior), PriorKind.UNKNOWN, draws, modes)
    found = estimate_evidence(density, 100_000, 0)
    assert abs(found.log_evidence - np.log(3)) < LIMIT * found.mcse < 0.15


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.03)], ids=["default", "sgd"])
def test_the_variational_fit_stays_inside_and_bounds_the_evidence(optimizer):
    found = jaxel.variational(LOGLIK, logprior, 2.0, optimizer=optimizer, draws=20_000)
    assert X.min() < found.draws.min() and found.draws.max() < X.max() and found.support_mass < 1
    # The gap is the divergence, which by Pinsker's inequality bounds the error of any probability.
    assert 0 < LOG_EVIDENCE - found.elbo < 0.1
    assert found.divergence == pytest.approx(LOG_EVIDENCE - found.elbo, abs=0.02)
    assert abs(found.draws.mean() - MEAN) < 0.2 * SD
