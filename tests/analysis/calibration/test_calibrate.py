import numpy as np
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT
from answers.posteriors import midpoints
from scipy.special import softmax

import jaxel
from jaxel.equations import mean


def test_each_data_sets_rank_matches_quadrature_and_the_result_saves(tmp_path):
    made = {}

    def simulate(rng):
        x = rng.exponential(size=25)
        return made.setdefault(x[0], x), 1.0

    found = jaxel.calibrate(simulate, mean(), datasets=40)
    exact = []
    for x in made.values():
        mu = midpoints(0, 4, 1000)
        exact.append(softmax(log_ratios((x - mu[:, None])[..., None]))[mu < 1].sum())
    assert (np.abs(found.ranks[:, 0] - exact) < LIMIT * 0.5 / found.ess[:, 0] ** 0.5).all()
    inside = (found.ranks >= 0.25) & (found.ranks <= 0.75)
    assert found.summary(0.5).loc["theta", "coverage"] == inside.mean()
    found.save(tmp_path / "file")
    assert repr(jaxel.load(tmp_path / "file")) == repr(found)
    assert len(found.plot().lines) == 2


def test_ignoring_clusters_fails_the_uniformity_check_and_naming_them_passes():
    def simulate(rng):
        mu, groups = rng.normal(), np.arange(60).repeat(4)
        return {"y": mu + rng.normal(size=60)[groups], "group": groups}, mu

    named, ignored = (
        jaxel.calibrate(simulate, mean("y"), lambda mu: -(mu**2) / 2, datasets=200, clusters=each)
        .summary()
        .loc["theta"]
        for each in ("group", None)
    )
    assert abs(named["coverage"] - 0.95) < LIMIT * named["mcse"] and named["uniform_p"] > 1e-4
    # Intervals half as wide as they should be cover 67%.
    assert (
        abs(ignored["coverage"] - 0.673) < LIMIT * ignored["mcse"] and ignored["uniform_p"] < 1e-3
    )


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda rng: rng.normal(size=9), "must return a pair"),
        (lambda rng: (rng.normal(size=rng.integers(9, 99)), 0.0), "differs from the first"),
        (lambda rng: (np.full(9, np.nan), 0.0), "NaN"),
    ],
)
def test_a_faulty_generator_is_named(simulate, message):
    with pytest.raises(ValueError, match=message):
        jaxel.calibrate(simulate, mean(), datasets=8)
