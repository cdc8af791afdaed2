"""Rows of weight zero keep their place in the design, whatever else they hold."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxel

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning", "ignore:.*degrees of freedom")
ROW = np.arange(240)
DESIGN = {"strata": "h", "clusters": "c", "survey_weights": "w"}
PLAIN = DESIGN | {"small_sample": False}
SURVEY = pd.DataFrame({"h": ROW // 12, "c": ROW // 4 % 3, "y": ROW // 12 + np.sin(ROW), "w": 1.0})
INSIDE = (SURVEY.c < 2) | (SURVEY.h % 2 == 1)
DOMAIN = SURVEY.assign(w=1.0 * INSIDE, x=np.cos(ROW))


def table(result):
    return result.summary().iloc[:, :2].to_numpy()


@pytest.mark.parametrize("outside", [np.nan, np.inf, -999.0])
def test_a_domains_error_owes_nothing_to_the_rows_outside(outside):
    found = jaxel.estimate("y ~ 1", DOMAIN.assign(y=DOMAIN.y.where(INSIDE, outside)), **PLAIN)
    assert table(found)[0, 1] == pytest.approx(0.3700, abs=5e-5)


@pytest.mark.parametrize("seed", range(4))
def test_any_domain_gives_one_fit_whatever_lies_outside_it_and_in_any_order(seed):
    rng = np.random.default_rng(seed)
    frame = DOMAIN.assign(w=rng.uniform(1, 3, 240) * (rng.random(60) < 0.7).repeat(4))
    frame = frame.assign(g=rng.choice(["a", "b"], 240), x=np.exp(frame.x))
    spoilt = frame.copy()
    for name, junk in {"y": [np.nan, 1e9], "x": [np.nan, -1.0, 0.0], "g": [None, "other"]}.items():
        spoilt[name] = frame[name].where(
            frame.w > 0, pd.Series(junk).sample(240, replace=True, random_state=seed).to_numpy()
        )
    formula = "y ~ np.log(x) + g"
    found = jaxel.estimate(formula, spoilt.sample(frac=1, random_state=seed), **DESIGN)
    np.testing.assert_allclose(table(found), table(jaxel.estimate(formula, frame, **DESIGN)), 1e-6)


def test_incomplete_rows_of_a_stratified_sample_still_count_in_their_strata():
    with pytest.warns(jaxel.JaxelWarning, match="Dropped 40 .* still count in their strata"):
        found = jaxel.estimate("y ~ 1", SURVEY.assign(y=SURVEY.y.where(INSIDE)), **PLAIN)
    assert table(found)[0, 1] == pytest.approx(0.3700, abs=5e-5)


def test_moments_and_the_pure_likelihood_keep_the_domain_too():
    mean, holed = jaxel.equations.mean("y"), DOMAIN.assign(y=DOMAIN.y.where(INSIDE))
    expected = jaxel.test(mean, DOMAIN, 9.0, **DESIGN).statistic
    assert jaxel.test(mean, holed, 9.0, **DESIGN).statistic == pytest.approx(expected)
    options = {option: holed[name].to_numpy() for option, name in DESIGN.items()}
    pure = jaxel.log_likelihood(mean, {"y": holed.y.to_numpy()}, **options)
    value, slope = jax.value_and_grad(pure)(9.0)
    assert -2 * value == pytest.approx(expected) and slope > 0


@pytest.mark.slow
def test_posteriors_keep_the_domain_and_show_only_its_rows():
    holed = DOMAIN.assign(y=DOMAIN.y.where(INSIDE), x=DOMAIN.x.where(INSIDE))
    found, expected = (jaxel.regression("y ~ 1", frame, **DESIGN) for frame in (holed, DOMAIN))
    np.testing.assert_allclose(found.draws, expected.draws, 1e-6)
    assert found.rows == INSIDE.sum()
    tests = [
        jaxel.quantreg("y ~ x", frame, [0.3, 0.7], **DESIGN).equal_slopes().statistic
        for frame in (holed, DOMAIN)
    ]
    assert tests[0] == pytest.approx(tests[1], rel=1e-3)


def test_a_level_that_lies_wholly_outside_is_left_out_of_the_fit():
    level = np.array(list("abc"))[ROW % 3]
    frame = SURVEY.assign(f=level, b=1.0 * (level == "b"), w=1.0 * (level != "c"))
    found, expected = (jaxel.estimate(f"y ~ {term}", frame, **DESIGN) for term in "fb")
    np.testing.assert_allclose(table(found), table(expected), 1e-6)


def test_a_population_may_be_infinite_in_some_strata():
    frame = SURVEY.assign(N=np.where(SURVEY.h < 10, 6, np.inf))
    found = jaxel.estimate("y ~ 1", frame, population="N", **DESIGN)
    assert table(found)[0, 1] == pytest.approx(0.0461, abs=5e-5)
