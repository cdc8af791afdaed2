"""The moves of the quantile process, each alone against an independent answer."""

from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from answers.monte_carlo import LIMIT
from answers.posteriors import features, midpoints, plane_posterior, worst_z
from jax.tree_util import Partial
from scipy import stats
from scipy.special import expit

import jaxel
from jaxel.analysis.quantiles import _model, _shortcuts
from jaxel.driver._flat_chains import states_at
from jaxel.driver._plan import RunOptions, RunSize
from jaxel.driver._sampling import Ensemble, sample_ensembles
from jaxel.formulas._read import read_design
from jaxel.kernels._target import Target
from jaxel.kernels.moves import _levels
from jaxel.kernels.moves._bands import BandedForce
from jaxel.kernels.moves._hamiltonian import NearForce
from jaxel.kernels.moves._mixture import Modes, mixture_of
from jaxel.kernels.moves._move import Cycle, step
from jaxel.kernels.moves._walk import Walk

Y = np.random.default_rng(0).exponential(size=100)
TAUS = np.array([0.75, 0.5])


class Weighed(NamedTuple):
    """A move whose correction is multiplied by `weight`."""

    move: Any
    weight: np.ndarray

    @property
    def kind(self):
        return self.move.kind

    def propose(self, *args):
        proposed = self.move.propose(*args)
        return proposed._replace(log_correction=self.weight * proposed.log_correction)


def model_of(monkeypatch, formula, frame, taus, row_options=None, **options):
    monkeypatch.setattr(_shortcuts, "MANY_COEFFICIENTS", 1)
    return _model.quantile_models(
        read_design(formula, frame, row_options or {}), taus, **options
    ).models[0]


def positions(model, move, steps, weight=1.0):
    point, basis = model.estimate
    own = Target(model.likelihood, model.prior.logdensity, None)
    moves = [Weighed(move, np.asarray(weight))]
    mixture = mixture_of(Modes(point[None], basis[None], np.zeros(1)))
    one = Partial(step, own, Cycle(mixture, moves, np.zeros(1, np.int32)))
    start = model.starts[0]
    value = float(model.likelihood(start) + model.prior.logdensity(start))
    states = states_at(0, np.tile(start, (64, 1)), np.full(64, value))
    ensemble = Ensemble(
        lambda _: one, lambda *old: (*old[:2], 0), lambda _: 1, None, states, steps // 5, 0
    )
    return sample_ensembles([ensemble], RunOptions(), RunSize(100, 2, steps, steps))[
        0
    ].records.position


def error(model, move, exact, weight=1.0):
    draws = model.reported(positions(model, move, 200, weight))
    return worst_z(features(*np.moveaxis(draws, -1, 0)), exact)


def quadrature(below, logprior, taus=TAUS):
    return plane_posterior(
        lambda a, b: [below(a) - taus[0], below(b) - taus[1]],
        logprior,
        midpoints(0.6, 2.6, 250),
        midpoints(0.3, 1.6, 250),
    )


def tie(a, b):
    return -(((a - b) / 0.3) ** 2) / 2


@pytest.mark.slow
def test_level_moves_match_quadrature_and_fail_without_any_term(monkeypatch):
    model = model_of(monkeypatch, "y ~ 1", {"y": Y}, TAUS, prior=dist.Normal(1.0, 0.3))
    exact = quadrature(lambda line: line > Y, lambda a, b: tie(a, 1) + tie(b, 1))
    (move,) = model.moves
    assert move.movers is None and move.surrogate.rows.z.shape[1] < len(Y)  # some rows are far
    assert error(model, move, exact) < LIMIT
    assert error(model, move, exact, weight=0.0) > LIMIT

    class WithoutLengths(type(move)):
        """Another type, so that it is traced anew."""

    def lattices(*args, whole=_levels._lattices):
        steps, lengths, own = whole(*args)
        return steps, 0 * lengths, own

    monkeypatch.setattr(_levels, "_lattices", lattices)
    assert error(model, WithoutLengths(*move), exact) > LIMIT


@pytest.mark.slow
def test_level_moves_under_a_prior_that_ties_the_levels_need_their_own_correction(monkeypatch):
    model = model_of(monkeypatch, "y ~ 1", {"y": Y}, TAUS, shrink={"Intercept": 0.3})
    (move,), exact = model.moves, quadrature(lambda line: line > Y, tie)
    assert error(model, move, exact) < LIMIT

    class Uncorrected(type(move)):
        def _prior_correction(self, old, new, assumed):
            return 0.0

    assert error(model, Uncorrected(*move._replace(anchor=move.anchor + 2)), exact) > LIMIT


