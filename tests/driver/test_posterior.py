"""The self-tuned sampler on the mirror roots of `x - t**2`, whose modes are known by hand."""

import tracemalloc

import jax
import numpy as np
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT, grid_expectation
from answers.posteriors import midpoints, worst_z
from jax.tree_util import Partial
from scipy import optimize, special

import jaxel
from jaxel.driver import _plan, _posterior, _segments
from jaxel.driver._plan import RunOptions, RunSize, plan_of, superchains_of
from jaxel.driver._posterior import sample_posteriors
from jaxel.driver._setup import Explored
from jaxel.inference.search.host._mixture import Mode
from jaxel.kernels._target import Target
from jaxel.likelihood._likelihood import build_likelihood
from jaxel.runtime import _devices, _placement

X = 2 + np.random.default_rng(0).exponential(2, size=12)
GRID = midpoints(-(X.max() ** 0.5), X.max() ** 0.5, 3000)
ROOT = X.mean() ** 0.5


def moments(x, t):
    return x - t[0] ** 2


def logprior(slope, t):
    return slope * t[0]


def target(slope=0.3, x=X, family="el", roots=(1, -1)):
    """The masses are wrong, and the scales rough."""
    modes = [Mode(np.array([sign * ROOT]), np.array([[0.4]]), 0.0, -9.0 * sign) for sign in roots]
    likelihood = build_likelihood(moments, x, family=family)
    return Explored(Target(likelihood, Partial(logprior, np.asarray(slope))), modes, True, 1)


def error(draws, slope=0.3, log_ratio=None):
    if log_ratio is None:
        log_ratio = log_ratios((X - GRID[:, None] ** 2)[..., None])

    def features(t):
        return t > 0, t, t**2, (t**2 - X.mean()) ** 2

    exact = [grid_expectation(log_ratio + slope * GRID, values) for values in features(GRID)]
    return worst_z(features(draws.theta[..., 0]), exact)


def sample(*targets, sampler="auto", **options):
    return sample_posteriors(targets, sampler, RunOptions(**options))


@pytest.fixture
def on_a_cpu():
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def as_accelerator(monkeypatch):
    """An accelerator's plan and program, on whatever device there is."""
    for module in _devices, _placement, _plan, _segments:
        monkeypatch.setattr(module, "is_accelerator", lambda: True)


@pytest.fixture
def requests(monkeypatch):
    """For each segment, the steps that each of its ensembles took."""
    seen, advance = [], _segments.Segments.advance

    def counted(segments, requests):
        found = advance(segments, requests)
        seen.append([each.steps for each in found])
        return found

    monkeypatch.setattr(_segments.Segments, "advance", counted)
    return seen


@pytest.mark.floors
def test_two_modes_get_their_true_masses():
    (draws,) = sample(target(), chains=8, draws=3000)
    assert draws.diagnostics.converged and error(draws) < LIMIT
    assert draws.sampler == "Metropolis moves (independence, walk)"


def test_etel_matches_quadrature():
    def tilted(G):
        if G.min() >= 0 or G.max() <= 0:
            return -np.inf
        multiplier = optimize.brentq(lambda m: special.softmax(m * G) @ G, -1e7, 1e7)
        return special.log_softmax(multiplier * G).sum()

    (draws,) = sample(target(family="etel"), chains=8, draws=20_000)
    assert error(draws, log_ratio=np.array([tilted(X - t**2) for t in GRID])) < LIMIT
    assert error(draws) > LIMIT  # which is not EL's posterior


def test_thousands_of_short_chains_converge_and_match_quadrature():
    (draws,) = sample(target(), chains=2048, draws=25)
    assert draws.superchains == 16 and draws.diagnostics.converged
    assert error(draws) < LIMIT


def test_superchains_that_never_meet_are_not_converged(monkeypatch):
    def walks_only(model, tuning, whole=_posterior._step_of):
        cycle = tuning.cycle._replace(schedule=np.zeros(8, np.int32))
        return whole(model, tuning._replace(cycle=cycle))

    monkeypatch.setattr(_posterior, "_step_of", walks_only)
    far, root = target(0.0, X + 1e4), (X.mean() + 1e4) ** 0.5
    modes = [Mode(np.array([sign * root]), np.array([[0.004]]), 0.0, 0.0) for sign in (1, -1)]
    (draws,) = sample(far._replace(modes=modes), chains=2048, draws=25, warmup=40)
    assert draws.diagnostics.r_hat[0] > 1.1 and not draws.diagnostics.converged


def test_other_modes_priors_lengths_and_seeds_compile_nothing(compilations):
    sample(target(), chains=8, draws=8)
    compilations.clear()
    sample(target(5.0, X + 0.1, roots=(1,)), chains=8, draws=30, warmup=100, thin=3, seed=5)
    assert not compilations


