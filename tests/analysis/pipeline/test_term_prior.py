"""The priors of formula analyses, as densities of the coefficients, against SciPy's."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxel
from jaxel.analysis.pipeline._prior import PriorKind
from jaxel.analysis.quantiles._model import quantile_models
from jaxel.analysis.regression._model import regression_model
from jaxel.formulas._read import read_design

W, Z, U, V = np.random.default_rng(0).normal(size=(4, 120))
FRAME = pd.DataFrame({"w": 5 + W, "z": Z, "x": Z + U, "y": W + Z + 2 * U + V})
FRAME["g"] = list("abc") * 40
POINTS = np.random.default_rng(1).normal(size=(4, 3)) * [10, 1, 3]
TAUS = np.array([0.75, 0.5])


def regression(formula, frame=FRAME, **options):
    return regression_model(read_design(formula, frame, {}), **options)


def quantiles(formula, frame=FRAME, **options):
    return quantile_models(read_design(formula, frame, {}), TAUS, **options).models[0]


def density(model, beta):
    """Of the coefficients in the data's units."""
    coordinates = model.coordinates
    return float(model.prior.logdensity(coordinates.flatten(beta))) - coordinates.log_determinant


def unit_information_cauchy():
    X = np.c_[np.ones(120), FRAME[["w", "x"]]]
    fit = np.linalg.lstsq(X, FRAME["y"])[0]
    return fit, np.mean((FRAME["y"] - X @ fit) ** 2) * np.linalg.inv(X.T @ X / 120)


def test_a_term_gets_its_distribution_at_every_level_and_the_others_stay_flat():
    model = quantiles("y ~ w + x", prior={"x": dist.Normal(0.5, 0.1)})
    beta = POINTS[:2]
    assert density(model, beta) == pytest.approx(stats.norm(0.5, 0.1).logpdf(beta[:, 2]).sum())
    assert model.prior.words == "x ~ Normal(0.5, 0.1); otherwise flat"
    assert model.prior.kind is PriorKind.PARTLY_FLAT


@pytest.mark.parametrize("build", [regression, quantiles])
def test_one_distribution_serves_all_coefficients(build):
    model = build("y ~ w + x", prior=dist.Normal(0, 10))
    beta = POINTS[:2] if build is quantiles else POINTS[0]
    assert density(model, beta) == pytest.approx(stats.norm(0, 10).logpdf(beta).sum())
    assert (model.prior.kind, model.prior.words) == (PriorKind.NORMALISED, "Normal(0, 10)")


def test_a_factors_name_stands_for_its_columns_unless_one_has_its_own():
    model = regression("y ~ g", prior={"g[T.c]": dist.Cauchy(0, 1), "g": dist.Normal(1, 2)})
    _, b, c = POINTS[0]
    assert density(model, POINTS[0]) == pytest.approx(
        stats.norm(1, 2).logpdf(b) + stats.cauchy.logpdf(c)
    )


def test_the_default_with_instruments_is_the_cauchy_of_unit_information():
    model, exact = regression("y ~ w + [x ~ z]"), stats.multivariate_t(*unit_information_cauchy())
    np.testing.assert_allclose([density(model, beta) for beta in POINTS], exact.logpdf(POINTS))


def test_beside_a_stated_term_the_others_keep_the_default_given_that_term():
    model = regression("y ~ w + [x ~ z]", prior={"x": dist.Normal(0, 1)})
    (fit, scale), x = unit_information_cauchy(), POINTS[:, 2]
    exact = stats.multivariate_t(fit, scale).logpdf(POINTS) + stats.norm.logpdf(x)
    exact -= stats.cauchy(fit[2], scale[2, 2] ** 0.5).logpdf(x)
    np.testing.assert_allclose([density(model, beta) for beta in POINTS], exact)
    assert model.prior.kind is PriorKind.NORMALISED


@pytest.mark.parametrize("build", [regression, quantiles])
def test_the_weak_prior_follows_every_change_of_units_and_of_coding(build):
    recoded = FRAME.assign(y=1e-6 * (FRAME["y"] + 3 * FRAME["x"]), w=1e4 * FRAME["w"] + 7)
    old, new = (build("y ~ w + x", frame, prior="weak") for frame in (FRAME, recoded))
    beta = POINTS[:2] if build is quantiles else POINTS[0]
    matrix = 1e-6 * np.array([[1, -7e-4, 0], [0, 1e-4, 0], [0, 0, 1]])
    jacobian = beta.size / 3 * np.linalg.slogdet(matrix)[1]
    moved = beta @ matrix.T + [0, 0, 3e-6]
    assert density(new, moved) + jacobian == pytest.approx(density(old, beta), abs=1e-5)


@pytest.mark.parametrize("wild", [1e3, 999999999.0, 1e200])
def test_a_wild_response_moves_neither_the_fit_nor_the_units_nor_the_weak_prior(wild):
    top = FRAME["y"] == FRAME["y"].max()
    tame, model = (
        quantiles("y ~ w + x", FRAME.assign(y=FRAME["y"].mask(top, y)), prior="weak")
        for y in (50.0, wild)
    )
    np.testing.assert_allclose(model.coordinates.matrix, tame.coordinates.matrix, rtol=1e-6)
    assert density(model, POINTS[:2]) == pytest.approx(density(tame, POINTS[:2]), abs=1e-5)


def test_a_wild_predictor_is_named():
    with pytest.warns(jaxel.JaxelWarning, match=r"value 1e\+09 of w, first at position 3"):
        regression("y ~ w", FRAME.assign(w=np.where(np.arange(120) == 3, 1e9, W)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"ww": dist.Normal()}}, "no term. The terms are 'Intercept', 'w', 'x'"),
        ({"prior": "vague"}, '"flat" or "weak"'),
        ({"prior": {"x": (0, 1)}}, "NumPyro distribution"),
        ({"prior": 3.0}, "NumPyro distribution"),
        ({"prior": "weak", "logprior_fn": dist.Normal()}, "one of them"),
    ],
)
def test_a_faulty_prior_is_refused_with_the_choices(options, message):
    with pytest.raises(ValueError, match=message):
        jaxel.regression("y ~ w + x", FRAME, **options)
