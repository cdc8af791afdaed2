"""Moments whose time depends on the parameter are evaluated only where the prior has mass."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import grid_expectation
from answers.posteriors import midpoints
from jax.experimental.ode import odeint
from scipy import optimize

import jaxel
from jaxel.analysis.moments._fit import moment_model
from jaxel.inference._diagnostics import diagnose
from jaxel.likelihood._reach import allowed_start, bent_step

TIMES = np.linspace(0.5, 6, 100)
SIZES = 1 / (1 + 9 * np.exp(-0.8 * TIMES)) + 0.05 * np.random.default_rng(0).normal(size=100)
DATA = TIMES, SIZES
X = np.random.default_rng(1).gamma(4.0, size=100)


def log_ratio(rates):
    """From the closed form of `x' = k x (1 - x)`, which starts at 0.1."""
    curves = 1 / (1 + 9 * np.exp(-np.reshape(rates, (-1, 1)) * TIMES))
    return log_ratios((SIZES - curves)[..., None])


ROOT = optimize.brentq(lambda k: np.sum(SIZES - 1 / (1 + 9 * np.exp(-k * TIMES))), 0, 3, xtol=1e-12)


def solved(row, rate):
    return row[1] - odeint(lambda x, _: rate * x * (1 - x), 0.1, jnp.array([0.0, row[0]]))[1]


class Watched:
    """Moments that note every parameter at which they are really evaluated."""

    def __init__(self, moments):
        self.moments, self.seen = moments, []

    def __call__(self, row, theta):
        def note(values):
            self.seen.append(np.reshape(values, (-1, theta.size)))
            return np.zeros_like(values)

        fixed = jax.lax.stop_gradient(theta)
        zero = jax.pure_callback(note, fixed, fixed, vmap_method="expand_dims")
        return self.moments(row, theta + zero)

    def ends(self):
        jax.effects_barrier()
        seen, self.seen = np.vstack(self.seen), []
        return seen.min(axis=0), seen.max(axis=0)


def closed(row, rate):
    return row[1] - 1 / (1 + 9 * jnp.exp(-rate * row[0]))


@pytest.fixture(scope="module")
def mode_under():
    """One program for normal and log-normal priors, cut to a range."""
    moments = Watched(closed)

    @jax.jit
    def laplace(guess, low, high, centre, sd, is_log):
        def logprior(rate):
            value = jnp.where(is_log, jnp.log(rate), rate)
            density = -(((value - centre) / sd) ** 2) / 2 - jnp.where(is_log, value, 0)
            return jnp.where((low < rate) & (rate < high), density, -jnp.inf)

        return jaxel.laplace(moments, DATA, logprior, guess)

    return lambda *prior: (jax.block_until_ready(laplace(*map(float, prior))), *moments.ends())


@pytest.mark.parametrize(
    ("guess", "low", "high", "centre", "sd", "is_log", "farthest"),
    [
        pytest.param(1, 0, 3, 0, np.inf, False, 3, id="flat on a range"),
        pytest.param(-50, 0, 3, 0, np.inf, False, 3, id="a guess outside it"),
        pytest.param(0.1, 0, 0.7, 0, np.inf, False, 0.7, id="an estimate outside it"),
        pytest.param(1, -np.inf, np.inf, 0, 1, False, 10, id="normal"),
        pytest.param(1, 0, np.inf, 0, 2, True, 200, id="log-normal"),
        pytest.param(1, -np.inf, np.inf, 0, np.inf, False, 200, id="flat"),
        pytest.param(0.3, -np.inf, np.inf, 0.3, 1e-3, False, 2, id="in conflict"),
    ],
)
def test_laplace_finds_the_mode_and_stays_where_the_prior_has_mass(
    mode_under, guess, low, high, centre, sd, is_log, farthest
):
    def loss(rate):
        value = np.log(rate) if is_log else rate
        return ((value - centre) / sd) ** 2 / 2 + is_log * value - log_ratio(rate)[0]

    options = {"bounds": (0.2, min(high, 1.2)), "options": {"xatol": 1e-10}}
    mode = optimize.minimize_scalar(loss, **options).x
    found, least, most = mode_under(guess, low, high, centre, sd, is_log)
    assert found.is_found
    assert abs(found.mode - mode) < 0.01 * found.covariance[0, 0] ** 0.5
    assert max(low, -farthest) < least and most < min(high, farthest)


def test_a_prior_that_misses_the_support_is_flagged_without_leaving_it(mode_under):
    found, least, most = mode_under(0, 2, 3, 0, np.inf, False)
    assert not found.is_found and 2 < least <= most < 3


def test_fit_and_its_evidence_never_leave_a_prior_that_holds_the_estimate():
    moments, grid = Watched(closed), midpoints(0.79, 0.9, 2000)
    with jax.enable_x64(False):  # as for most users, whose callbacks XLA would round
        result = jaxel.fit(
            moments, DATA, dist.Uniform(0.79, 3), 1.0, sampler="independence", chains=4, draws=500
        )
        evidence = result.evidence(draws=1000)
    least, most = moments.ends()
    assert 0.79 <= least <= most <= 3
    assert result.estimate == pytest.approx(ROOT, abs=1e-8)
    values = log_ratio(grid)
    error = result.draws.std() / result.diagnostics.ess_bulk[0] ** 0.5
    assert abs(result.draws.mean() - grid_expectation(values, grid)) < 4 * error
    integral = np.log(np.exp(values).mean() * 0.11 / 2.21)
    assert abs(evidence.log_evidence - integral) < 4 * evidence.mcse


def looped(value):
    """The value, by way of a loop that JAX cannot know to be short."""
    return value + jax.lax.while_loop(lambda count: count < 0, lambda count: count + 1, 0)


def explored(moments, data, prior, guess):
    model = moment_model(moments, data, guess, prior)
    exploration = model.explore(model.likelihood, np.random.default_rng(0))
    assert exploration.maximum.evaluator.reach is not None
    return exploration


@pytest.mark.parametrize("prior", [dist.Uniform(0.0, 0.7), dist.Normal(0.3, 1e-3)])
def test_the_estimate_is_found_beyond_a_prior_that_conflicts_with_it(prior):
    exploration = explored(lambda row, rate: closed(row, looped(rate)), DATA, prior, 0.3)
    assert exploration.maximum.top == pytest.approx(ROOT, abs=1e-7)


def test_both_roots_and_an_improper_plateau_are_still_found():
    peaks = explored(lambda x, k: x - looped(k) ** 2, X, dist.Normal(0.5, 2), 1.0).peaks
    roots = np.array([-1, 1]) * X.mean() ** 0.5
    np.testing.assert_allclose(sorted(peak.point[0] for peak in peaks), roots, atol=0.01)

    z, x, error = np.random.default_rng(0).normal(size=(3, 100))
    data = z, x + 0.1 * z, x + error
    with pytest.raises(ValueError, match="improper"):
        jaxel.fit(lambda row, slope: row[0] * (row[2] - looped(slope) * row[1]), data, None, 1.0)


def test_estimate_finishes_on_a_differential_equation_and_uses_its_derivatives():
    fitted, half = jaxel.estimate(solved, DATA, 1.0), 3.841458820694124 / 2
    ends = [optimize.brentq(lambda k: log_ratio(k)[0] + half, ROOT, end) for end in (0.7, 0.9)]
    curve = 1 / (1 + 9 * np.exp(-ROOT * TIMES))
    variance = np.sum((SIZES - curve) ** 2) / np.sum(TIMES * curve * (1 - curve)) ** 2
    # The solver's own tolerance is 1.4e-8 a step.
    np.testing.assert_allclose([fitted.theta, *fitted.interval()], [ROOT, *ends], atol=1e-6)
    assert fitted.covariance[0, 0] == pytest.approx(variance, rel=1e-5)


def test_a_step_against_an_edge_moves_the_other_entry_to_its_conditional_mean():
    root = np.linalg.cholesky([[1.0, 0.5], [0.5, 4.0]])
    step = bent_step(lambda at: at[..., 0] < 1.5, np.zeros(2), np.array([4.0, 1.0]), root)
    np.testing.assert_allclose(step, [1.0, 1.0 + 0.5 * (1.0 - 4.0)])


def test_a_guess_is_moved_into_a_prior_whose_entries_have_other_scales():
    def logprior(at):
        return np.where(((at > [0, 100]) & (at < [3, 400])).all(axis=-1), 0.0, -np.inf)

    assert logprior(allowed_start(logprior, np.array([5.0, 50.0]))) == 0
    assert allowed_start(logprior, np.array([1.0, 200.0])).tolist() == [1.0, 200.0]


@pytest.mark.slow
def test_the_two_step_kernel_stays_exact_and_inside_a_prior_that_ties_its_parts():
    g = Watched(lambda x, mean: x - mean)

    def h(x, mean, variance):
        return (x - mean) ** 2 - variance

    def logprior(pair):
        return jnp.where(pair[0] < pair[1], jnp.where(pair[0] > 3.7, 0.0, -jnp.inf), -jnp.inf)

    proposals = {"q1": jaxel.proposals.normal(0.3), "q2": jaxel.proposals.normal(1.0)}
    kernel = jaxel.two_step(g, h, X, logprior, guess=4.0, centre=lambda *_: 4.5, **proposals)
    run = jaxel.run_chains(kernel, (np.full(4, 4.0), np.full(4, 4.5)), draws=1000, warmup=50)
    assert g.ends()[0] > 3.7

    means, variances = map(np.ravel, np.meshgrid(midpoints(3.7, 4.9, 60), midpoints(3.7, 9, 265)))
    centred = X - means[:, None]
    values = log_ratios(np.stack([centred, centred**2 - variances[:, None]], axis=-1))
    # Cells on the diagonal are half inside the prior.
    shares = np.clip((variances - means) / 0.02 + 0.5, 0, 1) * np.exp(values)
    errors = diagnose(np.stack(run.draws, axis=-1), None).mcse
    for draws, grid, error in zip(run.draws, (means, variances), errors, strict=True):
        assert abs(draws.mean() - np.average(grid, weights=shares)) < 4 * error
