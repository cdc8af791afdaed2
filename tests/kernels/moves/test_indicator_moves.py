"""Moves on indicator moments, through `quantreg`, against quadrature."""

import numpy as np
import pytest
from answers.monte_carlo import LIMIT
from answers.posteriors import features, midpoints, plane_posterior, worst_z

import jaxel
from jaxel.driver import _posterior
from jaxel.inference.warmup import _choice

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
def test_two_step_moves_about_the_weighted_quantile_match_quadrature():
    found = jaxel.quantreg("y ~ 1", {"y": NOISE}, [0.75, 0.5], sampler="two_step", chains=8)
    assert found.sampler.startswith("two-step moves")
    grid = midpoints(0.1, 4, 300)
    exact = plane_posterior(
        lambda a, b: [(a > NOISE) - 0.75, (b > NOISE) - 0.5], lambda a, b: 0, grid, grid
    )
    assert worst_z(features(found.draws[..., 0, 0], found.draws[..., 1, 0]), exact) < LIMIT
