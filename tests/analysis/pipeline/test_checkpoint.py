import runpy
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from answers.monte_carlo import LIMIT
from answers.posteriors import mean_posterior, worst_z
from jax.tree_util import Partial
from scipy import stats

import jaxel
from jaxel.driver import _segments
from jaxel.results.files import _storage

pytestmark = pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")  # the runs are short
RELEASED = Path(__file__).with_name("released")
WRITER = runpy.run_path(str(RELEASED / "write.py"))
CALLS, SHORT, X, mean = (WRITER[name] for name in ("CALLS", "SHORT", "X", "mean"))
SECOND = RELEASED / "version-2"
SECOND_CALLS, flat_draws = map(
    runpy.run_path(str(SECOND / "write.py")).get, ["CALLS", "flat_draws"]
)
THIRD = RELEASED / "d163941"
THIRD_CALLS = runpy.run_path(str(THIRD / "write.py"))["CALLS"]


def as_released(name):
    """The keywords for the defaults that the calls had then."""
    return {"small_sample": False} if name in ("regression", "iv") else {}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


def below(limit, slope, mu):
    return jnp.where(mu < limit, slope * mu, -jnp.inf)


def fit(path, limit=np.inf, slope=0.0, x=X, **options):
    prior = Partial(below, np.asarray(limit), np.asarray(slope))
    return jaxel.fit(mean, x, prior, 0.0, checkpoint=path, **SHORT | options)


def refused(path, call, match="another run"):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=match):
        call()
    assert path.read_bytes() == before


@pytest.mark.slow
def test_a_killed_run_resumes_with_the_draws_of_an_unbroken_one(path):
    options = {"chains": 8, "draws": 2000, "thin": 10}
    code = f"""
import runpy
from jaxel.analysis.pipeline import _checkpoint
_checkpoint.INTERVAL = _checkpoint.WORK_PER_SAVE = 0
fit = runpy.run_path({str(RELEASED / "write.py")!r})["CALLS"]["fit"]
fit(checkpoint={str(path)!r}, **{options})"""
    with subprocess.Popen([sys.executable, "-c", code]) as child:
        while child.poll() is None and (not path.exists() or jaxel.load(path).draws is None):
            time.sleep(0.01)
        child.send_signal(signal.SIGKILL)
    held = jaxel.load(path)
    assert 0 < held.draws.shape[1] < 2000 and held.names == ["theta"]
    resumed = CALLS["fit"](checkpoint=path, **options)
    np.testing.assert_array_equal(resumed.draws, CALLS["fit"](**options).draws)
    np.testing.assert_array_equal(resumed.draws[:, : held.draws.shape[1]], held.draws[..., 0])


def test_a_run_stopped_in_warm_up_resumes_with_the_same_draws(path, monkeypatch):
    def interrupted(segments, requests, advance=_segments.Segments.advance):
        if requests[0].first == 2 * 48:
            raise KeyboardInterrupt
        return advance(segments, requests)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_segments.Segments, "advance", interrupted)
        fit(path)
    assert jaxel.load(path).steps == 96
    np.testing.assert_array_equal(fit(path).draws, fit(None).draws)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"chains": 4},
        {"thin": 2},
        {"warmup": 100},
        {"x": np.r_[X[:-1], X[-1] + 1e-9]},
        {"limit": X.mean()},
        {"limit": X.max() + 1},  # beyond every draw
        {"slope": 0.01},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_run_is_refused_in_either_direction(change, path, tmp_path):
    fit(path)
    refused(path, lambda: fit(path, **change))
    if "chains" not in change:
        fit(other := tmp_path / "other", **change)
        refused(other, lambda: fit(other))


def test_another_moment_function_is_refused(path):
    CALLS["fit"](checkpoint=path, **SHORT)
    refused(path, lambda: jaxel.fit(lambda x, mu: x - 1.001 * mu, X, None, 0.0, checkpoint=path))


def test_another_sampler_machine_and_working_units_keep_the_draws(path):
    first = fit(path).draws
    saved = _storage.read(path, "checkpoint")
    saved["sampler"] = {"layout": "a later one"}
    saved["logdensity"] = saved["logdensity"] * (1 + 1e-11)
    saved["probes"]["terms"] = saved["probes"]["terms"] * (1 - 1e-11)
    for leaves in saved["working_draws"], saved["working_positions"], saved["probes"]["working"]:
        leaves[0] = 3 * leaves[0] - 1
    _storage.write(path, "checkpoint", saved)
    np.testing.assert_allclose(fit(path, draws=50).draws[:, :24], first, rtol=1e-12)


def test_a_file_whose_working_coordinates_are_more_keeps_its_draws(path):
    first = fit(path).draws
    saved = _storage.read(path, "checkpoint")
    for leaves in saved["working_draws"], saved["working_positions"], saved["probes"]["working"]:
        leaves[0] = np.concatenate([leaves[0], 0 * leaves[0]], axis=-1)
    _storage.write(path, "checkpoint", saved)
    np.testing.assert_allclose(fit(path).draws, first, rtol=1e-12)