def test_neither_segments_nor_cores_change_the_draws(monkeypatch):
    (whole,) = sample(target(), chains=8, draws=60)
    monkeypatch.setattr(_segments, "SEGMENT_SECONDS", 0)
    monkeypatch.setattr(_placement, "workers", lambda: 1)
    (thinned,) = sample(target(), chains=8, draws=20, thin=3)
    np.testing.assert_array_equal(thinned.theta, whole.theta[:, 2::3])


def test_an_ensemble_that_has_converged_takes_no_more_steps_and_a_longer_one_beside_it_is_thinned(
    on_a_cpu, monkeypatch, requests
):
    def judge(self, records):
        wanted = 1000 if records.position.mean() > 1 else 2500
        return wanted / records.position.shape[1]

    monkeypatch.setattr(_posterior.Judge, "__call__", judge)
    quick, slow = sample(target(3.0), target(-0.3), chains=4, warmup=48)
    assert quick.theta.shape == slow.theta.shape == (4, 1000, 1) and slow.diagnostics.draws == 4000
    longest = sum(map(sum, requests)) - 2 * 48 - 1000
    assert 2500 <= longest < 4000 and error(slow, -0.3) < LIMIT
    whole = sample(target(3.0), target(-0.3), chains=4, warmup=48, draws=longest)
    np.testing.assert_array_equal(quick.theta, whole[0].theta[:, :1000])
    places = np.arange(1000) * longest // 1000
    np.testing.assert_array_equal(slow.theta, whole[1].theta[:, places])
    np.testing.assert_array_equal(slow.logdensity, whole[1].logdensity[:, places])


def test_an_accelerator_runs_short_chains_side_by_side_and_the_host_reads_little(
    as_accelerator, monkeypatch, requests
):
    read, device_get = [], jax.device_get

    def counted(tree):
        read.append(sum(x.size for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)))
        return device_get(tree)

    def retune(policy, tuning, states, records, steps, whole=_posterior._retuned):
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((states, records)))
        return whole(policy, tuning, states, records, steps)

    targets = target(0.3), target(-0.1)
    monkeypatch.setattr(jax, "device_get", counted)
    monkeypatch.setattr(_posterior, "_retuned", retune)
    with jax.transfer_guard_device_to_host("disallow"):  # which only a real accelerator heeds
        found = sample(*targets)
    for draws, slope in zip(found, (0.3, -0.1), strict=True):
        assert draws.theta.shape == (2048, 64, 1) and draws.diagnostics.converged
        assert error(draws, slope) < LIMIT
    assert len(requests) <= 8 and sum(map(max, requests)) <= 64 + 56
    # Of each ensemble there cross only its densities after warm-up, its draws, and its last states.
    assert sorted(read)[-7] < 200 and len(read) <= 24


def test_on_an_accelerator_another_length_of_run_compiles_nothing(as_accelerator, compilations):
    sample(target(), chains=256, draws=40)
    compilations.clear()
    for options in {"draws": 150}, {"draws": 33, "thin": 2, "warmup": 100}, {}:
        sample(target(), chains=256, **options)
    assert not compilations


@pytest.mark.parametrize(
    ("rows", "options", "chains", "draws"),
    [
        (500, {}, 4096, 64),
        (30_000, {}, 256, 64),
        (10**6, {}, 8, 1000),
        (500, {"chains": 4}, 4, 1000),
        (500, {"draws": 100_000}, 64, 125),
    ],
)
def test_an_accelerators_plan_follows_the_problem(
    rows, options, chains, draws, as_accelerator, on_a_cpu
):
    plan = plan_of(RunOptions(**options), RunSize(rows, 6, 1000, 64_000), 8)
    assert (plan.chains, plan.size.draws) == (chains, draws)


def test_superchains_divide_the_chains():
    found = [superchains_of(chains) for chains in (8, 64, 100, 2048, 2053, 3000)]
    assert found == [None, 8, 10, 16, None, 15]


def test_a_run_too_large_is_refused_before_memory_grows():
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="1,000,000,000 chains needs about"):
            jaxel.fit(moments, X, None, [1.0], chains=10**9)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    (whole,), advance = sample(target(), chains=8, warmup=48), _segments.Segments.advance

    def interrupted(segments, requests):
        if requests[0].first > 48:
            raise KeyboardInterrupt
        return advance(segments, requests)

    monkeypatch.setattr(_segments.Segments, "advance", interrupted)
    with pytest.warns(jaxel.JaxelWarning, match="Interrupted after"):
        (part,) = sample(target(), chains=8, warmup=48)
    assert part.interrupted and 0 < part.theta.shape[1] < 1000
    np.testing.assert_array_equal(part.theta, whole.theta[:, : part.theta.shape[1]])
