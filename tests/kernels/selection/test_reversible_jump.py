import itertools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers.monte_carlo import LIMIT
from answers.posteriors import model_posterior, worst_model_z, worst_z
from jax.scipy import stats
from jax.tree_util import Partial
from scipy.special import betaln, expit

import jaxel
from jaxel import ModelPosition, reversible_jump
from jaxel.kernels._algorithm import bound_algorithm, parts_of_bound
from jaxel.kernels.selection import _reversible_jump, _surrogate_jump
from jaxel.kernels.selection._model import ResidualVariance
from jaxel.kernels.selection._model_space import laplace_mixture
from jaxel.kernels.selection._quadratic import Quadratic
from jaxel.kernels.selection._surrogate import first_surrogate

RNG = np.random.default_rng(3)
RAW = RNG.normal(size=(40, 4)) @ np.linalg.cholesky(0.5 + 0.5 * np.eye(4)).T
RAW[:, 3] = 0.45 * RAW[:, 0] + RNG.normal(size=40)
TABLE = (RAW - RAW.mean(axis=0)) / RAW.std(axis=0, ddof=1)
X, Y = TABLE[:, :3], TABLE[:, 3]
BINARY = 1.0 * (RNG.random(40) < expit(X[:, 0]))
COUNTS = 1.0 * RNG.poisson(np.exp(0.3 * X[:, 0]))
CHAINS = 64


def run(kernel, beta, variance=None, terms=None, draws=800):
    start = ModelPosition(np.ones(terms or len(beta), bool), np.asarray(beta), variance)
    starts = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (CHAINS, *np.shape(leaf))), start)
    return jaxel.run_chains(kernel, starts, draws=draws, warmup=draws // 4)


def run_linear(kernel, **options):
    beta = np.linalg.lstsq(X, Y)[0]
    return run(kernel, beta, np.mean((Y - X @ beta) ** 2), **options)


@pytest.fixture(scope="module")
def exact():
    return model_posterior(X, Y)


@pytest.fixture
def without_the_density_of_u(monkeypatch):
    whole = _reversible_jump._propose_u
    monkeypatch.setattr(_reversible_jump, "_propose_u", lambda *args: (whole(*args)[0], 0.0))
    monkeypatch.setitem(_reversible_jump._KERNELS, True, reversible_jump.build_kernel())


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class AlwaysHolds(ResidualVariance):
    def matrix(self, data, *theta):
        return super().matrix(data, *theta).scaled(0.0)


def prior_only(**options):
    """The paper's kernel with the likelihood off: the MCELE is the mean squared residual."""
    model = reversible_jump.build_model(
        X,
        Y,
        beta_prior=lambda beta, is_in: jnp.sum(stats.norm.logpdf(beta, 0.1, 0.2), where=is_in),
        variance_prior=lambda variance: stats.gamma.logpdf(variance, 16, scale=1 / 16),
        **options,
    )
    tuning = reversible_jump.build_tuning(model, paper=True)
    tuning = tuning._replace(beta_sd=0.2, variance_sd=0.4, offset_sd=0.3)  # as wide as the prior
    off = jaxel.Split(Partial(lambda row, beta: 0 * row["y"]), AlwaysHolds())
    model = model._replace(likelihood=replace(model.likelihood, moments=off))
    return bound_algorithm(reversible_jump.init, _reversible_jump._KERNELS[True], model, tuning)


def beta_binomial(candidates, allowed=lambda model: True):
    models = list(itertools.product([False, True], repeat=candidates))
    mass = [allowed(m) * np.exp(betaln(2 + sum(m), 7 + candidates - sum(m))) for m in models]
    return np.array(mass) / np.sum(mass)


@pytest.mark.slow
def test_without_the_likelihood_the_kernel_returns_the_model_prior():
    assert worst_model_z(run_linear(prior_only()).draws.included, beta_binomial(3)) < LIMIT


@pytest.mark.slow
def test_a_term_of_two_columns_moves_whole_and_only_with_the_term_it_needs():
    draws = run_linear(prior_only(terms=[0, 1, 1], needs={1: [0]}), terms=2).draws
    prior = beta_binomial(2, lambda model: model[0] or not model[1])
    assert worst_model_z(draws.included, prior) < LIMIT
    np.testing.assert_array_equal(draws.beta != 0, draws.included[..., [0, 1, 1]])


@pytest.mark.slow
def test_the_prior_is_missed_without_the_density_of_u(without_the_density_of_u):
    assert worst_model_z(run_linear(prior_only()).draws.included, beta_binomial(3)) > LIMIT


def worst_z_of_surrogate_paths():
    """With no likelihood, a term of two columns that needs another, and a surrogate that is off."""
    init, _, model, _ = parts_of_bound(prior_only(terms=[0, 1, 1], needs={1: [0]}))
    precision = 20 * (np.eye(4) + 0.4 * np.cos(np.subtract.outer(range(4), range(4))))
    surrogate = first_surrogate(Quadratic(precision, np.array([4.0, 1, -2, 1])), model.space)
    paths = _surrogate_jump.Path(*np.array([[[3, 1]], [[1, 0.5]], [[0.8, 0.2]]]))
    tuning = _surrogate_jump.PathTuning(surrogate._replace(tilt=np.array([0.5, 2.0])), paths)
    draws = run_linear(
        bound_algorithm(init, reversible_jump.build_kernel(), model, tuning), terms=2
    ).draws
    np.testing.assert_array_equal(draws.beta != 0, draws.included[..., [0, 1, 1]])
    prior = beta_binomial(2, lambda model: model[0] or not model[1])
    values = draws.variance, draws.variance**2, draws.beta[..., 0], draws.beta[..., 2] ** 2
    moments = 1, 17 / 16, 0.1 * prior[2:].sum(), 0.05 * prior[3]
    return max(worst_model_z(draws.included, prior), worst_z(values, moments))


@pytest.mark.slow
def test_paths_on_a_poor_surrogate_return_the_prior():
    assert worst_z_of_surrogate_paths() < LIMIT


@pytest.mark.slow
def test_the_prior_is_missed_without_the_student_ts_normalising_constants(monkeypatch):
    whole = _surrogate_jump._flip
    cut = lambda point, *rest: whole(point, *rest)._replace(log_narrowing=point.log_narrowing)  # noqa: E731
    monkeypatch.setattr(_surrogate_jump, "_flip", cut)
    assert worst_z_of_surrogate_paths() > LIMIT


@pytest.mark.slow
def test_models_match_enumeration_and_each_kind_of_move_is_reported_apart(exact):
    chains = run_linear(reversible_jump(X, Y))
    assert worst_model_z(chains.draws.included, *exact) < LIMIT
    info, change = chains.info, np.diff(1 * chains.draws.included, axis=1)
    adds, drops = (change > 0).any(axis=-1), (change < 0).any(axis=-1)
    assert (1 * info.birth.is_proposed + info.death.is_proposed + info.swap.is_proposed <= 1).all()
    np.testing.assert_array_equal(info.birth.is_accepted[:, 1:], adds & ~drops)
    np.testing.assert_array_equal(info.death.is_accepted[:, 1:], drops & ~adds)
    np.testing.assert_array_equal(info.swap.is_accepted[:, 1:], adds & drops)
    assert info.within.is_proposed.all()
    assert info.swap.is_accepted.any() and info.within.is_accepted.any()


def test_the_papers_moves_match_enumeration(exact):
    chains = run_linear(reversible_jump(X, Y, paper=True), draws=4000)
    assert worst_model_z(chains.draws.included, *exact) < LIMIT
    info, sizes = chains.info, chains.draws.included.sum(axis=-1)
    assert (info.birth.is_proposed != info.death.is_proposed).all()
    change = 1 * info.birth.is_accepted - info.death.is_accepted
    np.testing.assert_array_equal(np.diff(sizes), change[:, 1:])
    assert not info.swap.is_proposed.any()


@pytest.mark.slow
def test_enumeration_is_missed_without_the_density_of_u(exact, without_the_density_of_u):
    included = run_linear(reversible_jump(X, Y, paper=True)).draws.included
    assert worst_model_z(included, *exact) > LIMIT


@pytest.mark.slow
def test_chains_leave_the_largest_model_though_the_first_surrogate_is_poor():
    rng, near = np.random.default_rng(0), 0.6 ** abs(np.subtract.outer(range(25), range(25)))
    x = rng.multivariate_normal(np.zeros(25), near, 300)
    y = x[:, 0] / 2 + (rng.exponential(size=300) - 1) * (0.5 + abs(x[:, 0]) / 2)
    beta = np.linalg.lstsq(x, y)[0]
    draws = run(reversible_jump(x, y), beta, np.mean((y - x @ beta) ** 2), draws=160).draws
    assert draws.included[:, -1].sum(axis=-1).max() < 10


@pytest.mark.parametrize("paper", [False, True])
def test_a_step_keeps_the_datas_precision_and_reports_one_move_of_each_kind(paper):
    def stepped(x, y):
        kernel = reversible_jump(x, y, paper=paper)
        return kernel.step(jax.random.key(0), kernel.init(([True] * 3, np.zeros(3), 1.0)))

    state, info = jax.eval_shape(stepped, np.float32(X), np.float32(Y))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(state)} == {"bool", "float32"}
    assert {leaf.shape for leaf in jax.tree.leaves(info)} == {()}


