from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers.likelihood import precise_solve
from scipy.special import erfcx, expit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

import jaxel
from jaxel import Status, equations
from jaxel.equations._regression import INVERSE_LINKS, RegressionEquation, residuals
from jaxel.likelihood.matrices._matrix import Factored

RNG = np.random.default_rng(0)
X = np.c_[np.ones(60), RNG.normal(size=60)]
Z = np.c_[X, RNG.normal(size=60)]
Y = RNG.uniform(size=60)
DATA = {"x": X, "y": Y, "z": Z, "age": Z[:, 2]}
BETA = np.array([0.45, 0.02])
LINES = np.array([[0.3, 0.02], [0.7, -0.03]])
RESIDUAL = Y - X @ BETA
BELOW = (Y[:, None] < X @ LINES.T) - np.array([0.25, 0.75])


def times(residuals, design):
    return (residuals.reshape(60, -1, 1) * design[:, None]).reshape(60, -1)


CASES = {
    "linear": (equations.linear(), BETA, times(RESIDUAL, X)),
    "logistic": (equations.logistic(), BETA, times(Y - expit(X @ BETA), X)),
    "poisson": (equations.poisson(), BETA - [1, 0], times(Y - np.exp(X @ BETA - 1), X)),
    "instrumental": (equations.instrumental(), BETA, times(RESIDUAL, Z)),
    "quantile": (equations.quantile([0.25, 0.75]), LINES, times(BELOW, X)),
    "instrumented quantile": (equations.quantile(0.25, z="z"), LINES[0], times(BELOW[:, 0], Z)),
    "smoothed quantile": (
        equations.quantile(0.5, bandwidth=0.1),
        BETA,
        times(expit(-RESIDUAL / 0.1) - 0.5, X),
    ),
    "split quantiles": (
        jaxel.Split(equations.quantile(0.25), equations.quantile(0.75)),
        tuple(LINES),
        times(BELOW, X),
    ),
    "side information": (
        equations.stack(equations.linear(), equations.known_means(0.1, of="age")),
        BETA,
        np.c_[times(RESIDUAL, X), Z[:, 2] - 0.1],
    ),
    "residual variance": (
        jaxel.Split(equations.linear(), equations.variance(x="x")),
        (BETA, 0.09),
        np.c_[times(RESIDUAL, X), RESIDUAL**2 - 0.09],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_shared_design_gives_the_plain_matrix_and_its_products(name):
    moments, theta, G = CASES[name]
    data = jax.device_put(DATA)
    matrix, vector = moments.matrix(data, theta), np.arange(G.shape[1]) - 0.5
    assert isinstance(matrix, Factored)
    np.testing.assert_allclose(jax.vmap(moments, (0, None))(data, theta), G, atol=1e-14)
    np.testing.assert_allclose(matrix.project(vector), G @ vector, atol=1e-13)
    np.testing.assert_allclose(matrix.total(Y), Y @ G, atol=1e-13)
    np.testing.assert_allclose(matrix.gram(Y), (G.T * Y) @ G, atol=1e-13)


@pytest.mark.parametrize("name", ["quantile", "residual variance"])
def test_the_shared_design_solve_matches_high_precision(name):
    moments, theta, G = CASES[name]
    exact = precise_solve(G)[0]
    assert jaxel.log_likelihood(moments, DATA)(theta) == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize("part", ["x", "y"])
def test_a_nan_is_never_counted_as_a_row_above_the_quantile(part):
    spoiled = DATA | {part: np.where(DATA[part] == DATA[part].max(), np.nan, DATA[part])}
    loglik = jaxel.log_likelihood(CASES["quantile"][0], spoiled)
    assert loglik.solve(LINES).status == Status.NONFINITE


def test_a_median_among_ties():
    loglik = jaxel.log_likelihood(equations.quantile(0.5), [0, 0, 0, 0, 0, 0, 1, 2, 3, 9])
    assert loglik(0.0) == -np.inf
    assert -2 * loglik(0.1) == pytest.approx(0.402710, abs=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: equations.quantile([0.5, 1]), "strictly between"),
        (lambda: equations.quantile([0.5, 0.5]), "repeat"),
        (lambda: equations.quantile(bandwidth=0), "positive"),
        (lambda: jaxel.log_likelihood(equations.linear(), DATA)(jnp.ones(3)), "column of ones"),
        (lambda: jaxel.log_likelihood(equations.linear(y="w"), DATA)(BETA), "no part 'w'"),
        (lambda: jaxel.log_likelihood(equations.mean(), DATA)(0.0), "of="),
        (lambda: jaxel.log_likelihood(equations.variance(), Y)(1.0), "needs the mean"),
    ],
)
def test_misuse_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_two_designs_are_never_taken_for_one():
    data = jax.device_put(DATA | {"w": Y[::-1], "u": X[::-1]})
    parts = [
        (equations.quantile(0.5, y="w"), BETA[:1]),
        (equations.quantile(0.5), BETA),
        (equations.quantile(0.5, x="u", y="w"), BETA),
        (equations.quantile(0.5, y="w", z="u"), BETA[:1]),
        (equations.linear(), BETA),
        (equations.linear(x="u"), BETA),
        (equations.instrumental(), BETA),
    ]
    alone = [each.matrix(data, theta).dense().columns for each, theta in parts]
    for ((g, theta1), first), ((h, theta2), second) in product(
        zip(parts, alone, strict=True), repeat=2
    ):
        both = jaxel.Split(g, h).matrix(data, (theta1, theta2))
        np.testing.assert_array_equal(both.dense().columns, np.r_[first, second])
    shared = jaxel.Split(equations.quantile(0.2), equations.quantile(0.8))
    assert not len(shared.matrix(data, tuple(LINES)).extra)


@pytest.mark.parametrize(
    ("link", "family"),
    [
        ("identity", families.Gaussian()),
        ("probit", families.Binomial(families.links.Probit())),
    ],
)
def test_with_an_offset_the_root_is_statsmodels_fit(link, family):
    data = DATA | {"y": 1.0 * (X[:, 1] / 4 + Y > 0.5)}
    expected = GLM(data["y"], X, family, offset=data["age"]).fit(tol=1e-14).params
    moments = RegressionEquation(inverse_link=INVERSE_LINKS[link], offset="age")
    found = jaxel.mcele(None, moments, data, (), jnp.zeros(2))
    np.testing.assert_allclose(found.theta2, expected, atol=1e-7)


@pytest.mark.floors
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_the_probits_score_and_its_slope_hold_far_into_the_tails(dtype, tolerance):
    predictor = np.r_[np.arange(-6000, 6000) / 100, -1e4, 1e4].astype(dtype)
    exact = np.sqrt(2 / np.pi) / erfcx(-predictor.astype(float) / np.sqrt(2))  # φ / Φ
    score = jax.jit(jax.vmap(jax.value_and_grad(residuals, 1), (None, 0, None)), static_argnums=2)
    for y, sign in (1, 1), (0, -1):
        value, slope = score(dtype(y), sign * predictor, INVERSE_LINKS["probit"])
        assert value.dtype == dtype and np.isfinite(slope).all()
        np.testing.assert_allclose(sign * value, exact, rtol=tolerance, atol=1e-30)
        expected = -(exact * (exact + predictor))[:-2]
        np.testing.assert_allclose(slope[:-2], expected, atol=10 * tolerance)
