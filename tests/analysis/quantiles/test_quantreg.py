import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import polars
import pytest
from answers.monte_carlo import LIMIT, z_score
from answers.posteriors import features, midpoints, plane_posterior, worst_z

import jaxel
from jaxel.inference.mcmc import _ensemble, _sampling, _tuned_run
from jaxel.inference.mcmc._moves import Move
from jaxel.results import _storage

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")
X, NOISE = np.random.default_rng(0).exponential(size=(2, 60))
FRAME = pd.DataFrame({"x": X, "y": X + NOISE})
TAUS = [0.75, 0.5]
ENGEL_TAUS = [0.1, 0.25, 0.5, 0.75, 0.9]


@pytest.fixture(scope="module")
def result():
    return jaxel.quantreg("y ~ x", FRAME, TAUS)


def test_two_quantiles_with_a_prior_in_the_datas_units_match_quadrature():
    found = jaxel.quantreg(
        "y ~ 1", {"y": 50 * NOISE}, TAUS, logprior_fn=lambda beta: -beta[0, 0] / 10, draws=3000
    )
    y, grid = 50 * NOISE, midpoints(10, 130, 300)
    exact = plane_posterior(
        lambda a, b: [(y < a) - 0.75, (y < b) - 0.5], lambda a, b: -a / 10, grid, grid
    )
    assert worst_z(features(found.draws[..., 0, 0], found.draws[..., 1, 0]), exact) < LIMIT


@pytest.mark.parametrize("bandwidth", [None, 0.2])
def test_screened_moves_alone_match_quadrature_with_or_without_smoothing(bandwidth, monkeypatch):
    def sample(sampler, *args):
        def retune(*args):
            tuning, states = sampler.retune(*args)
            moves = tuning.moves._replace(schedule=np.full(8, Move.SCREENED, np.int32))
            return tuning._replace(moves=moves), states

        return _sampling.sample(sampler._replace(retune=retune), *args)

    monkeypatch.setattr(_tuned_run, "sample", sample)
    found = jaxel.quantreg("y ~ x", FRAME, 0.5, bandwidth=bandwidth, draws=3000)
    assert set(found.moves) == {"screened"}

    def moments(a, b):
        residuals = X + NOISE - a - b * X
        below = residuals < 0 if bandwidth is None else 1 / (1 + np.exp(residuals / bandwidth))
        return [below - 0.5, (below - 0.5) * X]

    exact = plane_posterior(
        moments, lambda a, b: 0, midpoints(-1, 2.5, 250), midpoints(0, 2.5, 250)
    )
    assert worst_z(features(*np.moveaxis(found.draws[:, :, 0], -1, 0)), exact) < LIMIT


def test_engel_converges_to_the_known_values_in_any_units(real_data):
    engel = real_data("engel")
    found = jaxel.quantreg("foodexp ~ income", engel, ENGEL_TAUS)
    table, slope = found.summary(), found.draws[:, :, 2, 1]
    assert found.converged and "screened" in found.moves
    assert table.loc[0.5, "estimate"].tolist() == pytest.approx([81.482, 0.5602], rel=1e-4)
    assert min(abs(z_score(slope, mean)) for mean in (0.5325, 0.5335)) < LIMIT
    assert min(abs(z_score((slope - 0.533) ** 2, sd**2)) for sd in (0.0335, 0.0345)) < LIMIT
    tiny = jaxel.quantreg("I(foodexp * 1e-8) ~ income", engel, ENGEL_TAUS).summary()
    errors = np.hypot(table["sd"] / table["ess"] ** 0.5, 1e8 * tiny["sd"] / tiny["ess"] ** 0.5)
    assert (abs(1e8 * tiny["mean"] - table["mean"]) < LIMIT * errors).all()
    np.testing.assert_allclose(1e8 * tiny["estimate"], table["estimate"], rtol=1e-6)


def test_polars_and_arrays_give_the_frames_draws(result):
    for arguments in [("y ~ x", polars.DataFrame(FRAME.to_dict("list"))), (X, X + NOISE)]:
        np.testing.assert_array_equal(jaxel.quantreg(*arguments, TAUS).draws, result.draws)


