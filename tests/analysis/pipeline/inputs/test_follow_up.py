"""Censored means: dropout by group, rows that outlast the study, and responses that hide times."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxel
from jaxel.analysis.pipeline.inputs._follow_up import (
    describe_censoring,
    with_baselines,
    within_follow_up,
)
from jaxel.analysis.regression._model import two_stage
from jaxel.formulas._read import read_design
from jaxel.likelihood.designs._sampling_design import sampling_design

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
ROW = np.arange(240)


def dropout(seed=0, rows=2000):
    rng, g = np.random.default_rng(seed), np.arange(rows) % 2
    times, ends = rng.uniform(0, 2, rows), np.where(g, rng.uniform(0, 2.5, rows), 9)
    return pd.DataFrame({"g": g, "t": np.minimum(times, ends), "lost": ends < times})


def table(*arguments, **options):
    return jaxel.estimate(*arguments, censored="lost", **options).summary().iloc[:, :2].to_numpy()


def mean_fit(formula, frame, **options):
    """The design within follow-up, and its weighted least-squares fit."""
    design = within_follow_up(read_design(formula, frame, {"censored": "lost", **options}))
    weights = sampling_design(len(design.y), **design.sampling_options).row_weights(None)
    return design, two_stage(design.X, design.y, design.X, weights)


def log_times(limit, rows=8000, seed=0):
    """`limit` gives the log time of censoring from `x`, `g` and a standard exponential."""
    rng, g = np.random.default_rng(seed), np.arange(rows) % 2
    x = rng.uniform(-1, 1, rows)
    time, end = (x + g + rng.normal(size=rows)) / 2, limit(x, g, rng.exponential(size=rows))
    return {"x": x, "g": g, "time": time, "y": np.minimum(time, end), "lost": end < time}


def test_dropout_that_depends_on_a_term_biases_only_kaplan_meiers_weights():
    (effect, error), independent = table("t ~ g", dropout())[1], {"censoring": "independent"}
    assert abs(effect) < 2 * error < 0.07
    design, fit = mean_fit("t ~ g", dropout(), **independent)
    assert fit[1] == pytest.approx(-0.265, abs=1e-3)
    assert "Kaplan-Meier (independent of the terms)" in describe_censoring(design)


@pytest.mark.parametrize(
    ("limit", "longest"),
    [
        (lambda x, g, e: np.minimum(np.log(4 * e) - x, 0.5), 0.5),
        (lambda x, g, e: np.minimum(np.log(5 * e), 2 - 1.2 * g), 0.8),
        (lambda x, g, e: 1 - 1.5 * np.exp(-e), None),
        (lambda x, g, e: np.log(2 * e) - 1.5 * x, None),
    ],
    ids=["one end", "an end in each arm", "staggered entry", "heavy dropout"],
)
def test_a_mean_that_rows_outlast_is_restricted_and_labelled(limit, longest):
    frame = log_times(limit)
    design, fit = mean_fit("y ~ x + g", frame)
    end = design.y.max()
    assert end == longest or (longest is None and end < frame["y"].max())
    assert f"Restricted mean, of min(y, {end:.6g})" in describe_censoring(design)
    # Three standard errors of a slope are 0.03. The unrestricted slopes are 0.5.
    uncensored = np.linalg.lstsq(design.X, np.minimum(frame["time"], end))[0]
    np.testing.assert_allclose(fit, uncensored, atol=0.03)
    assert uncensored[1] < 0.45


@pytest.mark.parametrize("term", ["x", "np.floor(3 * x)", "C(np.floor(3 * x))"])
def test_a_date_of_entry_among_the_terms_gives_its_bands_their_own_baselines(term):
    """The study closes on one date, and rows drop out too."""
    frame = log_times(lambda x, g, e: np.log(np.minimum(3 * e, 2.5 - x)))
    design, fit = mean_fit(f"y ~ {term} + g", frame)
    assert f"since the follow-up ends by {term}" in describe_censoring(design)
    uncensored = np.linalg.lstsq(design.X, np.minimum(frame["time"], design.y.max()))[0]
    np.testing.assert_allclose(design.X @ (fit - uncensored), 0, atol=0.04)


def test_proportional_dropout_keeps_one_baseline():
    frames = (log_times(lambda x, g, e: np.log(4 * e) - x, 500, seed) for seed in range(60))
    designs = (with_baselines(read_design("y ~ x + g", x, {"censored": "lost"})) for x in frames)
    assert sum(bool(design.censored.ends_by) for design in designs) <= 3


def test_a_group_of_censored_by_needs_two_events():
    with pytest.raises(ValueError, match="The group '?0'? of `censored_by` has fewer than two"):
        jaxel.estimate("t ~ g", dropout(rows=240), censored="lost", censored_by=ROW)


def test_a_longest_time_that_is_censored_by_chance_changes_nothing():
    frames = [log_times(lambda x, g, e: np.log(4 * e), 500, seed) for seed in range(40)]
    frames = [frame for frame in frames if frame["lost"][frame["y"].argmax()]]
    assert len(frames) > 10
    assert sum(mean_fit("y ~ x + g", frame)[0].response != "y" for frame in frames) <= 1


@pytest.mark.parametrize(
    "limit", [lambda x, g, e: np.log(2 * e) - 1.5 * x, lambda x, g, e: np.where(g, 2 / 3, 9)]
)
def test_a_cap_that_few_rows_reach_is_refused_with_one_that_works(limit):
    frame = log_times(limit)
    with pytest.raises(ValueError, match="Too few rows are followed") as refusal:
        mean_fit("np.minimum(y, 1.5) ~ x + g", frame)
    capped = re.search(r"np.minimum\(time, .*?\)", str(refusal.value))[0].replace("time", "y")
    assert mean_fit(f"{capped} ~ x + g", frame)[0].response == capped


def test_an_event_whose_weight_would_decide_the_fit_is_refused():
    frame = log_times(lambda x, g, e: np.log(8 * e) - x)
    frame["x"][7], frame["y"][7], frame["lost"][7] = 3, 1.5, False
    with pytest.raises(ValueError, match="row at position 7 a chance of"):
        mean_fit("y ~ x", frame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": "lost", "censoring": "km"}, "`censoring` is 'km': pass \"cox\""),
        ({"censoring": ROW > 9}, "is an array.* go in `censored`"),
        ({"censoring": "independent"}, "pass `censored` too"),
    ],
)
def test_a_bad_model_of_the_censoring_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxel.estimate("t ~ g", dropout(rows=240), **options)


@pytest.mark.slow
def test_each_groups_own_curve_gives_the_fits_of_the_groups_apart():
    frame = dropout()
    (first,), (second,) = (table("t ~ 1", part) for _, part in frame.groupby("g"))
    expected = [first, [second[0] - first[0], np.hypot(first[1], second[1])]]
    np.testing.assert_allclose(table("t ~ g", frame, censored_by="g"), expected, 1e-6)


def test_groups_may_be_given_as_a_column_as_several_or_as_labels():
    frame = dropout(rows=240).assign(site=ROW % 3).sample(frac=1, random_state=0)
    labels = (frame.g * 3 + frame.site).to_numpy()
    with warnings.catch_warnings(action="ignore"):
        found = [table("t ~ g", frame, censored_by=by) for by in (["g", "site"], labels)]
    np.testing.assert_allclose(*found, 1e-6)
    with pytest.raises(ValueError, match="pass `censored` too"):
        jaxel.estimate("t ~ g", frame, censored_by="g")


@pytest.mark.parametrize(
    ("response", "expected"),
    [("I(t > 10)", 0.7981), ("I(t <= 10)", 0.2019), ("I(2 * (t > 10))", 1.5962)],
)
def test_a_response_with_flat_stretches_is_weighted_by_the_time_itself(response, expected):
    frame = {"t": ROW % 20 + 1, "lost": (ROW % 3 > 0) & (ROW % 20 < 10)}
    assert table(f"{response} ~ 1", frame)[0, 0] == pytest.approx(expected, abs=1e-4)


def test_a_response_that_is_only_true_or_false_is_refused():
    with pytest.raises(ValueError, match="`censored` needs times"):
        table("t ~ 1", {"t": ROW % 2, "lost": ROW % 3 == 0})


@pytest.mark.parametrize("unit", [1, 1e-9, 365.25])
def test_times_that_are_tied_but_for_rounding_are_tied(unit):
    k = ROW % 6 + 1
    lost = (ROW // 6 % 2 == 0) & (k < 6)
    frame = {"t": np.where(lost, k / 10 * unit, k * (0.1 * unit)), "lost": lost}
    assert table("t ~ 1", frame)[0, 0] / unit == pytest.approx(0.4516, abs=5e-5)


@pytest.mark.slow
def test_lines_are_kept_in_order_at_censored_rows_too():
    rng = np.random.default_rng(0)
    x, lost = np.r_[rng.uniform(0, 1, 300), np.full(100, 4.0)], np.arange(400) >= 300
    frame = {"x": x, "y": np.where(lost, -6, (1.5 - x) * rng.normal(size=400)), "lost": lost}
    with warnings.catch_warnings(action="ignore"):
        result = jaxel.quantreg("y ~ x", frame, [0.25, 0.75], censored="lost", noncrossing=True)
    assert result.crossing() == 0
