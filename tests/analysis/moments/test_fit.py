import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT, z_score
from answers.posteriors import (
    X,
    features,
    mean_posterior,
    mean_variance_posterior,
    midpoints,
    plane_posterior,
    worst_z,
)
from scipy import stats
from scipy.special import expit

import jaxel
from jaxel import equations

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
RNG = np.random.default_rng(0)


def mean(row, mu):
    return row - mu


def vague(mu):
    return -((mu / 100) ** 2) / 2


def powers(draws):
    return draws, draws**2


@pytest.mark.parametrize(
    ("sampler", "moves"),
    [("auto", {"independence", "walk"}), ("walk", {"walk"}), ("hamiltonian", {"hamiltonian"})],
)
def test_each_sampler_matches_quadrature_from_a_far_guess(sampler, moves):
    result = jaxel.fit(mean, X, vague, 1000.0, sampler=sampler)
    assert result.converged and set(result.moves) == moves
    assert worst_z(powers(result.draws), mean_posterior()[0]) < LIMIT
    assert sum(each["solver_failure"] for each in result.moves.values()) == 0


def test_the_known_posterior_of_five_numbers():
    result = jaxel.fit(mean, X, vague, 0.0, draws=20_000)
    row = result.summary().loc["theta"]
    error = row["sd"] / row["ess"] ** 0.5
    assert row[["mean", "sd"]].tolist() == pytest.approx([4.472, 1.304], abs=LIMIT * error + 5e-4)
    assert abs(z_score(result.draws < 2.298, 0.025)) < LIMIT
    assert abs(z_score(result.draws > 7.272, 0.025)) < LIMIT
    assert row["estimate"] == pytest.approx(4)
    assert result.moves["walk"]["second_step_infeasible"] > 0


def test_shifted_data_are_found_from_zero():
    draws = jaxel.fit(mean, X + 1000, vague, 0.0).draws
    assert worst_z(powers(draws), mean_posterior(X + 1000)[0]) < LIMIT


@pytest.mark.parametrize(("location", "scale"), [(9.0, 1e-3), (20.0, 1.0)])
def test_a_prior_that_is_tight_or_far_from_the_estimate_is_followed(location, scale):
    with pytest.warns(jaxel.JaxelWarning, match="prior and the data disagree"):
        result = jaxel.fit(mean, X, dist.Normal(np.array(location), np.array(scale)), 4.0)
    mu = midpoints(min(location, 10) - 5 * scale, min(location + 5 * scale, 10), 4000)
    exact = plane_posterior(
        lambda a, b: [X - a], lambda a, b: stats.norm.logpdf(a, location, scale), mu, [0.0]
    )
    assert result.converged and worst_z(powers(result.draws), exact[:2]) < LIMIT


@pytest.mark.slow
def test_a_split_with_pytrees_a_constraint_and_distributions_matches_quadrature():
    x = np.random.default_rng(0).normal(size=10)
    split = jaxel.Split(
        lambda x, first: x - first["mu"], lambda x, first, var: (x - first["mu"]) ** 2 - var
    )
    priors = {"mu": dist.Normal(1, 0.5)}, dist.Exponential(2.0)
    result = jaxel.fit(split, x, priors, ({"mu": 50.0}, -1.0), sampler="two_step")
    exact = mean_variance_posterior(x, lambda mu, var: -2 * (mu - 1) ** 2 - 2 * var)
    assert result.sampler.startswith("two-step")
    assert list(result.summary().index) == ["theta[0].mu", "theta[1]"]
    assert worst_z(features(result.draws[0]["mu"], result.draws[1]), exact) < LIMIT


@pytest.mark.slow
def test_shares_on_a_simplex_have_the_dirichlet_posterior():
    counts = np.array([3, 10, 20])
    rows = np.repeat(np.arange(3), counts)
    result = jaxel.fit(
        lambda k, p: jax.nn.one_hot(k, 3) - p, rows, None, np.ones(3), constraints="simplex"
    )
    assert worst_z(np.moveaxis(result.draws, -1, 0), (counts + 1) / (counts + 1).sum()) < LIMIT


@pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
@pytest.mark.parametrize("weight", [0.9, 1.1], ids=["near the edge", "beyond it"])
def test_the_edge_of_a_simplex_draws_no_warning(weight):
    x, z, noise = np.random.default_rng(0).normal(size=(3, 280))
    frame = {"x": x, "z": z, "y": weight * x + (1 - weight) * z + noise}
    result = jaxel.regression(
        "y ~ 0 + x + z", frame, prior=dist.Dirichlet(np.ones(2)), small_sample=False
    )
    shares = midpoints(0, 1, 2000)
    errors = noise + np.outer(weight - shares, x - z)
    density = np.exp(log_ratios(errors[..., None] * np.c_[x, z]))
    assert result.converged and not result.notes
    assert abs(z_score(result.draws[..., 0], np.average(shares, weights=density))) < LIMIT


@pytest.mark.slow
def test_an_instrumental_quantile_model_matches_quadrature_and_refuses_a_gradient():
    z, u, v = RNG.normal(size=(3, 60))
    x = z + (u + v) / 3
    y = 1 + 2 * x + u

    def moments(row, theta):
        return ((row[1] < theta[0] + theta[1] * row[0]) - 0.5) * jnp.array([1, row[2]])

    arguments = moments, (x, y, z), dist.Normal(1.5, 1), np.zeros(2)
    result = jaxel.fit(*arguments)
    exact = plane_posterior(
        lambda a, b: [(y < a + b * x) - 0.5, ((y < a + b * x) - 0.5) * z],
        lambda a, b: -((a - 1.5) ** 2 + (b - 1.5) ** 2) / 2,
        midpoints(-0.5, 2.5, 200),
        midpoints(0, 4, 200),
    )
    assert result.converged and worst_z(features(*np.moveaxis(result.draws, -1, 0)), exact) < LIMIT
    with pytest.raises(ValueError, match="zero or wrong gradient"):
        jaxel.fit(*arguments, sampler="hamiltonian")


