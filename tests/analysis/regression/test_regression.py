import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from answers.monte_carlo import LIMIT, z_score
from answers.posteriors import features, midpoints, plane_posterior, worst_z

import jaxel
from jaxel.analysis.pipeline._run import prepared
from jaxel.analysis.regression._model import regression_model
from jaxel.formulas._read import read_design

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
Z, U, V = np.random.default_rng(0).normal(size=(3, 40))
FRAME = pd.DataFrame({"x": Z, "y": np.floor(np.exp(1 + Z / 2 + U / 2)), "group": ["a", "b"] * 20})


def test_poisson_regression_matches_quadrature_and_predicts_after_loading(tmp_path):
    result = jaxel.regression("y ~ x", FRAME, link="log", small_sample=False)
    y = FRAME["y"].to_numpy()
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
            "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]",
            real_data("mroz"),
            small_sample=False,
        )
    educ = result.summary().loc["educ"]
    assert len(caught) == 1 and result.converged and result.df == 1
    assert educ["two_stage"] == pytest.approx(0.0614, abs=5e-5)
    assert abs(educ["estimate"] - 0.0614) < 0.1 * educ["sd"]
    assert_percentiles(result.draws[..., -1], [-0.016, 0.057, 0.121], rounding=5e-4)
    assert result.profile.iloc[0, 1:].tolist() == pytest.approx([-0.012, 0.122], abs=5e-4)

    mroz = real_data("mroz").dropna()
    first = smf.ols("educ ~ exper + expersq + motheduc + fatheduc", mroz).fit(cov_type="HC0")
    assert result.first_stage.loc["educ", "F"] == pytest.approx(
        first.f_test("motheduc = 0, fatheduc = 0").fvalue
    )
    fitted = np.c_[np.ones(428), mroz[["exper", "expersq"]], first.fittedvalues]
    rows = np.linalg.pinv(fitted) * (mroz["lwage"].to_numpy() - result.X @ result.two_stage)
    np.testing.assert_allclose(result.two_stage_se, np.linalg.norm(rows, axis=1))


def assert_percentiles(draws, points, rounding):
    """The draws' 2.5, 50 and 97.5% points lie within `rounding` of `points`."""
    for point, share in zip(points, (0.025, 0.5, 0.975), strict=True):
        assert z_score(draws < point + rounding, share) > -LIMIT
        assert z_score(draws < point - rounding, share) < LIMIT


def test_no_recoding_of_the_controls_changes_the_answer():
    rng = np.random.default_rng(0)
    year, (z, u, v) = rng.integers(1990, 2021, 400) * 1.0, rng.normal(size=(3, 400))
    z += 0.01 * (year - 2005) ** 2
    frame = {"z": z, "x": z + u, "y": z + u + 0.03 * (year - 2005) ** 2 + u + v}
    for origin in (0, 2005):
        result = jaxel.iv("y ~ year + I(year**2) + [x ~ z]", frame | {"year": year - origin})
        x = result.draws[..., result.terms.index("x")]
        assert result.converged
        assert_percentiles(x, [1.01, 1.12, 1.23], rounding=5e-3)


@pytest.mark.slow
def test_collinear_terms_need_a_proper_prior_which_then_tells_them_apart():
    frame = FRAME.assign(twice=2 * Z, y=1 + Z + U)
    with pytest.raises(ValueError, match="'twice' is a linear combination of 'x'"):
        jaxel.regression("y ~ x + twice", frame, prior={"Intercept": dist.Normal(0, 5)})
    with pytest.warns(jaxel.JaxelWarning, match="prior"):
        result = jaxel.regression("y ~ x + twice", frame, prior={"twice": dist.Normal(3, 0.5)})
    twice = result.draws[..., 2]
    assert result.converged and result.df == 0
    assert abs(z_score(twice, 3)) < LIMIT and abs(z_score((twice - 3) ** 2, 0.25)) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "family"),
    [("log", sm.families.Poisson()), ("probit", sm.families.Binomial(sm.families.links.Probit()))],
)
def test_an_offset_and_the_link_give_the_glms_estimate(link, family):
    frame = FRAME.assign(t=V / 2, y=FRAME["y"] if link == "log" else 1.0 * (Z + 2 * U > 0))
    model = regression_model(read_design("y ~ x + offset(t)", frame, {}), link=link, prior="weak")
    top = prepared(model, 0)[0].maximum.top
    exact = smf.glm("y ~ x", frame, family=family, offset=frame["t"]).fit(tol=1e-12).params
    np.testing.assert_allclose(model.coordinates.unflatten(top), exact, atol=1e-5)


def test_weak_instruments_warn_and_a_flat_prior_is_refused():
    x = U + V
    with pytest.warns(jaxel.JaxelWarning, match="prior alone holds the tails"):
        jaxel.iv("y ~ [x ~ z]", {"y": x + U, "x": x, "z": Z}, draws=4000)
    with pytest.raises(ValueError, match="flat prior the posterior is improper"):
        jaxel.fit(jaxel.equations.instrumental(), (x, x + U, Z), None, 0.0)


@pytest.mark.slow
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
        ("y ~ x", {"y": U > 0, "c": V > 1}, {"link": "logit", "censored": "c"}, "censored"),
        ("y ~ x", {}, {"clusters": "group", "small_sample": False}, "at least 3 clusters"),
    ],
)
def test_bad_input_is_refused_with_its_cause(formula, changes, options, message):
    with pytest.raises(ValueError, match=message):
        jaxel.regression(formula, FRAME.assign(**changes), **options)