@pytest.mark.slow
def test_level_moves_of_several_terms_and_unordered_levels_match_a_long_plain_run(monkeypatch):
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(0, 2, 120), rng.normal(size=120)
    frame = {"x": x, "y": x + (1 + x / 2) * noise, "w": rng.uniform(1, 2, 120)}
    taus, row_options = np.array([0.7, 0.3, 0.5]), {"survey_weights": "w"}
    model = model_of(monkeypatch, "y ~ x", frame, taus, row_options, noncrossing=True)

    def moments(move, steps):
        draws = positions(model, move, steps) - model.estimate.point
        means = np.concatenate([draws, draws**2, draws * np.roll(draws, 2, axis=2)], 2).mean(axis=1)
        return means.mean(axis=0), means.var(axis=0, ddof=1) / len(means)

    ours, plain = moments(model.moves[0], 250), moments(Walk(np.asarray(0.7)), 3000)
    assert (np.abs(ours[0] - plain[0]) / np.sqrt(ours[1] + plain[1])).max() < LIMIT


def test_a_pass_forwards_and_back_draws_each_combination_by_its_weight():
    rng = np.random.default_rng(0)
    tables = np.full((3, _levels.POINTS, _levels.POINTS), -np.inf)
    tables[:, :, :3] = rng.normal(size=(3, _levels.POINTS, 3))
    tables[0] = tables[0, 0]
    draw = jax.jit(jax.vmap(_levels._markov_draw, (None, 0)))
    chosen = np.asarray(draw(tables, rng.random((20_000, 3)))).argmax(axis=2)
    exact = np.exp(tables[0, 0, :3, None, None] + tables[1, :3, :3, None] + tables[2, :3, :3])
    counts = np.bincount(chosen @ [9, 3, 1], minlength=27)
    assert stats.chisquare(counts, 20_000 * exact.ravel() / exact.sum()).pvalue > 1e-4
    assert not draw(tables - np.inf, rng.random((1, 3))).any()


@pytest.mark.slow
@pytest.mark.parametrize("force", [BandedForce, NearForce])
def test_trajectories_under_an_approximate_force_match_quadrature(force, monkeypatch):
    if force is NearForce:
        monkeypatch.setattr(_shortcuts, "plain_rows", lambda *_: None)
    model = model_of(monkeypatch, "y ~ 1", {"y": Y}, TAUS, shrink={"Intercept": 0.3}, bandwidth=0.1)
    (move,), exact = model.moves, quadrature(lambda line: expit((line - Y) / 0.1), tie)
    assert isinstance(move.force, force)
    assert error(model, move, exact) < LIMIT
    assert error(model, move, exact, weight=0.0) > LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row_options", "options"),
    [({"counts": "c", "survey_weights": "w"}, {"shared": ["x"]}), ({"clusters": "g"}, {})],
)
def test_an_approximate_force_is_near_the_true_one(row_options, options, monkeypatch):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 6000))
    frame = {"x": x, "y": x + noise, "w": rng.uniform(1, 2, 6000), "c": rng.integers(0, 3, 6000)}
    frame["g"], taus = np.arange(6000) // 2, rng.permutation(np.arange(1, 10) / 10)
    model = model_of(monkeypatch, "y ~ x", frame, taus, row_options, bandwidth=0.03, **options)
    (point, basis), force = model.estimate, model.moves[0].force
    assert "clusters" in row_options or force.mixing.shape[1] < 9  # a band leaves levels out
    at = point + basis @ rng.normal(size=len(point))
    near = jax.jit(lambda force, *args: force(*args, 0.1, 4))(force, model.likelihood, at)
    true = jax.jit(jax.grad(lambda at, likelihood: likelihood(at)))(at, model.likelihood)
    assert np.linalg.norm((near - true) @ basis) < 0.1 * np.linalg.norm(true @ basis)


def test_a_small_model_gets_level_moves_only_on_many_regular_rows():
    x, noise = np.random.default_rng(0).normal(size=(2, 6000))

    def moves(y, rows=6000):
        design = read_design("y ~ x", {"x": x[:rows], "y": y[:rows]}, {})
        return _model.quantile_models(design, TAUS).models[0].moves

    assert moves(x + noise)
    assert not moves(x + noise, rows=100)
    with pytest.warns(jaxel.JaxelWarning, match="Heavy ties"):
        assert not moves(np.round(noise))