@pytest.mark.slow
def test_a_logistic_regression_of_twenty_coefficients_converges():
    design, beta = np.c_[np.ones(800), RNG.normal(size=(800, 19))], 0.3 * RNG.normal(size=20)
    y = 1.0 * (RNG.random(800) < expit(design @ beta))
    result = jaxel.fit(equations.logistic(), (design, y), dist.Normal(0, 5), np.zeros(20))
    table = result.summary()
    assert result.converged and (abs(table["mean"] - beta) < 4 * table["sd"]).all()
    np.testing.assert_allclose((y - expit(design @ result.estimate)) @ design, 0, atol=1e-4)


def test_pairs_as_clusters_beside_a_frame_with_unused_faulty_columns_give_the_rows_posterior():
    frame = pd.DataFrame({"x": np.tile(X, 2), "pair": list("abcde") * 2, "gaps": np.nan})
    with pytest.warns(jaxel.JaxelWarning, match="5 independent clusters"):
        result = jaxel.fit(equations.mean(of="x"), frame, vague, 0.0, clusters="pair")
    assert worst_z(powers(result.draws), mean_posterior()[0]) < LIMIT


def test_adjusted_el_needs_a_prior_and_warns_that_it_may_swamp():
    with pytest.raises(ValueError, match="improper"):
        jaxel.fit(mean, X, None, 0.0, family="adjusted")
    with pytest.warns(jaxel.JaxelWarning, match="never falls below a log ratio of -1.5"):
        jaxel.fit(mean, X, dist.Normal(4, 3), 0.0, family="adjusted")


def test_a_short_run_warns_and_the_same_seed_gives_the_same_draws():
    with pytest.warns(jaxel.ConvergenceWarning, match="Raise"):
        first, again, other = (jaxel.fit(mean, X, vague, 0.0, draws=20, seed=s) for s in (1, 1, 2))
    np.testing.assert_array_equal(first.draws, again.draws)
    assert (first.draws != other.draws).any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"logprior_fn": dist.Uniform(20, 30)}, "do not meet"),
        ({"data": np.append(X, np.nan)}, "not finite in 1 row, first in row 5"),
        (
            {"data": pd.DataFrame({"x": ["1,5"] * 9, "w": 1}), "moments": equations.mean("x")},
            "text",
        ),
        ({"data": pd.DataFrame({"x": X}), "moments": lambda row, mu: row["X"] - mu}, "Did you"),
        ({"guess": np.zeros(2), "moments": lambda x, t: x - t.sum()}, "do not identify"),
        ({"guess": np.ones(2), "moments": lambda x, t: (x - t.prod(), t.prod() - x)}, "identify"),
        ({"guess": np.nan}, "finite numbers"),
        ({"moments": lambda x, mu: np.log(x) - mu}, "jax.numpy"),
        ({"logprior_fn": lambda mu: jnp.zeros(2)}, "single number"),
        ({"logprior_fn": {"mu": dist.Normal()}}, "does not match the guess"),
        ({"logprior_fn": dist.Normal(np.zeros(3))}, "shape"),
        ({"constraints": "postive"}, "no constraint"),
        ({"sampler": "two_step"}, "Split"),
        ({"sampler": "nuts"}, "Unknown sampler"),
        ({"clusters": np.zeros(5)}, "at least 2 clusters"),
        ({"draws": 10**12}, "GB"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    arguments = {"moments": mean, "data": X, "logprior_fn": None, "guess": 4.0}
    with pytest.raises(ValueError, match=message):
        jaxel.fit(**arguments | changes)


@pytest.mark.slow
def test_evidence_matches_quadrature_even_where_the_prior_lacks_its_constant(tmp_path):
    result = jaxel.fit(mean, X, vague, 0.0)
    result.save(tmp_path / "early")
    found = result.evidence()
    assert abs(found.log_evidence - mean_posterior()[1]) < LIMIT * found.mcse < 0.03
    result.save(tmp_path / "late")
    loaded = jaxel.load(tmp_path / "late")
    assert loaded.evidence() == found and repr(loaded) == repr(result)
    with pytest.raises(ValueError, match="before you save"):
        jaxel.load(tmp_path / "early").evidence()


@pytest.mark.slow
def test_compare_gives_quadratures_bayes_factor_and_refuses_what_is_not_comparable():
    def normal(location, data=X):
        return jaxel.fit(mean, data, dist.Normal(np.array(location), np.array(1.0)), 0.0)

    near, far = normal(4.0), normal(8.0)
    with pytest.warns(jaxel.JaxelWarning, match="priors alone"):
        table = jaxel.compare(far=far, near=near)
    exact = np.subtract(*(mean_posterior(prior=stats.norm(at, 1))[1] for at in (8, 4)))
    assert list(table.index) == ["near", "far"]
    assert abs(table.loc["far", "log_bayes_factor"] - exact) < LIMIT * np.hypot(*table["mcse"])

    with pytest.raises(ValueError, match="same rows"):
        jaxel.compare(near, normal(4.0, X + 1))
    far.equations = 2
    with pytest.raises(ValueError, match="1 and 2 equations"):
        jaxel.compare([near, far])
    with pytest.raises(ValueError, match="proper prior"):
        jaxel.compare(near, jaxel.fit(mean, X, lambda mu: 0.0, 0.0))
