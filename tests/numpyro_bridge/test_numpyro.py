import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT
from answers.posteriors import (
    features,
    mean_posterior,
    mean_variance_posterior,
    model_posterior,
    worst_model_z,
    worst_z,
)
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxel
from jaxel import proposals
from jaxel.equations import mean, variance

X = 50 + np.random.default_rng(0).normal(size=10)
PROPOSALS = {"guess": 1.0, "q1": proposals.normal(0.4), "q2": proposals.normal(0.3)}


def logprior(mu, var):
    return -((mu / 100) ** 2) / 2 - var


def model(x, prior=dist.Normal(0, 100)):  # noqa: B008
    mu, var = numpyro.sample("mu", prior), numpyro.sample("var", dist.Exponential(1))
    numpyro.sample("unrelated", dist.HalfNormal(1))
    jaxel.numpyro.factor("el", jaxel.Split(mean(), variance()), x, (mu, var))


def run(kernel, *args, chains=64, method="vectorized", draws=600, **options):
    mcmc = MCMC(
        kernel,
        num_warmup=200,
        num_samples=draws,
        num_chains=chains,
        chain_method=method,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), *args, **options)
    return mcmc


def two_step(**options):
    return jaxel.numpyro.TwoStep(
        mean(), variance(), X, lambda pair: logprior(*pair), **PROPOSALS, **options
    )


def test_a_factor_under_nuts_from_the_supports_starts_matches_quadrature():
    start = jaxel.numpyro.init_to_support(model, X)
    found = run(NUTS(model, init_strategy=start, max_tree_depth=4), X, draws=300).get_samples(True)
    exact = mean_variance_posterior(X, logprior)
    assert worst_z(features(found["mu"], found["var"]), exact) < LIMIT

    keys = jax.random.split(jax.random.key(0), 8)
    info = numpyro.infer.util.initialize_model(keys, model, init_strategy=start, model_args=(X,))
    assert len(set(info.param_info.z["mu"].tolist())) > 4


@pytest.mark.slow
def test_a_vector_site_starts_vectorised_chains_and_a_factor_under_vmap_counts_each_group_once():
    groups = np.stack([X, X - 70, 2 * X])

    def grouped(groups):
        means = numpyro.sample("means", dist.Normal(0, 100).expand([3]))
        jax.vmap(lambda x, mu: jaxel.numpyro.factor("el", mean(), x, mu))(groups, means)

    at = groups.mean(axis=1) + 0.2
    exact = log_ratios((groups - at[:, None])[..., None]) + stats.norm(0, 100).logpdf(at)
    density = numpyro.infer.util.log_density(grouped, (groups,), {}, {"means": at})[0]
    assert density == pytest.approx(exact.sum())

    start = jaxel.numpyro.init_to_support(grouped, groups)
    means = run(NUTS(grouped, init_strategy=start), groups, draws=100).get_samples(True)["means"]
    for draws, x in zip(np.moveaxis(np.asarray(means), -1, 0), groups, strict=True):
        assert worst_z((draws, draws**2), mean_posterior(x)[0]) < LIMIT


def test_a_factor_that_would_count_several_times_is_refused():
    def in_a_plate():
        with numpyro.plate("rows", len(X)):
            jaxel.numpyro.factor("el", mean(), X, 50.0)

    def under_an_idle_vmap():
        jax.vmap(lambda _: jaxel.numpyro.factor("el", mean(), X, 50.0))(np.arange(3))

    for model, cure in (in_a_plate, "outside the plate"), (under_an_idle_vmap, "outside that vmap"):
        with pytest.raises(ValueError, match=cure):
            numpyro.infer.util.log_density(model, (), {}, {})


def test_a_prior_that_misses_the_support_is_refused():
    with pytest.raises(ValueError, match="No parameter was found|do not meet"):
        jaxel.numpyro.init_to_support(model, X, prior=dist.Uniform(0, 1))


@pytest.mark.slow
def test_two_step_runs_vectorised_chains_and_refreshes_its_density():
    kernel = two_step(start=(0.0, 1.0))
    mcmc = run(kernel, extra_fields=("info.outcome",))
    found, exact = mcmc.get_samples(True), mean_variance_posterior(X, logprior)
    assert worst_z(features(found["theta1"], found["theta2"]), exact) < LIMIT
    assert mcmc.get_extra_fields(True)["info.outcome"].shape == (64, 600)
    last = mcmc.last_state
    stale = last._replace(inner=last.inner._replace(logdensity=0 * last.inner.logdensity))
    np.testing.assert_allclose(
        kernel.refresh(stale, (), {}).inner.logdensity, last.inner.logdensity
    )


def test_given_starts_are_used_by_a_single_chain_and_must_be_inside():
    mcmc = run(two_step(), chains=1, method="sequential", init_params=(X.mean(), X.var()))
    assert X.min() < mcmc.get_samples()["theta1"].min() < X.mean()
    with pytest.raises(ValueError, match="density is zero"):
        run(two_step(), chains=1, init_params={"theta1": 0.0, "theta2": 1.0})
    with pytest.raises(ValueError, match="nowhere to start"):
        run(two_step(), chains=1)


@pytest.mark.slow
@pytest.mark.floors
def test_a_run_goes_on_from_its_warm_up_and_arviz_reads_it():
    import arviz

    mcmc = MCMC(two_step(), num_warmup=20, num_samples=20, progress_bar=False)
    mcmc.warmup(jax.random.key(0), init_params=(X.mean(), X.var()))
    mcmc.run(jax.random.key(1))
    draws = arviz.from_numpyro(mcmc).posterior["theta1"]
    np.testing.assert_array_equal(draws, mcmc.get_samples(True)["theta1"])
    assert np.ptp(draws.to_numpy()) > 0


@pytest.mark.slow
def test_reversible_jump_runs_vectorised_chains_and_can_be_pickled():
    raw = np.random.default_rng(0).normal(size=(40, 3)) @ [[1, 0, 0.4], [0, 1, 0.2], [0, 0, 1]]
    table = (raw - raw.mean(axis=0)) / raw.std(axis=0, ddof=1)
    mcmc = run(jaxel.numpyro.ReversibleJump(table[:, :2], table[:, 2]))
    found = pickle.loads(pickle.dumps(mcmc)).get_samples(True)
    exact = model_posterior(table[:, :2], table[:, 2])
    assert worst_model_z(np.asarray(found["included"]), *exact) < LIMIT


def test_numpyros_log_likelihood_of_a_factor_is_one_number_a_draw_and_not_one_a_row():
    def located(x):
        jaxel.numpyro.factor("el", mean(), x, numpyro.sample("mu", dist.Normal(0, 100)))

    mu = X.mean() + np.array([-0.2, 0.1, 0.3])
    found = numpyro.infer.log_likelihood(located, {"mu": mu}, X)["el"]
    assert found.shape == mu.shape
    np.testing.assert_allclose(found, log_ratios((X - mu[:, None])[..., None]), atol=1e-8)