@pytest.mark.parametrize("name", CALLS)
def test_a_released_checkpoint_gives_its_draws_without_a_step(name, path, monkeypatch):
    shutil.copy(RELEASED / f"{name}.checkpoint", path)
    monkeypatch.delattr(_segments.Segments, "advance")
    draws = CALLS[name](checkpoint=path, **SHORT, **as_released(name)).draws
    np.testing.assert_allclose(draws, np.load(RELEASED / "draws.npz")[name], rtol=1e-9)
    assert path.read_bytes() == (RELEASED / f"{name}.checkpoint").read_bytes()


def test_a_released_checkpoint_grows_to_the_right_posterior_and_resumes_again(path):
    shutil.copy(RELEASED / "fit.checkpoint", path)
    result = CALLS["fit"](checkpoint=path)
    np.testing.assert_allclose(result.draws[:, :24], np.load(RELEASED / "draws.npz")["fit"])
    exact = mean_posterior(X, stats.uniform(-1, 100))[0]
    assert result.converged and worst_z((result.draws, result.draws**2), exact) < LIMIT
    np.testing.assert_array_equal(CALLS["fit"](checkpoint=path).draws, result.draws)


def test_a_released_checkpoint_in_warm_up_goes_on_from_its_chains(path, monkeypatch):
    shutil.copy(RELEASED / "warming.checkpoint", path)
    starts = []

    def stop(segments, requests):
        starts.append(requests[0].states.logdensity)
        raise KeyboardInterrupt

    monkeypatch.setattr(_segments.Segments, "advance", stop)
    with pytest.raises(KeyboardInterrupt):
        CALLS["quantreg"](checkpoint=path)
    np.testing.assert_array_equal(starts[0], _storage.read(path, "checkpoint")["chains"][-2])
    assert np.isfinite(starts[0]).all()


@pytest.mark.parametrize("name", SECOND_CALLS)
def test_a_checkpoint_of_format_2_keeps_its_draws_and_grows(name, path):
    shutil.copy(SECOND / f"{name}.checkpoint", path)
    held = np.load(SECOND / "draws.npz")[name]
    found = SECOND_CALLS[name](checkpoint=path, **SHORT, **as_released(name))
    np.testing.assert_allclose(flat_draws(found), held, rtol=1e-9)
    assert path.read_bytes() == (SECOND / f"{name}.checkpoint").read_bytes()
    if name in ("fit", "select"):
        grown = SECOND_CALLS[name](checkpoint=path, chains=8)
        np.testing.assert_allclose(flat_draws(grown)[:, :24], held, rtol=1e-9)
        assert grown.converged


@pytest.mark.parametrize("name", ["fit", "select"])
def test_a_checkpoint_of_format_2_in_warm_up_goes_on_to_converge(name, path):
    shutil.copy(SECOND / f"{name}-warming.checkpoint", path)
    assert jaxel.load(path).draws is None and SECOND_CALLS[name](checkpoint=path).converged


@pytest.mark.parametrize("name", THIRD_CALLS)
def test_a_checkpoint_of_d163941_keeps_its_draws_and_grows(name, path):
    shutil.copy(THIRD / f"{name}.checkpoint", path)
    held = np.load(THIRD / "draws.npz")[name]
    grown = flat_draws(THIRD_CALLS[name](checkpoint=path, chains=8, draws=200, **as_released(name)))
    np.testing.assert_allclose(grown[:, :24], held, rtol=1e-9)
    assert grown.shape[1] == 200 and (np.ptp(grown[:, 24:], axis=1) > 0).all()


@pytest.mark.parametrize(("folder", "calls"), [(RELEASED, CALLS), (THIRD, THIRD_CALLS)])
def test_a_plain_checkpoint_is_left_whole_and_told_what_resumes_it(folder, calls, path):
    shutil.copy(folder / "regression.checkpoint", path)
    with pytest.raises(ValueError, match="small_sample=False resumes it"):
        calls["regression"](checkpoint=path, **SHORT)
    assert path.read_bytes() == (folder / "regression.checkpoint").read_bytes()
    assert jaxel.load(path).draws is not None


def test_a_two_step_checkpoint_of_d163941_in_warm_up_goes_on_to_converge(path):
    shutil.copy(THIRD / "two-step-smooth-warming.checkpoint", path)
    assert jaxel.load(path).draws is None
    assert THIRD_CALLS["two-step-smooth"](checkpoint=path).converged


def test_a_released_checkpoint_of_another_run_is_left_untouched(path):
    shutil.copy(RELEASED / "fit.checkpoint", path)
    for change in {"x": X + 1e-3}, {"limit": X.mean()}, {"slope": 0.01}:
        refused(path, lambda change=change: fit(path, **change), "jaxel.load gives what it holds")
    for other in "quantreg.checkpoint", "warming.checkpoint":
        shutil.copy(RELEASED / other, path)
        refused(path, lambda: fit(path))
