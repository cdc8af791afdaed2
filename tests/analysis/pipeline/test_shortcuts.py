"""Each kind of bounds against independent solves, and the decisions that rest on them."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT, z_score
from answers.posteriors import tempered
from jax.tree_util import Partial
from scipy.special import expit

import jaxel
from jaxel.analysis.pipeline import _run, _shortcuts
from jaxel.analysis.quantiles._model import quantile_models
from jaxel.analysis.regression._model import regression_model
from jaxel.formulas._read import read_design
from jaxel.kernels._accept import Candidate
from jaxel.kernels.moves._move import decide_by_bounds
from jaxel.likelihood._student_limit import StudentLimit
from jaxel.likelihood.bounds import _preconditioned
from jaxel.likelihood.bounds._bracket import ROUNDING
from jaxel.likelihood.bounds._condensed import Condensed
from jaxel.likelihood.bounds._preconditioned import Preconditioned
from jaxel.likelihood.bounds._series import Series
from jaxel.likelihood.designs._temperature import Temperature

TAUS, KINDS = np.array([0.75, 0.5]), [Condensed, Preconditioned, Series]


def simulated(rows):
    rng = np.random.default_rng(0)
    z, other, noise = rng.normal(size=(3, rows))
    x, rare = z + other, 1.0 * (rng.random(rows) < 0.02)
    frame = {"x": x, "z": z, "rare": rare, "y": x + (noise + noise**2 / 4) * np.exp(x / 8)}
    return frame | {"w": rng.uniform(1, 2, rows), "c": rng.integers(0, 3, rows)}


@cache
def case(kind):
    """A weighted target with counts, points from near to far, their log ratios, and its mode."""
    frame = simulated(3000 if kind is Preconditioned else 30_000)
    formula = {Condensed: "y ~ x", Preconditioned: "y ~ x + rare", Series: "y ~ [x ~ z + w]"}[kind]
    design = read_design(formula, frame, {"counts": "c", "survey_weights": "w"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxel.analysis.quantiles._shortcuts.LEAST_ROWS", 0)
        patch.setattr(_preconditioned, "LEAST_WORK", 0)
        if kind is Series:
            model = regression_model(design)
        else:
            width = 0.1 if kind is Preconditioned else None
            model = quantile_models(design, TAUS, bandwidth=width).models[0]
        target, (mode, *_), *_ = _run.prepared(model, 0)[1]
    point, basis, *_ = mode
    noise = np.random.default_rng(0).normal(size=(24, len(point)))
    points = point + noise * np.geomspace(0.4, 6, 24)[:, None] @ basis.T
    residuals = design.y - model.coordinates.unflatten(points) @ design.X.T
    if kind is Series:
        G = residuals[..., None] * design.Z
    else:
        below = residuals < 0 if kind is Condensed else expit(-residuals / 0.1)
        G = ((below.mT - TAUS)[..., None] * design.X[:, None]).reshape(24, len(design.y), -1)
    assert isinstance(target.bounds, kind)
    return target, points, log_ratios((G * frame["w"][:, None]).repeat(frame["c"], axis=1)), mode


@jax.jit
def brackets(bounds, likelihood, points):
    return jax.vmap(lambda point: bounds.bracket(likelihood, point, -np.inf))(points)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_brackets_hold_the_true_log_ratio_and_are_narrow_within_the_posterior(kind):
    target, points, exact, _ = case(kind)
    low, high = brackets(target.bounds, target.likelihood, points)
    assert ((low <= exact) & (exact <= high)).all()
    assert ((high - low)[:8] < 2 * target.bounds.tolerance).all()
    assert (high - low)[:8].max() > 4 * ROUNDING  # so the allowance for rounding is not all of it


def test_the_series_needs_both_parts_of_its_remainder():
    target, points, exact, mode = case(Series)
    far = mode.point + 8 * (points[-1:] - mode.point)
    assert np.isfinite(brackets(target.bounds, target.likelihood, far).high).all()
    without = target.bounds._replace(quartics=0 * target.bounds.quartics)
    assert (brackets(without, target.likelihood, points).high < exact).any()


def test_an_ascent_that_stops_early_is_still_bracketed_and_nothing_outside_is_proved():
    target, points, exact, _ = case(Preconditioned)
    hasty = target.bounds._replace(tolerance=1e4 * target.bounds.tolerance)
    low, high = brackets(hasty, target.likelihood, points)
    assert ((low <= exact) & (exact <= high)).all()
    assert (high - exact)[np.isfinite(low)].max() > 1000 * ROUNDING
    outside = np.resize([points[0] + 100, np.nan * points[0]], points.shape)
    low, high = brackets(target.bounds, target.likelihood, outside)
    assert (low == -np.inf).all() and high[0] < -100 and high[1] == np.inf


@pytest.mark.parametrize("kind", KINDS)
def test_decisions_by_bounds_are_the_exact_ones_however_near_the_threshold(kind):
    target, points, exact, _ = case(kind)
    tolerance = float(target.bounds.tolerance)
    margins = np.resize([-1, -3e-6, 3e-6, 1, -2 * tolerance, 2 * tolerance], 24)
    # The chain's own value is as far out as the tolerance lets it be.
    stored = exact[0] + np.sign(margins) * tolerance
    corrections = np.log(0.5) + exact[0] - exact + margins

    def decide(point, correction, logdensity):
        candidate = Candidate(point, 0.0, correction)
        parts = target.likelihood, target.bounds, lambda _: 0.0
        return decide_by_bounds(0.5, *parts, candidate, points[0], logdensity)

    found = jax.jit(jax.vmap(decide))(points, corrections, stored)
    np.testing.assert_array_equal(found.is_accepted, margins > 0)
    misses = np.abs(found.logdensity - exact)[margins > 0]
    assert 1e-7 < misses.max() <= tolerance


@pytest.mark.parametrize(
    "kind", [Series, *(pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS[:2])]
)
def test_brackets_follow_the_temperature(kind):
    target, points, exact, _ = case(kind)
    sampling = target.likelihood.sampling
    for temperature in 0.0, 0.3, 4.0:
        design = replace(sampling, steps=(*sampling.steps, Temperature.of(temperature)))
        low, high = brackets(target.bounds, replace(target.likelihood, sampling=design), points)
        truth = tempered(exact, temperature)
        assert ((low <= truth) & (truth <= high)).all()
        assert ((high - low)[:8] <= 2 * temperature * target.bounds.tolerance).all()


def test_decisions_by_bounds_take_a_calibrations_limit_where_that_is_higher():
    target, points, exact, mode = case(Series)
    point, basis, *_ = mode
    arrays = point + basis[:, 0], np.linalg.inv(basis), np.eye(2), np.ones((1, 2)), np.zeros(1)
    likelihood = replace(target.likelihood, limit=StudentLimit(Partial(jnp.asarray), *arrays))
    least = -np.sum(np.linalg.solve(basis, (points - arrays[0]).T) ** 2, axis=0) / 2
    assert 4 < np.sum(least > exact) < 20
    exact, margins = np.maximum(exact, least), np.resize([-1, -3e-6, 3e-6, 1], 24)

    def decide(point, correction):
        parts = likelihood, target.bounds, lambda _: 0.0
        return decide_by_bounds(0.5, *parts, Candidate(point, 0.0, correction), points[0], exact[0])

    found = jax.jit(jax.vmap(decide))(points, np.log(0.5) + exact[0] - exact + margins)
    np.testing.assert_array_equal(found.is_accepted, margins > 0)
    assert np.abs(found.logdensity - exact)[margins > 0].max() <= target.bounds.tolerance


@pytest.mark.slow
def test_a_run_on_bounds_makes_the_very_draws_of_one_that_solves_every_step(monkeypatch):
    frame, kinds = simulated(3000), []

    def draws():
        options = {"chains": 4, "draws": 150, "warmup": 16, "prior": "weak"}
        with pytest.warns(jaxel.ConvergenceWarning):
            return jaxel.regression("y ~ x", frame, **options).draws

    def recorded(*args):
        kinds.append(type(found := _shortcuts.bounds_of(*args)))
        return found

    monkeypatch.setattr(_run, "bounds_of", recorded)
    solved = draws()
    monkeypatch.setattr(_shortcuts, "SERIES_ROWS", 0)
    monkeypatch.setattr(_shortcuts, "SERIES_TOLERANCE", np.inf)
    np.testing.assert_allclose(draws(), solved, rtol=1e-9)
    assert kinds == [type(None), Series]


@pytest.mark.slow
def test_many_tied_rows_are_merged_and_the_ties_alone_are_named():
    rng = np.random.default_rng(0)
    g = rng.integers(0, 2, 120_000)
    y = rng.integers(1, 6, 120_000) + g
    with pytest.warns(jaxel.JaxelWarning, match="Heavy ties"):
        result = jaxel.quantreg("y ~ g", {"g": g, "y": y})
    assert len(result.notes) == 1 and len(result.weights) == 120_000
    # The likelihood is level between two values, on the side of 3 whose share is nearer a half.
    low = 2 if 0.5 - np.mean(y[g == 0] < 3) < np.mean(y[g == 0] <= 3) - 0.5 else 3
    assert abs(z_score(result.draws[..., 0, 0] < low + 0.25, 0.25)) < LIMIT
    with pytest.raises(ValueError, match=r"Heavy ties in y.*pass draws="):
        jaxel.quantreg("y ~ x", {"x": rng.normal(size=120_000), "y": y - g})


@pytest.mark.slow
@pytest.mark.parametrize("analysis", [jaxel.regression, jaxel.quantreg])
def test_a_checkpoint_of_many_rows_is_accepted_by_its_own_call_alone(analysis, tmp_path):
    x, e = np.random.default_rng(0).normal(size=(2, 25_000))
    first, second = (
        analysis("y ~ x", {"x": x, "y": x + e}, checkpoint=tmp_path / "run") for _ in "12"
    )
    np.testing.assert_array_equal(first.draws, second.draws)
    with pytest.raises(ValueError, match="checkpoint"):
        analysis("y ~ x", {"x": x, "y": x + e}, prior="weak", checkpoint=tmp_path / "run")
