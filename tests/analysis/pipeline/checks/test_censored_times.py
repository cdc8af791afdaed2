"""Censoring that differs between groups, and responses that hide the order of the times."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxel

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
ROW = np.arange(240)


def dropout(seed=0, rows=2000, is_equal=False):
    rng, g = np.random.default_rng(seed), np.arange(rows) % 2
    times, ends = rng.uniform(0, 2, rows), np.where(g | is_equal, rng.uniform(0, 2.5, rows), 9)
    return pd.DataFrame({"g": g, "t": np.minimum(times, ends), "lost": ends < times})


def table(*arguments, **options):
    return jaxel.estimate(*arguments, censored="lost", **options).summary().iloc[:, :2].to_numpy()


def test_censoring_that_depends_on_a_term_is_named_with_its_cure():
    with pytest.warns(jaxel.JaxelWarning, match="Censoring depends on 'g'.*censored_by=\"g\""):
        assert table("t ~ g", dropout())[1, 0] == pytest.approx(-0.265, abs=1e-3)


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


@pytest.mark.slow
def test_equal_censoring_is_seldom_said_to_depend_on_a_term():
    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(60):
            table("t ~ g", dropout(seed, 240, True))
    assert sum("Censoring depends" in str(each.message) for each in caught) <= 3  # 1% of 60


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
    x, lost = np.r_[rng.uniform(0, 1, 300), rng.uniform(2, 6, 100)], np.arange(400) >= 300
    frame = {"x": x, "y": np.where(lost, -3, (1.5 - x) * rng.normal(size=400)), "lost": lost}
    with warnings.catch_warnings(action="ignore"):
        result = jaxel.quantreg("y ~ x", frame, [0.25, 0.75], censored="lost", noncrossing=True)
    assert result.crossing() == 0
