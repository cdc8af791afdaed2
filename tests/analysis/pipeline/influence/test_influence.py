"""Influence, against leaving each unit out: by least squares, by other fits and by quadrature."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from answers.few_units import cr2, student_logdensity
from answers.likelihood import log_ratios
from answers.monte_carlo import LIMIT, grid_expectation
from answers.posteriors import midpoints
from answers.quadrature import quantile_log_ratio
from numpy.testing import assert_allclose
from numpyro.distributions import Normal
from scipy.optimize import minimize_scalar

import jaxel
from jaxel.analysis.regression import _result
from jaxel.equations import mean

RELEASED = Path(__file__).parents[3] / "results" / "files" / "released"
ROWS = 30


def simulated():
    """The first row has a leverage above a half, and lies far from the others' line."""
    rng = np.random.default_rng(0)
    x, y, z = rng.normal(size=(3, ROWS))
    x[0], y[0] = 7, -7
    columns = {"x": x, "y": x + y, "z": z + x.clip(-2, 2), "w": rng.uniform(1, 3, ROWS)}
    columns |= {"c": rng.integers(1, 4, ROWS), "s": np.arange(ROWS) % 2}
    columns["g"] = [f"g{number % 10}" for number in rng.permutation(ROWS)]
    return pd.DataFrame(columns, [f"r{row}" for row in range(ROWS)])


FRAME = simulated()
# The last value is an outlier, and the prior conflicts with the others.
Y = np.append(np.random.default_rng(1).normal(size=19), 6)
PRIOR = Normal(-0.3, 0.3)


def slopes(weights, instrument="x"):
    X, Z = (np.column_stack([np.ones(ROWS), FRAME[name]]) for name in ("x", instrument))
    return np.linalg.solve(Z.T * np.asarray(weights) @ X, Z.T @ (weights * FRAME.y))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"counts": "c", "survey_weights": "w"},
        {"clusters": "g"},
        {"instrument": "z"},
    ],
    ids=str,
)
def test_an_estimates_influence_is_that_of_least_squares_without_each_unit(options):
    options = dict(options)
    instrument = options.pop("instrument", "x")
    formula = "y ~ x" if instrument == "x" else "y ~ [x ~ z]"
    found = jaxel.estimate(formula, FRAME, **options).influence()
    weights = FRAME[[options[x] for x in ("counts", "survey_weights") if x in options]].prod(axis=1)
    units = FRAME.g if "clusters" in options else FRAME.index
    assert list(found.index) == list(units.unique()) and list(found) == ["Intercept", "x"]
    others = [slopes(weights * (units != unit), instrument) for unit in found.index]
    assert_allclose(found, slopes(weights, instrument) - others, atol=1e-8)


def test_a_block_is_left_out_with_all_its_rows():
    found = jaxel.estimate("y ~ x", FRAME, blocks=3).influence()
    weights, rows = np.convolve(np.ones(ROWS - 2), np.ones(3)), np.arange(ROWS)
    others = [slopes(weights * ((rows < k) | (rows > k + 2))) for k in range(ROWS - 2)]
    assert list(found.index) == list(FRAME.index[:-2])
    assert_allclose(found, slopes(weights) - others, atol=1e-8)


def test_absorbed_levels_are_the_units():
    def within(frame):
        x, y = (frame[name] - frame.groupby("g")[name].transform("mean") for name in "xy")
        return x @ y / (x @ x)

    found = jaxel.estimate("y ~ x", FRAME, absorb="g").influence()
    exact = [within(FRAME) - within(FRAME[FRAME.g != unit]) for unit in found.index]
    assert found.index.name == "g"
    assert_allclose(found.x, exact, atol=1e-8)


def test_a_balanced_pooled_intercept_moves_as_the_mean_of_the_groups():
    frame = FRAME.assign(y=FRAME.y + 2 * FRAME.g.str[1].astype(int))
    found, means = jaxel.estimate("y ~ 1 + (1 | g)", frame).influence(), frame.groupby("g").y.mean()
    assert found.index.equals(means.index) and found.shape == (10, 3)
    assert_allclose(found["Intercept"], (means - means.mean()) / 9, atol=1e-5)


@pytest.mark.slow
def test_an_over_identified_estimate_moves_as_the_maximum_of_the_likelihood():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(60, 2)) * [1, 2] + [0, 0.6]

    def maximum(rows):
        return minimize_scalar(lambda mu: -log_ratios(rows - mu), bounds=(-0.4, 0.6)).x

    found = jaxel.estimate(lambda row, mu: row - mu, rows, 0.0).influence()["theta"]
    exact = maximum(rows) - np.array([maximum(np.delete(rows, row, 0)) for row in range(60)])
    # The lesser units take one Newton step, which errs by about their leverage, 2 / 60.
    assert np.linalg.norm(found - exact) < 2 / 60 * np.linalg.norm(exact)


def moves_by_quadrature(log_likelihood, y=Y):
    grid = midpoints(-2.5, 2.5, 1500)
    logprior = -(((grid - PRIOR.loc) / PRIOR.scale) ** 2) / 2
    samples = y, *(np.delete(y, row) for row in range(len(y)))
    whole, *others = (grid_expectation(log_likelihood(x, grid) + logprior, grid) for x in samples)
    return whole - np.array(others)


def plain(y, grid):
    return log_ratios((y - grid[:, None])[..., None])