@pytest.mark.slow
def test_logistic_regression_matches_enumeration():
    kernel = reversible_jump(X[:, :2], BINARY, link="logit", intercept=True)
    found = run(kernel, np.zeros(3), terms=2).draws.included
    assert worst_model_z(found, *model_posterior(X[:, :2], BINARY, "logit", True)) < LIMIT


@pytest.mark.slow
def test_a_users_own_moments_match_enumeration():
    def poisson(row, beta):
        return (row[1] - jnp.exp(row[0] @ beta)) * row[0]

    def beta_prior(beta, is_in):  # flat in the intercept, as the answer is
        return laplace_mixture(beta[1:], is_in[1:])

    data = np.c_[np.ones(40), X[:, :2]], COUNTS
    kernel = reversible_jump(poisson, data, guess=np.zeros(3), keep=[0], beta_prior=beta_prior)
    included = run(kernel, np.zeros(3)).draws.included
    assert included[..., 0].all()
    assert worst_model_z(included[..., 1:], *model_posterior(X[:, :2], COUNTS, "log", True)) < LIMIT


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X[:5], Y[:5]), {}, "too many for 5 rows"),
        ((X, Y[:5]), {}, "shape"),
        ((X, Y), {"terms": [0, 2, 2]}, "no gaps"),
        ((X, Y), {"keep": [3]}, "numbers of terms"),
        ((X, Y), {"link": "cauchit"}, "Unknown link"),
    ],
)
def test_misuse_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        reversible_jump(*arguments, **options)
