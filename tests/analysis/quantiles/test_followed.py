"""Censored quantiles: their equations, the rows that they use, and the levels that they refuse."""

import re

import jax
import numpy as np
import pytest
from answers.designs import cox_influence
from scipy.stats import chi2

import jaxel
from jaxel.analysis.pipeline._run import fitted_rows
from jaxel.analysis.quantiles._linearised import score_statistic
from jaxel.analysis.quantiles._model import quantile_models
from jaxel.analysis.quantiles._result import QuantileRegression
from jaxel.formulas._read import read_design
from jaxel.likelihood._likelihood import Likelihood
from jaxel.results.effects._sample_error import Units

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")


def study(rows, end, effect=0.0):
    """The median is `x + effect * g`, and rows with a high `x` drop out sooner."""
    rng = np.random.default_rng(0)
    x, g = rng.uniform(-1, 1, rows), np.arange(rows) % 2
    time = x + effect * g + rng.normal(size=rows) / 2
    limit = np.minimum(np.log(rng.exponential(4, rows)) - x, end)
    return {"x": x, "g": g, "y": np.minimum(time, limit), "lost": limit < time}


SMALL, LARGE = study(120, 0.7), study(8000, 0.5)


def model_of(formula, frame, taus, **options):
    design = read_design(formula, frame, {"censored": "lost", **options})
    return quantile_models(design, np.array(taus)).models[0]


def estimate_of(model):
    return np.asarray(model.coordinates.unflatten(model.classical.point))


def test_the_rows_are_the_derivatives_of_the_weighted_events_below_each_line():
    taus, y, lost = [0.25, 0.5], SMALL["y"], SMALL["lost"]
    model = model_of("y ~ x", SMALL, taus)
    point, is_followed = model.classical.point + 0.05, model.design.censored.is_followed
    lines = model.coordinates.unflatten(point) @ model.design.X.T
    assert (estimate_of(model) @ model.design.X.T)[is_followed].max() < 0.7
    assert is_followed[1].sum() < is_followed[0].sum()

    x, expected = model.likelihood.data["x"], []
    for level in 1, 0:  # the median comes first
        rows = x * is_followed[level, :, None]
        below = rows * (~lost & (y < lines[level]))[:, None]
        weighted = cox_influence(below, y, lost, np.ones(120), SMALL["x"][:, None], np.zeros(120))
        expected.append(weighted - taus[level] * rows)
    split = Likelihood(model.split, model.likelihood.data, model.likelihood.sampling)
    for likelihood, theta in (model.likelihood, point), (split, tuple(np.split(point, 2))):
        found = jax.jit(Likelihood.of_units)(likelihood, theta).matrix.columns.T
        np.testing.assert_allclose(found, np.hstack(expected), atol=1e-5)

    # Average effects take the same rows, with the sign changed, from what a result keeps.
    fields = fitted_rows(model.design) | {"terms": ["Intercept", "x"], "taus": np.array(taus)}
    fields |= {"draws": np.zeros((1, 1, 2, 2)), "estimate": estimate_of(model)}
    result = QuantileRegression(**fields, is_followed=is_followed)
    units = Units(result.collection, None)
    signs = result._row_equations(model.coordinates.unflatten(point)[1], units.weights, 1).residuals
    centred = expected[0][:, 1] - expected[0][:, 1].mean()
    np.testing.assert_allclose(units.of_equation(signs * x[:, 1])[:120], -centred, atol=1e-5)


def test_an_end_of_study_that_a_quarter_of_the_lines_pass_biases_nothing():
    model = model_of("y ~ x", LARGE, [0.25, 0.5])
    errors = np.linalg.norm(model.coordinates.matrix @ model.estimate.basis, axis=1)
    assert errors.max() < 0.03
    assert np.abs((estimate_of(model).ravel() - [-0.3372, 1, 0, 1]) / errors).max() < 3
    fields, is_followed = fitted_rows(model.design), model.design.censored.is_followed
    low, middle = (~is_followed).sum(axis=1)
    assert f"by level: {low:,}, {middle:,}" in fields["censoring"] and 1800 < middle < 2200

    rows = fields["collection"], fields["X"], fields["y"], model.taus, estimate_of(model), [1]
    assert chi2.sf(*score_statistic(*rows, is_followed)) > 0.01


def test_with_no_censored_row_the_fit_is_the_plain_one():
    frame = SMALL | {"y": SMALL["y"] + np.sin(np.arange(120)), "lost": np.zeros(120, bool)}
    plain = model_of("y ~ x", frame, [0.25, 0.5], censored=None)
    found = estimate_of(model_of("y ~ x", frame, [0.25, 0.5]))
    np.testing.assert_allclose(found, estimate_of(plain), atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "frame", "cause"),
    [
        ("y ~ x", study(120, -0.3), "unidentified"),
        ("y ~ C(g)", study(120, 0.9, 1.0), "level 1 of C.g.|do not determine the terms"),
    ],
)
@pytest.mark.filterwarnings("ignore:Thin tails")
def test_a_level_beyond_the_follow_up_is_refused_with_one_that_is_not(formula, frame, cause):
    with pytest.raises(ValueError, match=cause) as refusal:
        model_of(formula, frame, [0.25, 0.8])
    level = float(re.search(r"The level ([\d.]+) can be estimated", str(refusal.value))[1])
    assert np.isfinite(estimate_of(model_of(formula, frame, [level]))).all()


def test_a_response_that_is_capped_gives_the_fit_of_a_study_that_ends_there():
    ended = SMALL | {"y": np.minimum(SMALL["y"], 0.5), "lost": SMALL["lost"] | (SMALL["y"] >= 0.5)}
    capped = estimate_of(model_of("np.minimum(y, 0.5) ~ x", SMALL, [0.25]))
    np.testing.assert_allclose(capped, estimate_of(model_of("y ~ x", ended, [0.25])), atol=1e-7)


def test_with_instruments_no_row_is_left_out():
    frame = SMALL | {"z": SMALL["x"] + np.sin(np.arange(120)) / 4}
    with pytest.raises(ValueError, match="with instruments none can be left out. The level"):
        model_of("y ~ [x ~ z]", frame, [0.5])


def test_a_response_that_does_not_rise_with_the_time_is_refused():
    with pytest.raises(ValueError, match="does not rise with the censored time"):
        model_of("I(y**2) ~ x", SMALL, [0.5])


@pytest.mark.slow
def test_the_median_survival_with_lung_cancer_is_that_of_crq(real_data):
    frame = real_data("lung")
    result = jaxel.quantreg("np.log(time) ~ age + sex + karno", frame, censored="alive")
    found = result.summary().loc[0.5].loc[["sex", "karno"]]
    assert result.converged and "63 rows, weighted by a Cox model" in repr(result)
    assert (np.abs(found["mean"] - [0.48, 0.024]) < [0.15, 0.0085]).all()
    assert (np.abs(found["sd"] / [0.15, 0.0085] - 1.05) < 0.25).all()