def calibrated(y, grid):
    covariance, _ = cr2(np.ones((len(y), 1)), y - y.mean(), np.arange(len(y)))
    sd, weight = covariance[0] ** 0.5, 1 / (1 + (len(y) / 200) ** 2)
    student = student_logdensity((grid - y.mean())[:, None], sd, len(y) - 1)
    return np.maximum(plain(y, grid), student + np.log(weight * sd * np.sqrt(2 * np.pi)))


def assert_within_monte_carlo_error(result, exact):
    """A covariance's relative error is the root of 2 over the effective draws. The one Newton step
    for the lesser units errs by about their leverage."""
    error = LIMIT * np.sqrt(2 / result.diagnostics.ess_bulk.min()) + 1 / len(exact)
    found = result.influence().to_numpy()[:, 0]
    assert np.linalg.norm(found - exact) < error * np.linalg.norm(exact)


@pytest.fixture(scope="module")
def posterior():
    return jaxel.regression("y ~ 1", {"y": Y}, prior=PRIOR, draws=2000)


def test_a_calibrated_posterior_mean_moves_as_quadrature_says_and_less_than_the_mean(posterior):
    exact = moves_by_quadrature(calibrated)
    assert_within_monte_carlo_error(posterior, exact)
    assert exact[-1] < 0.5 * (Y.mean() - Y[:-1].mean())


@pytest.mark.slow
def test_a_quantiles_posterior_mean_moves_as_quadrature_says():
    result = jaxel.quantreg("y ~ 1", {"y": Y}, prior=PRIOR, draws=2000)
    exact = moves_by_quadrature(lambda y, grid: quantile_log_ratio(y, 0.5, grid))
    assert_within_monte_carlo_error(result, exact)
    assert result.influence().columns.equals(result.summary().index)


def test_a_fit_keeps_its_labels_out_of_its_file_until_it_has_found_its_influence(tmp_path):
    y = pd.Series(Y, [f"patient {row}" for row in range(20)])
    result = jaxel.fit(mean(), y, PRIOR, 0.0, draws=2000)
    result.save(path := tmp_path / "fit")
    assert b"patient" not in path.read_bytes()
    with pytest.raises(ValueError, match=r"Call \.influence\(\) before you save"):
        jaxel.load(path).influence()
    assert_within_monte_carlo_error(result, moves_by_quadrature(plain))
    result.save(path)
    pd.testing.assert_frame_equal(jaxel.load(path).influence(), result.influence())
    assert result.influence().index.equals(y.index)


@pytest.mark.slow
def test_under_strata_the_derivative_by_a_count_gives_a_flat_posteriors_movement():
    y = np.random.default_rng(0).normal(size=70) + 4 * (strata := np.arange(70) % 2)
    result = jaxel.regression("y ~ 1", {"y": y}, strata=strata, draws=2000)
    exact = (y - y.mean()) / 69
    assert_within_monte_carlo_error(result, exact)


def test_where_every_unit_is_slight_a_flat_posterior_moves_as_its_estimate(monkeypatch):
    result, exact = jaxel.regression("y ~ 1", {"y": Y}), (Y - Y.mean()) / 19
    assert not np.allclose(result.influence()["Intercept"], exact, rtol=0.01)
    monkeypatch.setattr(_result, "SLIGHT", np.inf)
    assert_allclose(result.influence()["Intercept"], exact)


def test_a_formulas_loaded_or_pickled_result_has_the_same_influence(posterior, tmp_path):
    posterior.save(tmp_path / "file")
    for copy in jaxel.load(tmp_path / "file"), pickle.loads(pickle.dumps(posterior)):
        pd.testing.assert_frame_equal(copy.influence(), posterior.influence())


def test_the_index_is_the_frames_own_less_the_incomplete_rows(tmp_path):
    index = pd.MultiIndex.from_arrays(
        [np.arange(ROWS) // 2, pd.cut(FRAME.s * 0, 1)], names=["a", "b"]
    )
    frame = FRAME.assign(x=FRAME.x.where(FRAME.index != "r3")).set_axis(index)
    for options in {}, {"strata": "s"}:  # under strata the row stays in the design
        with pytest.warns(jaxel.JaxelWarning, match="Dropped 1"):
            result = jaxel.estimate("y ~ x", frame, **options)
        assert result.influence().index.equals(index.delete(3))
    result.save(tmp_path / "file")
    assert jaxel.load(tmp_path / "file").influence().index[3] == (2, "(-0.001, 0.001]")


def test_clusters_that_are_numbered_within_strata_have_both_labels():
    found = jaxel.estimate("y ~ x", FRAME, clusters="g", strata="s").influence()
    assert found.index.names == ["s", "g"]
    others = [slopes(1.0 * ((FRAME.s != s) | (FRAME.g != g))) for s, g in found.index]
    assert_allclose(found, slopes(np.ones(ROWS)) - others, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        *(
            (x, "earlier release saved this result.*Fit it again")
            for x in ("fit", "estimate", "iv")
        ),
        ("select", "Fit the terms that you keep"),
        ("dag", "Regress a node on its likely parents"),
    ],
)
def test_what_has_no_influence_says_what_to_do(name, words):
    with pytest.raises(ValueError, match=words):
        jaxel.load(RELEASED / f"{name}.jaxel").influence()
