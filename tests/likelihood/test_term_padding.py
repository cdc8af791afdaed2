"""Small regressions are padded to one number of terms, which changes nothing but the compiling."""

import numpy as np
import pandas as pd
import pytest
from answers.likelihood import log_ratios

import jaxel
from jaxel.equations import instrumental, quantile
from jaxel.inference.search.host._evaluator import LikelihoodEvaluator
from jaxel.likelihood._likelihood import build_likelihood
from jaxel.likelihood._term_padding import MOST_ROWS, PADDED_TERMS, with_padded_terms

RNG = np.random.default_rng(0)
Z = np.c_[np.ones(90), RNG.normal(size=(90, 2))]
DATA = {"x": Z[:, :2], "y": RNG.standard_t(3, 90), "z": Z}
POINTS = 0.1 * RNG.normal(size=(5, 2))


@pytest.mark.parametrize(
    ("equation", "residuals", "columns"),
    [
        (instrumental("x", "y", "z"), DATA["y"] - POINTS @ DATA["x"].T, Z),
        (quantile(0.4), (DATA["y"] < POINTS @ DATA["x"].T) - 0.4, DATA["x"]),
    ],
)
def test_the_padded_likelihood_is_that_of_the_real_terms(equation, residuals, columns):
    evaluator = LikelihoodEvaluator(build_likelihood(equation, DATA), None, POINTS[0])
    assert evaluator.padding == (PADDED_TERMS - 2, PADDED_TERMS - columns.shape[1])
    G = residuals[..., None] * columns
    np.testing.assert_allclose(evaluator.log_ratio(POINTS), log_ratios(G), atol=1e-10)
    np.testing.assert_allclose(evaluator.totals(POINTS), G.sum(axis=1), atol=1e-10)
    assert evaluator.solve(POINTS[0]).rank == columns.shape[1]


def test_many_rows_or_terms_or_levels_are_left_as_they_are():
    for equation, shape in [
        (quantile(0.5), (MOST_ROWS + 1, 2)),
        (quantile(0.5), (50, PADDED_TERMS + 1)),
        (quantile([0.2, 0.5]), (50, 2)),
    ]:
        likelihood = build_likelihood(equation, {"x": np.ones(shape), "y": np.ones(shape[0])})
        assert with_padded_terms(likelihood)[0] is likelihood


@pytest.mark.parametrize("analysis", [jaxel.regression, jaxel.quantreg])
def test_another_term_compiles_nothing(analysis, compilations):
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(140, 5)), columns=[*"abcdy"])
    analysis("y ~ a + b", frame)
    compilations.clear()
    result = analysis("y ~ a + b + c + d", frame)
    assert not compilations and result.converged and result.draws.shape[-1] == 5
