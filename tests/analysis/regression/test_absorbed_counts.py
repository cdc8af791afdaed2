from contextlib import nullcontext

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from answers.designs import stratified_variance
from answers.few_units import cr2
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT, grid_expectation, z_score

import jaxel
from jaxel.analysis.moments._compare import with_all_equations
from jaxel.analysis.regression._model import regression_model
from jaxel.formulas._read import read_design
from jaxel.runtime._devices import analysis_scope

pytestmark = pytest.mark.filterwarnings("error")
FORMULA, BOTH = "y ~ x + offset(o)", ["unit", "year"]


@pytest.fixture(scope="module")
def panel():
    """30 units in 4 of 6 years. Two units and the last year have only zeros."""
    rng = np.random.default_rng(0)
    unit, year = np.arange(30).repeat(4), rng.random((30, 6)).argsort(axis=1)[:, :4].ravel()
    effects = (rng.normal(size=30)[unit] + rng.normal(size=6)[year]) / 2
    x, o = effects + rng.normal(size=120), rng.normal(size=120) / 2
    y = rng.poisson(np.exp(2 + x / 3 + effects + o) * rng.gamma(2, 1 / 2, 120))
    columns = {"y": y * (unit > 1) * (year < 5), "x": x, "o": o, "unit": unit, "year": year}
    weights = {"n": rng.integers(0, 4, 120), "w": rng.uniform(1, 3, 120)}
    return pd.DataFrame(columns | weights | {"arm": unit % 2, "other": rng.integers(25, size=120)})


@pytest.fixture(scope="module")
def fitted(panel):
    return jaxel.estimate(FORMULA, panel, link="log", absorb=BOTH)


def with_dummies(frame, factors, weights=1.0):
    """On the levels that are not all zeros: the rows, the design, and statsmodels' fit."""
    rows = frame.assign(weight=weights).query("weight > 0")
    rows = rows[np.all([rows.groupby(name).y.transform("sum") > 0 for name in factors], axis=0)]
    dummies = [pd.get_dummies(rows[name], drop_first=True) for name in factors]
    X = np.column_stack([rows.x, np.ones(len(rows)), *dummies])
    glm = sm.GLM(rows.y, X, sm.families.Poisson(), offset=rows.o, var_weights=rows.weight)
    return rows, X, glm.fit(tol=1e-13)


def design_of(formula, frame, absorb=BOTH, link="log", **sampling):
    return read_design(formula, frame, sampling, absorb, link=link)


def test_the_seizures_have_fepois_estimate_and_error(real_data):
    options = {"link": "log", "absorb": "subject", "small_sample": False}
    result = jaxel.estimate("y ~ V4", real_data("epil"), **options)
    assert result.summary().iloc[0, :2].tolist() == pytest.approx([-0.15977, 0.06514], abs=5e-6)
    assert "1 level of subject with only zeros (4 rows)" in str(result)
    assert "offset" not in str(result)


@pytest.mark.parametrize(
    "sampling",
    [
        {"counts": "n", "survey_weights": "w"},
        {"clusters": "other"},
        {"strata": "arm", "survey_weights": "w"},
    ],
)
def test_the_root_and_the_sandwich_are_those_of_dummies(panel, sampling):
    options = {"link": "log", "absorb": BOTH, "small_sample": False}
    with pytest.warns(match="cut across") if "clusters" in sampling else nullcontext():
        ours = jaxel.estimate(FORMULA, panel, **options, **sampling)
    weights = panel[[name for name in "nw" if name in sampling.values()]].prod(axis=1)
    rows, X, theirs = with_dummies(panel, BOTH, weights)
    slope = np.linalg.inv((X.T * (rows.weight * theirs.mu).to_numpy()) @ X)[0]
    influence = (rows.weight * (rows.y - theirs.mu) * (X @ slope)).reindex(panel.index).fillna(0)
    variance = np.sum(influence.groupby(panel[sampling.get("clusters", "unit")]).sum() ** 2)
    if "strata" in sampling:  # the units of only zeros still count in their strata
        columns = influence, panel.arm, panel.unit
        variance = stratified_variance(*map(np.asarray, columns), np.full(120, np.inf))
    assert ours.theta[0] == pytest.approx(theirs.params.iloc[0], abs=1e-7)
    assert ours.covariance[0, 0] == pytest.approx(variance, rel=1e-5)


def test_one_factor_is_calibrated_as_its_dummies_are(panel):
    ours = jaxel.estimate(FORMULA, panel, link="log", absorb="unit")
    rows, X, theirs = with_dummies(panel, ["unit"])
    root = np.sqrt(np.asarray(theirs.mu))
    covariance, degrees = cr2(root[:, None] * X, rows.y.to_numpy() / root - root, rows.unit.values)
    assert ours.covariance[0, 0] == pytest.approx(covariance[0, 0], rel=1e-5)
    assert ours.small_sample.degrees["x"] == pytest.approx(degrees(np.eye(X.shape[1])[0]), rel=1e-5)


