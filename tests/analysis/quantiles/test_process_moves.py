"""The moves and shortcuts of the quantile process, each alone against an independent answer."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT
from answers.posteriors import features, midpoints, plane_posterior, worst_z
from jax.tree_util import Partial
from scipy.special import expit

from jaxel.analysis.quantiles import _many_rows, _model
from jaxel.formulas._formula import read_design
from jaxel.inference.mcmc._flat_chains import states_at
from jaxel.inference.mcmc._sampling import Lane, RunOptions, RunSize, sample_lanes
from jaxel.inference.mcmc.moves._bounded import decide_by_bounds
from jaxel.inference.mcmc.moves._mixture import mixture_of
from jaxel.inference.mcmc.moves._move import Model, step
from jaxel.kernels._accept import Candidate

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


def two_quantiles(monkeypatch, **options):
    monkeypatch.setattr(_model, "MANY_COEFFICIENTS", 1)
    design = read_design("y ~ 1", {"y": Y}, {})
    return _model.quantile_models(design, TAUS, shrink={"Intercept": 0.3}, **options).models[0]


def error(model, move, exact, weight=1.0):
    point, basis = model.estimate
    own = Model(model.likelihood, model.prior.logdensity, None)
    moves = [Weighed(move, np.asarray(weight))]
    one = Partial(step, own, mixture_of([point], [basis], [0]), moves, np.zeros(1, np.int32))
    value = float(model.likelihood(point) + model.prior.logdensity(point))
    states = states_at(0, np.tile(point, (64, 1)), np.full(64, value))
    lane = Lane(lambda _: one, lambda *old: (*old[:2], 0), lambda _: 1, None, states, 40, 0)
    positions = sample_lanes([lane], RunOptions(), RunSize(100, 2, 200, 200))[0].records.position
    return worst_z(features(*np.moveaxis(model.reported(positions), -1, 0)), exact)


def quadrature(below):
    return plane_posterior(
        lambda a, b: [below(a) - 0.75, below(b) - 0.5],
        lambda a, b: -(((a - b) / 0.3) ** 2) / 2,
        midpoints(0.6, 2.6, 250),
        midpoints(0.3, 1.6, 250),
    )


def test_level_moves_match_quadrature_and_fail_without_either_term(monkeypatch):
    model, exact = two_quantiles(monkeypatch), quadrature(lambda line: line > Y)
    (move,) = model.moves
    assert move.levels.x.shape[-1] < len(Y)  # some rows are far
    assert error(model, move, exact) < LIMIT
    assert error(model, move, exact, weight=0.0) > LIMIT
    # With no inverse, the present point is weighed without its proposal density.
    levels = move.levels._replace(inverse_root=0 * move.levels.inverse_root)
    assert error(model, move._replace(levels=levels), exact) > LIMIT


def test_trajectories_under_an_approximate_force_match_quadrature(monkeypatch):
    model = two_quantiles(monkeypatch, bandwidth=0.1)
    (move,), exact = model.moves, quadrature(lambda line: expit((line - Y) / 0.1))
    assert error(model, move, exact) < LIMIT
    assert error(model, move, exact, weight=0.0) > LIMIT


@pytest.fixture(scope="module")
def many():
    """A model with counts and weights, points about its estimate, and their true log ratios."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 30_000))
    frame = {"x": x, "y": x + noise * np.exp(x / 4), "w": rng.uniform(1, 2, len(x))}
    frame["c"] = rng.integers(0, 3, len(x))
    design = read_design("y ~ x", frame, {"counts": "c", "survey_weights": "w"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_many_rows, "LEAST_ROWS", 0)
        model = _model.quantile_models(design, TAUS).models[0]
    point, basis = model.estimate
    points = point + rng.normal(size=(24, 4)) * np.geomspace(0.5, 6, 24)[:, None] @ basis.T
    X = np.c_[np.ones(len(x)), x]
    below = frame["y"][:, None] < X @ model.coordinates.unflatten(points).mT
    G = ((below - TAUS)[..., None] * (X * frame["w"][:, None])[:, None]).reshape(24, -1, 4)
    return model, points, log_ratios(G.repeat(frame["c"], axis=1))


def test_the_condensed_rows_bound_the_true_log_ratio(many):
    model, points, exact = many
    condensed = model.condensed
    values, errors = jax.jit(jax.vmap(type(condensed).log_ratio, (None, 0)))(condensed, points)
    assert condensed.likelihood.sampling.real_rows < 0.25 * 30_000
    assert (errors[:8] < condensed.tolerance).all() and errors[-1] == np.inf
    assert (np.abs(exact - values) <= errors).all()
    assert np.abs(exact - values)[:8].max() > 1e-6  # which the bound's allowance for rounding is


def test_decisions_by_bounds_are_the_exact_ones_however_near_the_threshold(many):
    model, points, exact = many
    margins = np.resize([-1, -3e-6, 3e-6, 1, -2e-3, 2e-3], 24)
    # The chain's own value is as far out as the tolerance lets it be.
    stored = exact[0] + np.sign(margins) * model.condensed.tolerance
    corrections = np.log(0.5) + exact[0] - exact + margins

    def decide(point, correction, logdensity):
        candidate = Candidate(point, 0.0, correction)
        parts = model.likelihood, model.condensed, lambda _: 0.0
        return decide_by_bounds(0.5, *parts, candidate, points[0], logdensity)

    found = jax.jit(jax.vmap(decide))(points, corrections, stored)
    np.testing.assert_array_equal(found.is_accepted, margins > 0)
    misses = np.abs(found.logdensity - exact)[margins > 0]
    assert 1e-7 < misses.max() <= model.condensed.tolerance
