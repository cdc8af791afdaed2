
import numpy as np
import pandas as pd
import pytest
from answers.monte_carlo import LIMIT
from answers.posteriors import features, midpoints, plane_posterior, worst_z

import jaxel
from jaxel.inference.search import _maximum as _maximum

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
Z, U, V = np.random.default_rng(0).normal(size=(3, 40))
FRAME = pd.DataFrame({"x": Z, "y": np.floor(np.exp(1 + Z / 2 + U / 2)), "group": ["a", "b"] * 20})


def test_poisson_regression_matches_quadrature_and_predicts_after_loading(tmp_path):
    result, y = jaxel.regression("y ~ x", FRAME, link="log"), FRAME["y"].to_numpy()
    exact = plane_posterior(
        lambda a, b: [y - np.exp(a + b * Z), (y - np.exp(a + b * Z)) * Z],
        lambda a, b: 0,
        midpoints(0, 2, 120),
        midpoints(-0.5, 2, 120),
    )
    assert worst_z(features(*np.moveaxis(result.draws, -1, 0)), exact) < LIMIT
    result.save(tmp_path / "file")
    predicted = jaxel.load(tmp_path / "file").predict({"x": [1.0]})
    assert predicted.loc[0, "mean"] == pytest.approx(np.exp(result.draws.sum(axis=-1)).mean())


def test_the_return_to_schooling_stands_beside_two_stage_least_squares(real_data):
    with pytest.warns(jaxel.JaxelWarning, match="Dropped 325") as caught:
        result = jaxel.iv(
            "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]", real_data("mroz")
        )
    educ = result.summary().loc["educ"]
    assert len(caught) == 1 and result.converged and result.df == 1
    assert educ["two_stage"] == pytest.approx(0.0614, abs=5e-5)
    assert (
        educ["lower"] < 0.0614 < educ["upper"] and abs(educ["estimate"] - 0.0614) < 0.1 * educ["sd"]
    )


def test_weak_instruments_warn_and_a_flat_prior_is_refused():
    x = U + V
    with pytest.warns(jaxel.JaxelWarning, match="prior alone holds the tails"):
        jaxel.iv("y ~ [x ~ z]", {"y": x + U, "x": x, "z": Z}, draws=4000)
    with pytest.raises(ValueError, match="flat prior the posterior is improper"):
        jaxel.fit(jaxel.equations.instrumental(), (x, x + U, Z), None, 0.0)


def test_a_support_that_reaches_very_far_is_not_taken_for_a_level_likelihood():
    x, y = np.append(Z, 1e-9), np.append(Z + U, 1.0)
    assert np.isfinite(jaxel.log_ratio((y - 1e6 * x) * x))
    assert jaxel.fit(jaxel.equations.linear(), (x, y), None, 0.0).converged


@pytest.mark.parametrize(
    ("formula", "changes", "options", "message"),
    [
        ("y ~ [x ~ group]", {}, {}, "jaxel.iv"),
        ("y ~ x", {}, {"link": "logit"}, "between 0 and 1"),
        ("y ~ x", {"y": Z > 0}, {"link": "logit"}, "separate"),
        ("y ~ x", {"y": 2 * Z + 1}, {}, "exact linear function of Intercept, x"),
        ("y ~ group", {"group": ["a"] + ["b"] * 39}, {}, "Level 'a' of group occurs in only one"),
        ("y ~ group", {"y": [0, 1, 0, 2] * 10}, {"link": "log"}, "Level 'a' of group has y = 0"),
        ("y ~ x", {}, {"clusters": "group"}, "at least 3 clusters"),
    ],
)
def test_bad_input_is_refused_with_its_cause(formula, changes, options, message):
    with pytest.raises(ValueError, match=message):
        jaxel.regression(formula, FRAME.assign(**changes), **options)
