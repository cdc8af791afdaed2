"""An average effect allows for the sample of covariates, as a stacked sandwich does."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from answers.designs import cox_influence, cox_masses, stratified_variance
from answers.sandwich import stacked_sandwich
from scipy.special import expit
from scipy.stats import norm

import jaxel
from jaxel.analysis.pipeline._run import fitted_rows, model_fields
from jaxel.analysis.quantiles._model import quantile_models
from jaxel.analysis.quantiles._result import QuantileRegression
from jaxel.analysis.quantiles.pooled._result import PooledQuantiles
from jaxel.analysis.regression._model import regression_model
from jaxel.analysis.regression._result import PooledRegression, Regression
from jaxel.formulas._read import read_design
from jaxel.results.effects._formula_result import DeltaMethod

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning", "error::RuntimeWarning")

# The fitted parabola misses a cubic, which correlates the two errors of the average slope.
ROWS, RNG = 240, np.random.default_rng(0)
G = np.arange(ROWS) // 4
X = RNG.uniform(-1, 1, ROWS) + RNG.uniform(-1, 1, 60)[G]
FRAME = pd.DataFrame({"x": X, "g": G, "s": G % 3, "t": RNG.integers(2, size=ROWS)})
FRAME["y"] = 9 + X**2 + X**3 + 0.3 * RNG.normal(size=ROWS) + 0.3 * RNG.normal(size=60)[G]
FRAME["w"], FRAME["n"] = RNG.uniform(0.5, 3, ROWS), RNG.integers(0, 4, ROWS)
FRAME["share"] = expit(X**3 - X + 2 * FRAME.t * X + FRAME.t - 1)
CURVED, ONES = "y ~ x + I(x**2)", np.ones(ROWS)
POWERS = X[:, None] ** np.arange(3)


@dataclass(kw_only=True, eq=False)
class PointEstimate(DeltaMethod):
    theta: np.ndarray
    covariance: np.ndarray


def scatter(rows):
    return rows.T @ rows


def by_group(rows):
    return scatter(np.add.reduceat(rows, np.arange(0, ROWS, 4)))


def of_blocks(rows):
    means = np.array([rows[start : start + 6].mean(axis=0) for start in range(ROWS - 5)])
    return scatter(means - means.mean(axis=0)) * 6 * len(means) / ROWS * 6**2


def scores(beta):
    return POWERS * (FRAME.y.to_numpy() - POWERS @ beta)[:, None]


def slopes(beta):
    return (beta[1] + 2 * beta[2] * X)[:, None]


def estimate_of(formula, theta, covariance, frame=FRAME, link="identity", **options):
    fields = fitted_rows(read_design(formula, frame, options))
    size = fields.pop("rows") and fields["X"].shape[1]
    return PointEstimate(
        theta=theta[:size], covariance=covariance[:size, :size], link=link, **fields
    )


def normal_draws(centre, covariance):
    """Draws with exactly this mean and covariance."""
    noise = np.random.default_rng(0).normal(size=(4000, len(centre)))
    noise -= noise.mean(axis=0)
    noise = noise @ np.linalg.inv(np.linalg.cholesky(np.cov(noise.T))).T
    return (centre + noise @ np.linalg.cholesky(covariance).T).reshape(4, 1000, -1)


def posterior_of(formula, theta, covariance, link="identity", **options):
    design = read_design(formula, FRAME, options)
    size = len(design.columns)
    draws = normal_draws(theta[:size], covariance[:size, :size])
    fields = {"terms": list(design.columns), "estimate": theta[:size], "link": link}
    return Regression(draws=draws, **fields, **fitted_rows(design))


W, N, S = FRAME.w.to_numpy(), FRAME.n.to_numpy(), FRAME.s.to_numpy()
DESIGNS = {
    "rows": ({}, ONES, scatter),
    "clusters": ({"clusters": "g"}, ONES, by_group),
    "weights": ({"survey_weights": "w"}, W, lambda rows: scatter(rows * W[:, None])),
    "counts": ({"counts": "n"}, N, lambda rows: scatter(rows.repeat(N, axis=0))),
    "strata": (
        {"strata": "s", "clusters": "g", "survey_weights": "w", "population": 50},
        W,
        lambda rows: stratified_variance(rows * W[:, None], S, G, 50 * ONES),
    ),
    "blocks": ({"blocks": 6}, np.convolve(np.ones(ROWS - 5), np.ones(6)), of_blocks),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_gives_the_stacked_sandwich(name, tmp_path):
    options, weights, variance = DESIGNS[name]
    theta, covariance = stacked_sandwich(scores, slopes, np.zeros(3), weights, variance)
    expected = covariance[3, 3] ** 0.5
    point = estimate_of(CURVED, theta, covariance, **options)
    # Blocks weigh the first and last rows less in the equations, but not in the average.
    tolerance = 0.01 if name == "blocks" else 1e-5
    assert point.effects()["se"].item() == pytest.approx(expected, rel=tolerance)
    assert replace(point, collection=None).effects()["se"].item() < 0.8 * expected

    result = posterior_of(CURVED, theta, covariance, **options)
    found = result.effects()
    assert found["sd"].item() == pytest.approx(expected, rel=tolerance + 0.002)
    assert found["mean"].item() == pytest.approx(point.effects()["estimate"].item())
    result.save(tmp_path / "file")
    pd.testing.assert_frame_equal(jaxel.load(tmp_path / "file").effects(), found, check_exact=True)


def test_wider_coefficients_keep_the_samples_error_and_its_correlation():
    theta, covariance = stacked_sandwich(scores, slopes, np.zeros(3), ONES, scatter)
    gradient = np.array([0, 1, 2 * X.mean()])
    own, added = gradient @ covariance[:3, :3] @ gradient, slopes(theta).var() / ROWS
    shared = covariance[3, 3] - own - added
    assert abs(shared) > 0.1 * covariance[3, 3]  # far more than the tolerance below
    expected = (4 * own + 2 * shared + added) ** 0.5
    for made, key in (estimate_of, "se"), (posterior_of, "sd"):
        found = made(CURVED, theta, 4 * covariance).effects()
        assert found[key].item() == pytest.approx(expected, rel=0.002)


def test_rows_outside_a_domain_count_in_their_strata():
    inside = np.arange(ROWS) % 5 > 0
    weights, frame = W * inside, FRAME.assign(w=W * inside, x=np.where(inside, X, np.nan))
    theta, covariance = stacked_sandwich(
        scores,
        slopes,
        np.zeros(3),
        weights,
        lambda rows: stratified_variance(rows * weights[:, None], S, G, 50 * ONES),
    )
    point = estimate_of(CURVED, theta, covariance, frame, **DESIGNS["strata"][0])
    assert len(point.X) == inside.sum()
    assert point.effects()["se"].item() == pytest.approx(covariance[3, 3] ** 0.5, rel=1e-5)


def test_censoring_hides_a_rows_response_but_not_its_effect():
    times = FRAME.y.to_numpy()
    censored = (np.random.default_rng(1).random(ROWS) < 0.2) & (times < np.quantile(times, 0.9))
    model = times, censored, ONES, POWERS[:, 1:], ONES
    masses = cox_masses(*model)
    bread = np.linalg.inv(POWERS.T * masses @ POWERS)
    beta = bread @ (masses * times @ POWERS)
    influence = cox_influence(scores(beta), *model) @ bread
    total = influence @ [0, 1, 2 * X.mean()] + (slopes(beta) - slopes(beta).mean())[:, 0] / ROWS
    point = estimate_of(CURVED, beta, scatter(influence), censored=censored)
    assert point.effects()["se"].item() == pytest.approx(np.linalg.norm(total), rel=1e-5)


def test_surplus_instruments_give_the_stacked_sandwich():
    rng = np.random.default_rng(1)
    a, b = X + rng.normal(size=(2, ROWS)) / 3
    Z, y = np.column_stack([ONES, a, a**2, b, b**2]), FRAME.y.to_numpy()
    theta, covariance = stacked_sandwich(
        lambda beta: Z * (y - POWERS @ beta)[:, None],
        slopes,
        np.zeros(3),
        ONES,
        lambda rows: scatter(rows - rows.mean(axis=0)),
    )
    formula = "y ~ [x + I(x**2) ~ a + I(a**2) + b + I(b**2)]"
    point = estimate_of(formula, theta, covariance, FRAME.assign(a=a, b=b))
    assert point.effects()["se"].item() == pytest.approx(covariance[3, 3] ** 0.5, rel=1e-5)


def test_absorbed_effects_give_the_error_of_their_dummies():
    within = POWERS[:, 1:] - pd.DataFrame(POWERS[:, 1:]).groupby(G).transform("mean").to_numpy()
    y = (FRAME.y - FRAME.groupby("g").y.transform("mean")).to_numpy()
    theta, covariance = stacked_sandwich(
        lambda beta: within * (y - within @ beta)[:, None],
        lambda beta: slopes([0, *beta]),
        np.zeros(2),
        ONES,
        by_group,
    )
    fields = fitted_rows(read_design(CURVED, FRAME, {}, "g"))
    del fields["rows"]
    point = PointEstimate(theta=theta[:2], covariance=covariance[:2, :2], **fields)
    assert point.effects()["se"].item() == pytest.approx(covariance[2, 2] ** 0.5, rel=1e-5)


def test_a_subgroup_and_the_fitted_frame_are_samples_but_other_rows_are_fixed():
    theta, covariance = stacked_sandwich(scores, slopes, np.zeros(3), ONES, by_group)
    point, beta = estimate_of(CURVED, theta, covariance, clusters="g"), theta[:3]
    found = point.effects("x", by="t", frame=FRAME)
    for value, inside in enumerate([FRAME.t.to_numpy() == 0, FRAME.t.to_numpy() == 1]):
        gradient = np.array([0, 1, 2 * X[inside].mean()])
        influence = scores(beta) @ np.linalg.solve(scatter(POWERS), gradient)
        influence += inside * (slopes(beta)[:, 0] - gradient @ beta) / inside.sum()
        assert found["se"].iloc[value] == pytest.approx(by_group(influence) ** 0.5, rel=1e-5)
    fixed = replace(point, collection=None)
    for rows in FRAME[:100], FRAME.assign(x=X + 1):
        pd.testing.assert_frame_equal(point.effects(frame=rows), fixed.effects(frame=rows))


def test_effects_that_all_rows_share_are_as_they_were():
    formula, theta = "y ~ scale(w) + C(s) + t + x + I(x**2)", np.arange(1.0, 8)
    for made in estimate_of, posterior_of:
        result = made(formula, theta, np.eye(7) / 100, clusters="g")
        fixed = replace(result, collection=None)
        found, before = result.effects(), fixed.effects()
        pd.testing.assert_frame_equal(found.drop("x"), before.drop("x"), rtol=1e-14, atol=0)
        assert found.loc["x", "upper"] > before.loc["x", "upper"] + 0.1
        assert result.effects("x", [0, 1]).equals(fixed.effects("x", [0, 1]))


@pytest.mark.parametrize("link", ["identity", "logit", "probit", "log"])
def test_differences_and_ratios_under_each_link(link):
    mean = {"identity": lambda x: x, "logit": expit, "probit": norm.cdf, "log": np.exp}[link]
    y, t = FRAME.share.to_numpy(), FRAME.t.to_numpy()

    def design(t):
        return np.column_stack([ONES, t * ONES, X, t * X])

    def link_scores(beta):
        fitted = mean(predictor := design(t) @ beta)
        factor = norm.pdf(predictor) / (fitted * (1 - fitted)) if link == "probit" else 1
        return design(t) * (factor * (y - fitted))[:, None]

    def risks(beta):
        return np.column_stack([mean(design(value) @ beta) for value in (0, 1)])

    theta, covariance = stacked_sandwich(link_scores, risks, np.zeros(4), ONES, scatter)
    point = estimate_of("share ~ t * x", theta, covariance, link=link)
    contrast, of_means = np.array([-1, 1]), covariance[4:, 4:]
    expected = (contrast @ of_means @ contrast) ** 0.5
    assert point.effects("t", [0, 1])["se"].item() == pytest.approx(expected, rel=1e-5)

    ratio, gradient = theta[5] / theta[4], contrast / theta[4:]
    of_log = (gradient @ of_means @ gradient) ** 0.5
    ends = ratio * np.exp(norm.ppf([0.025, 0.975]) * of_log)
    found = point.effects("t", [0, 1], ratio=True)
    np.testing.assert_allclose(found.loc["t: 1 / 0"], [ratio, ratio * of_log, *ends], rtol=1e-5)
    found = posterior_of("share ~ t * x", theta, covariance, link).effects("t", [0, 1], ratio=True)
    # Among 4,000 draws an interval's width has an error of 1.5%. Its place differs from the delta
    # method's by terms of second order.
    width = np.log(found["upper"] / found["lower"]).item()
    assert width == pytest.approx(np.log(ends[1] / ends[0]), rel=0.045)


def test_each_quantile_level_has_the_sandwich_of_its_own_equations():
    y, taus, width = FRAME.y.to_numpy(), np.array([0.7, 0.4]), 0.2
    start = np.linalg.lstsq(POWERS, y)[0]
    answers = [
        stacked_sandwich(
            lambda b, tau=tau: POWERS * (tau - expit((POWERS @ b - y) / width))[:, None],
            slopes,
            start,
            ONES,
            by_group,
        )
        for tau in taus
    ]
    draws = np.stack([normal_draws(x[:3], cov[:3, :3]) for x, cov in answers], axis=2)
    design = read_design(CURVED, FRAME, {"clusters": "g"})
    fields = {"terms": list(design.columns), "estimate": draws[0, 0], "bandwidth": width}
    result = QuantileRegression(draws=draws, taus=taus, **fields, **fitted_rows(design))
    # The two estimate the errors' density by different kernels, which moves the correlation.
    expected = [covariance[3, 3] ** 0.5 for _, covariance in answers]
    np.testing.assert_allclose(result.effects()["sd"], expected, rtol=0.03)


def test_a_pooled_regression_has_its_groups_for_units():
    model = regression_model(read_design(f"{CURVED} + (1 + x || g)", FRAME, {}))
    fit, y = model.reported(model.classical.point), FRAME.y.to_numpy()
    V = (G[:, None] == G) * (fit[3] ** 2 + fit[4] ** 2 * np.outer(X, X))
    Z = np.linalg.solve(V + fit[5] ** 2 * np.eye(ROWS), POWERS)
    theta, covariance = stacked_sandwich(
        lambda beta: Z * (y - POWERS @ beta)[:, None], slopes, np.zeros(3), ONES, by_group
    )
    draws = normal_draws(theta[:3], covariance[:3, :3])
    draws = np.concatenate([draws, np.tile(fit[3:], (4, 1000, 1))], axis=2)
    result = PooledRegression(draws=draws, estimate=fit, **model_fields(model))
    assert result.effects()["sd"].item() == pytest.approx(covariance[3, 3] ** 0.5, rel=0.002)


def test_pooled_quantiles_add_the_scatter_of_their_groups_effects():
    rng, g = np.random.default_rng(0), np.arange(30).repeat(40)
    x, t = rng.normal(size=30)[g] + rng.normal(size=len(g)), rng.integers(2, size=len(g))
    y = t * (1 + 2 * x) + rng.normal(size=30)[g] + rng.normal(size=len(g))
    design = read_design("y ~ t * x + (1 | g)", {"y": y, "x": x, "t": t, "g": g}, {})
    (model,) = quantile_models(design, np.array([0.5])).models
    fit = model.reported(model.classical.point)
    draws = normal_draws(fit, np.eye(5) * 1e-8)[:, :, None]
    result = PooledQuantiles(draws=draws, estimate=fit, taus=model.taus, **model_fields(model))
    expected = fit[3] * x.reshape(30, 40).mean(axis=1).std() / 30**0.5
    assert result.effects("t", [0, 1])["sd"].item() == pytest.approx(expected, rel=0.002)


def test_a_draw_without_the_variable_keeps_its_effect_of_zero():
    result = posterior_of(CURVED, np.array([9.0, 2, 1]), np.eye(3) / 100)
    result.draws[:2, :, 1:] = 0
    assert result.effects()["lower"].item() == 0


def test_the_analyses_keep_what_the_samples_error_needs(tmp_path):
    rng = np.random.default_rng(0)
    (x, e), t = rng.normal(size=(2, 500)), rng.integers(2, size=500)
    frame = {"x": x, "t": t, "y": x + t * (1 + 2 * x) + 0.5 * e}
    expected = (4 * x.var() / 500 + 1 / 500) ** 0.5
    for analysis, key in (jaxel.regression, "sd"), (jaxel.estimate, "se"):
        result = analysis("y ~ t * x", frame)
        found = result.effects("t", [0, 1])
        # The errors' correlation, whose true value is 0, has a standard error of 0.045.
        assert found[key].item() == pytest.approx(expected, rel=0.06)
        result.save(tmp_path / key)
        assert jaxel.load(tmp_path / key).effects("t", [0, 1]).equals(found)
