"""Moves on indicator moments, through `quantreg`, against quadrature."""

import jax
import numpy as np
import pytest
from answers.monte_carlo import LIMIT
from answers.posteriors import features, midpoints, plane_posterior, worst_z

import jaxel
from jaxel.driver import _posterior
from jaxel.equations import quantile
from jaxel.inference.warmup import _choice
from jaxel.kernels._centres import CentreRule
from jaxel.kernels._two_step import first_step
from jaxel.kernels.moves._mixture import Modes
from jaxel.kernels.moves._move import CycleRecord, Feedback
from jaxel.kernels.moves._two_step import RaggedTwoStepMove
from jaxel.likelihood._likelihood import build_likelihood

X, NOISE = np.random.default_rng(0).exponential(size=(2, 60))


def test_screened_moves_alone_match_quadrature(monkeypatch):
    def screened_at_last(*args, whole=_posterior._retuned):
        tuning, states, steps = whole(*args)
        last = tuning.cycle._replace(schedule=np.full(8, 2, np.int32))
        return tuning if steps else tuning._replace(cycle=last), states, steps

    monkeypatch.setattr(_choice, "FEW_PARAMETERS", 2)
    monkeypatch.setattr(_posterior, "_retuned", screened_at_last)
    found = jaxel.quantreg("y ~ x", {"x": X, "y": X + NOISE}, 0.5, chains=8, draws=3000)
    assert set(found.moves) == {"screened"}

    def moments(a, b):
        below = X + NOISE - a - b * X < 0
        return [below - 0.5, (below - 0.5) * X]

    grids = midpoints(-1, 2.5, 250), midpoints(0, 2.5, 250)
    exact = plane_posterior(moments, lambda a, b: 0, *grids)
    assert worst_z(features(*np.moveaxis(found.draws[:, :, 0], -1, 0)), exact) < LIMIT


@pytest.mark.slow
def test_two_step_moves_about_a_linear_centre_match_quadrature():
    found = jaxel.quantreg("y ~ 1", {"y": NOISE}, [0.75, 0.5], sampler="two_step", chains=8)
    assert found.sampler.startswith("two-step moves")
    grid = midpoints(0.1, 4, 300)
    exact = plane_posterior(
        lambda a, b: [(a > NOISE) - 0.75, (b > NOISE) - 0.5], lambda a, b: 0, grid, grid
    )
    assert worst_z(features(found.draws[..., 0, 0], found.draws[..., 1, 0]), exact) < LIMIT


def test_a_linear_centre_follows_the_weighted_quantile_and_warm_up_corrects_its_slope():
    y, rng = np.random.default_rng(0).normal(size=4000), np.random.default_rng(1)
    g, h, point = quantile(0.5), quantile(0.6), np.quantile(y, [0.5, 0.6])
    whole, split = (build_likelihood(each, y) for each in (quantile([0.5, 0.6]), jaxel.Split(g, h)))
    basis = 0.02 * np.linalg.cholesky([[1, 0.82], [0.82, 1]])  # of these two sample quantiles
    move = RaggedTwoStepMove.untuned(whole, Modes(point[None], basis[None], np.zeros(1)), 1)
    medians = point[0] + 0.02 * rng.normal(size=(400, 1))

    @jax.jit
    def centres(centre):
        rule = CentreRule(point[1:], centre)
        return jax.vmap(lambda median: first_step(split, rule, median).centre)(medians)

    def missed(move):
        """The share of the MCELE's variance that the centre misses."""
        return np.var(centres(move.centre) - exact) / np.var(exact)

    exact = centres(None)
    assert missed(move) < 0.1
    move = move._replace(centre=move.centre._replace(slopes=0.3 * move.centre.slopes))
    assert missed(move) > 0.3
    draws = np.c_[medians, exact + basis[1, 1] * rng.normal(size=exact.shape)]
    for _ in range(3):
        records = CycleRecord(draws, np.zeros(400), centres(move.centre), *np.zeros((2, 400), int))
        move = move.retuned(Feedback({}, 1.0, records))
    assert missed(move) < 0.1
