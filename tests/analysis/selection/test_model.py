"""The standardised model and the checks before it, with no sampler."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxel
from jaxel.analysis.selection._checks import check_design
from jaxel.analysis.selection._model import node_model, selection_model
from jaxel.formulas._read import read_design
from jaxel.kernels.selection._quadratic import largest_expansion
from jaxel.likelihood._likelihood import build_likelihood

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(5, 2, (120, 4)), columns=["a", "b", "o", "y"])
X = np.c_[np.ones(120), FRAME[["a", "b"]]]
PRIORS = dict.fromkeys(["model_prior", "beta_prior", "variance_prior"])


def model_of(formula, frame, link="identity", **row_options):
    design = read_design(formula, frame, row_options)
    return selection_model(design, link, None, (), PRIORS, [])


def check(frame, tau=None, **row_options):
    design = read_design("y ~ a + b", frame, row_options)
    check_design(design, "identity", tau, "", [])


@pytest.mark.slow
@pytest.mark.parametrize(
    "row_options",
    [
        {"strata": np.arange(120) % 3, "population": 100, "survey_weights": RNG.random(120)},
        {"censored": RNG.random(120) < 0.2},
    ],
    ids=["strata", "censored"],
)
def test_the_likelihood_is_that_of_the_sampling_design_in_the_datas_units(row_options):
    regression = model_of("y ~ a + b + offset(0.5 * o)", FRAME, **row_options)
    position = jaxel.ModelPosition(np.ones(2, bool), np.array([0.05, 0.1, -0.1]), 0.9)
    _, beta, variance = regression.in_data_units(position)
    residuals = (FRAME["y"] - 0.5 * FRAME["o"]).to_numpy() - X @ beta
    rows = np.c_[X * residuals[:, None], residuals**2 - variance]
    times = {"times": FRAME["y"].to_numpy(), "censoring_terms": X}
    times = times if "censored" in row_options else {}
    expected = build_likelihood(_itself, rows, **row_options, **times)(0.0)
    assert -20 < expected < -0.1
    assert float(regression.model.likelihood(position[1:])) == pytest.approx(
        float(expected), rel=1e-8
    )


def _itself(row, theta):
    return row


def test_a_probit_of_two_labels_with_an_offset_is_centred_on_the_maximum_likelihood_fit():
    is_yes = (FRAME["y"] - 5 + 0.5 * (FRAME["a"] - 5) > 0).to_numpy()
    frame = FRAME.assign(y=np.where(is_yes, "yes", "no"))
    regression = model_of("y ~ a + b + offset(o / 10)", frame, "probit")
    estimate = np.linalg.solve(*largest_expansion(regression.model, 0.0))

    def loss(beta):
        return -stats.norm.logcdf((2 * is_yes - 1) * (X @ beta + FRAME["o"] / 10)).sum()

    found = regression.in_data_units(jaxel.ModelPosition(np.ones(2, bool), estimate)).beta
    np.testing.assert_allclose(found, optimize.minimize(loss, np.zeros(3)).x, atol=1e-4)


@pytest.mark.slow
def test_counts_give_a_node_the_units_of_repeated_rows_whatever_an_unused_row_holds():
    counts, frame = np.arange(120) % 3, FRAME.copy()
    frame.loc[0, "a"] = 1e30
    check(frame, counts=counts)
    designs = (
        read_design("y ~ a + b", frame, {"counts": counts}),
        read_design("y ~ a + b", frame.loc[frame.index.repeat(counts)], {}),
    )
    counted, repeated = (node_model(design, 3) for design in designs)
    np.testing.assert_allclose(counted.matrix, repeated.matrix)
    np.testing.assert_allclose(counted.shift, repeated.shift)
    theta = np.array([0.1, -0.1, 0]), 0.9
    np.testing.assert_allclose(counted.model.likelihood(theta), repeated.model.likelihood(theta))


@pytest.mark.parametrize("column", ["a", "y"])
def test_wild_values_are_named_unless_a_quantile_ignores_them(column):
    frame = FRAME.copy()
    frame.loc[[7, 9], column] = 9999, 999
    with pytest.warns(jaxel.JaxelWarning, match=f"{column} is 9999 in row 7, and is far out in 1"):
        check(frame)
    if column == "y":
        check(frame, tau=0.5)


def test_skewed_and_discrete_columns_are_not_called_wild():
    for rng in map(np.random.default_rng, range(200)):
        columns = rng.lognormal(size=60), rng.poisson(0.7, 60), rng.standard_t(3, 60)
        check(dict(zip("aby", columns, strict=True)))
