import numpy as np
import pytest
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT
from answers.posteriors import midpoints
from scipy import stats
from scipy.special import softmax

import jaxel
from jaxel.analysis.calibration import _study
from jaxel.equations import mean


def test_each_data_sets_rank_matches_quadrature_and_the_result_saves(tmp_path):
    made = {}

    def simulate(rng):
        x = rng.exponential(size=25)
        return made.setdefault(x[0], x), 1.0

    found = jaxel.calibrate(simulate, mean(), datasets=32)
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


@pytest.mark.slow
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


def test_a_formula_runs_its_analysis_and_a_refused_data_set_counts_as_a_miss():
    made = []

    def simulate(rng):
        x, noise = rng.exponential(size=(2, rng.integers(56, 61)))
        made.append({"x": x if len(made) != 2 else 0 * x, "y": x + noise})
        return made[-1], {"x": 1.0, "Intercept": np.log(2)}

    with pytest.warns(jaxel.JaxelWarning, match="1 of 8 data sets have no posterior.*'x'"):
        found = jaxel.calibrate(simulate, "y ~ x", taus=0.5, datasets=8, draws=1000)
    assert found.names == ["Intercept[0.5]", "x[0.5]"] and found.truths[0, 1] == 1
    assert found.started.tolist() == [index != 2 for index in range(8)]
    assert found.summary()["coverage"].max() <= 7 / 8
    own = jaxel.quantreg("y ~ x", made[0], 0.5).summary()
    errors = own["sd"] * np.sqrt(1 / own["ess"] + 1 / found.ess[0])
    assert (abs(found.means[0] - own["mean"]) < LIMIT * errors).all()
    with pytest.raises(ValueError, match="runs quantreg here, which takes no `link`"):
        jaxel.calibrate(simulate, "y ~ x", taus=0.5, link="log")


def test_levels_that_are_sampled_apart_are_each_calibrated_as_on_their_own():
    def study(taus, terms=("Intercept", "x"), **options):
        def simulate(rng):
            x, noise = rng.normal(size=(2, 200))
            truth = {"Intercept": stats.norm.ppf(taus), "x": 1.0}
            return {"x": x, "y": x + noise}, {term: truth[term] for term in terms}

        return jaxel.calibrate(simulate, "y ~ x", taus=taus, datasets=8, draws=1000, **options)

    both, upper = study([0.5, 0.7], joint=False), study([0.7])
    assert both.names == ["Intercept[0.5]", "x[0.5]", *upper.names]
    np.testing.assert_array_equal(both.truths[:, 2:], upper.truths)
    errors = upper.sds * np.sqrt(1 / upper.ess + 1 / both.ess[:, 2:])
    assert (abs(both.means[:, 2:] - upper.means) < LIMIT * errors).all()
    slopes = study([0.5, 0.7], ["x"], joint=False)  # a truth for only some terms
    assert slopes.summary().equals(both.summary().loc[["x[0.5]", "x[0.7]"]])


@pytest.mark.parametrize(
    ("truths", "message"),
    [
        ([{"x": 1, "Intercep": 0}], "no term 'Intercep'. Did you mean 'Intercept'"),
        ([{}], "is empty"),
        ([{"x": np.nan}], "truth of x` holds NaN"),
        ([{"x": [1, 1]}], "2 true values for x"),
        ([np.ones(3)], "3 true values for the 2 parameters"),
        ([{"x": 1}, {"Intercept": 0}], "the same ones each time"),
    ],
)
def test_a_faulty_truth_is_refused_before_the_run(truths, message, monkeypatch):
    monkeypatch.setattr(_study, "prepared_fit", lambda models, seed: [])
    monkeypatch.delattr(_study, "sample_whole")
    frame = dict(zip("xy", np.random.default_rng(0).normal(size=(2, 60)), strict=True))
    left = iter(truths)
    with pytest.raises(ValueError, match=message):
        jaxel.calibrate(lambda rng: (frame, next(left)), "y ~ x")


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda rng: rng.normal(size=9), "must return a pair"),
        (lambda rng: (np.full(9, np.nan), 0.0), "NaN"),
    ],
)
def test_a_faulty_generator_is_named(simulate, message):
    with pytest.raises(ValueError, match=message):
        jaxel.calibrate(simulate, mean(), datasets=8)