def test_predictions_contrasts_and_crossings_follow_the_draws(result):
    lines = result.draws @ [1, 9.0]
    predicted = result.predict(pd.DataFrame({"x": [9.0]}, index=["far"])).loc["far", 0.5]
    expected = [lines[..., 1].mean(), *np.quantile(lines[..., 1], [0.025, 0.975])]
    np.testing.assert_allclose(predicted, expected)
    assert result.crossing({"x": [9.0]}) == pytest.approx(np.mean(lines[..., 0] < lines[..., 1]))
    gap = result.draws[..., 0, 1] - result.draws[..., 1, 1]
    assert result.contrast("x", 0.75, 0.5)["mean"] == pytest.approx(gap.mean())
    assert result.to_arviz().posterior["beta"].sel(tau=0.5, term="x").shape == gap.shape


def test_a_second_data_set_of_the_same_shape_compiles_nothing(result, compilations):
    jaxel.quantreg("y ~ x", FRAME.assign(y=X - NOISE), TAUS)
    assert not compilations


def test_ctrl_c_returns_the_draws_so_far(result, monkeypatch):
    whole = _ensemble.Ensemble._pace

    def pace(ensemble, *args):
        if ensemble.steps > 14 * 48:  # past warm-up
            raise KeyboardInterrupt
        whole(ensemble, *args)

    monkeypatch.setattr(_ensemble.Ensemble, "_pace", pace)
    with pytest.warns(jaxel.ConvergenceWarning), pytest.warns(match="Interrupted after"):
        part = jaxel.quantreg("y ~ x", FRAME, TAUS).draws
    np.testing.assert_array_equal(part, result.draws[:, : part.shape[1]])


def test_a_killed_run_resumes_with_the_draws_of_an_unbroken_one(result, tmp_path):
    path, options = tmp_path / "run", {"draws": 2000, "thin": 10}
    np.save(tmp_path / "data.npy", FRAME.to_numpy().T)
    code = f"""
import numpy as np, jaxel
from jaxel.analysis.pipeline import _checkpoint
_checkpoint.INTERVAL = 0
x, y = np.load({str(tmp_path / "data.npy")!r})
jaxel.quantreg("y ~ x", dict(x=x, y=y), {TAUS}, checkpoint={str(path)!r}, **{options})"""
    with subprocess.Popen([sys.executable, "-c", code]) as child:
        while child.poll() is None and not (
            path.exists() and _storage.read(path, "checkpoint")["records"]
        ):
            time.sleep(0.02)
        os.kill(child.pid, signal.SIGKILL)
    assert 0 < _storage.read(path, "checkpoint")["records"][0].shape[1] < 2000
    resumed = jaxel.quantreg("y ~ x", FRAME, TAUS, checkpoint=path, **options)
    np.testing.assert_array_equal(
        resumed.draws, jaxel.quantreg("y ~ x", FRAME, TAUS, **options).draws
    )
    with pytest.raises(ValueError, match="another run"):
        jaxel.quantreg("y ~ x", FRAME, TAUS, checkpoint=path, seed=1, **options)


@pytest.mark.parametrize(
    ("changes", "taus", "message"),
    [
        ({}, [0.5, 0.9], "Thin tails"),
        ({"y": np.maximum(X + NOISE, 1)}, TAUS, "Heavy ties"),
        ({"x": np.where(X.max() == X, np.nan, X)}, TAUS, "Dropped 1 of 60"),
    ],
)
def test_doubtful_data_get_a_warning(changes, taus, message):
    with pytest.warns(jaxel.ConvergenceWarning), pytest.warns(jaxel.JaxelWarning, match=message):
        jaxel.quantreg("y ~ x", FRAME.assign(**changes), taus, draws=10)


@pytest.mark.parametrize(
    ("formula", "frame", "taus", "message"),
    [
        ("y ~ x", FRAME, [0.5, 1.0], "strictly between"),
        ("y ~ x", FRAME, [0.5, 0.5], "repeat"),
        ("y ~ x + w", FRAME.assign(w=2 * X), TAUS, "'w' is a linear combination of 'x'"),
        ("y ~ x", FRAME[:4], TAUS, "4 rows are too few for 4 equations"),
        ("y ~ g", FRAME.assign(g=["a"] * 2 + ["b"] * 58), TAUS, "Level 'a' of g has too few rows"),
        ("y ~ x", FRAME.assign(x=np.where(X > 2, np.inf, X)), TAUS, "'x' is infinite"),
        ("y ~ x", FRAME.assign(y="high"), TAUS, "'y' holds labels"),
        (FRAME, "y ~ x", TAUS, "formula comes first"),
    ],
)
def test_bad_input_is_refused_with_its_cause(formula, frame, taus, message):
    with pytest.raises(ValueError, match=message):
        jaxel.quantreg(formula, frame, taus)