def test_the_posterior_of_one_factor_matches_quadrature(panel):
    options = {"prior": dist.Normal(0, 0.2), "small_sample": False}
    draws = jaxel.regression(FORMULA, panel, link="log", absorb="unit", **options).draws[..., 0]
    y, x, o = (panel[name].to_numpy().reshape(30, 4) for name in "yxo")
    grid = np.linspace(-0.6, 1.2, 900)
    rates = np.exp(grid[:, None, None] * x + o)
    residuals = y - y.sum(axis=1, keepdims=True) * rates / rates.sum(axis=2, keepdims=True)
    logdensity = log_ratios(np.sum(x * residuals, axis=2)[..., None]) - (grid / 0.2) ** 2 / 2
    for power in 1, 2:
        assert abs(z_score(draws**power, grid_expectation(logdensity, grid**power))) < LIMIT


def test_a_loaded_estimate_has_the_stated_equations_of_two_factors(panel, tmp_path):
    plain = jaxel.estimate(FORMULA, panel, link="log", absorb=BOTH, small_sample=False)
    plain.save(tmp_path / "file")
    loaded = jaxel.load(tmp_path / "file")
    rows, X, theirs = with_dummies(panel, BOTH)
    x = sm.WLS(rows.x, X[:, 1:], theirs.mu).fit().resid
    rates = theirs.mu * np.exp(x * (0.1 - theirs.params.iloc[0]))
    totals, sums = (values.groupby(rows.unit).transform("sum") for values in (rows.y, rates))
    units = (x * (rows.y - totals * rates / sums)).groupby(rows.unit).sum()
    exact = -2 * log_ratios(units.to_numpy()[:, None])
    assert loaded.test("x = 0.1").statistic == pytest.approx(exact, rel=1e-6)
    assert str(loaded) == str(plain)


def test_levels_of_only_zeros_are_counted_for_each_factor(panel, fitted):
    dropped = int(((panel.unit < 2) | (panel.year == 5)).sum())
    assert f"2 levels of unit and 1 level of year with only zeros ({dropped} rows)" in str(fitted)
    assert (fitted.rows, fitted.absorbed) == (120 - dropped, {"unit": 28, "year": 5})


def test_zeros_that_the_effects_alone_fit_leave_the_estimate_unchanged(panel):
    """A new unit's counts all fall in a new year, in which an old unit has a zero."""
    added = {"unit": [30, 30, 5], "year": [6, 6, 6], "y": [2, 2, 0], "x": [1.0, 1.0, 3.0], "o": 0.0}
    before, after = (
        design_of(FORMULA, frame).poisson_fit.coefficients
        for frame in (panel, pd.concat([panel, pd.DataFrame(added)], ignore_index=True))
    )
    np.testing.assert_allclose(after, before, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + I(y == 0)", {}, r"year, I\(y == 0\) separates rows in which y is always zero"),
        ("y ~ x + o + I(x + unit + (y == 0))", {}, r"combination of 'x', 'I\(x.*' separates"),
        ("y ~ x + I(unit + year)", {}, "it is a sum of their effects"),
        ("y ~ x + I(x * (unit < 2))", {}, "does not vary within unit.*after dropping 2 levels"),
        ("y ~ x + I(x + unit)", {}, "combination of the effects of unit and year and 'x'"),
        ("I(y - 1) ~ x", {}, "must not be negative"),
        ("I(0 * y) ~ x", {}, "zero in every row"),
        ("I(unit + 1) ~ x", {}, r"fit I\(unit \+ 1\) exactly"),
        ("y ~ x + offset(1e4 * w)", {}, "offset is on the log scale"),
        ("y ~ [x ~ o]", {}, "Instruments do not combine"),
        ("I(y > 3) ~ arm", {"link": "logit"}, r"Put \(1 \| unit\) in the formula.*C\(year\)"),
    ],
)
def test_what_has_no_finite_fit_is_refused_by_its_cause(panel, formula, options, message):
    with pytest.raises(ValueError, match=message):
        jaxel.estimate(formula, panel, **{"link": "log", "absorb": BOTH} | options)


def test_only_rate_ratios_that_all_rows_share_are_reported(panel, fitted):
    ratio = fitted.effects("x", [2000, 2002], ratio=True).iloc[0]
    assert ratio["estimate"] == pytest.approx(np.exp(2 * fitted.theta[0]))
    assert ratio["se"] == pytest.approx(2 * ratio["estimate"] * fitted.covariance[0, 0] ** 0.5)
    with pytest.raises(ValueError, match="only ratios are known"):
        fitted.effects()
    with pytest.raises(ValueError, match=r"no fitted values.*\(1 \| unit\)"):
        fitted.predict()

    by_arm = jaxel.estimate("y ~ x:C(arm)", panel, link="log", absorb=BOTH)
    with pytest.raises(ValueError, match="differs between rows.*by="):
        by_arm.effects("x", [0, 1], ratio=True)
    ratios = by_arm.effects("x", [0, 1], ratio=True, by="arm")["estimate"]
    np.testing.assert_allclose(ratios, np.exp(by_arm.theta))


def test_models_with_other_terms_cannot_share_their_equations(panel):
    with analysis_scope():
        models = {x: regression_model(design_of(x, panel), "log") for x in ("y ~ x", "y ~ x + o")}
    with pytest.raises(ValueError, match="depend on its own fitted counts"):
        with_all_equations(models)
