"""Where a library or an operating system does other than one would assume."""

import io
import os
import sys
import zipfile
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpyro.distributions import Normal

import jaxel
from jaxel.analysis.pipeline import _checkpoint
from jaxel.results._posterior import Posterior
from jaxel.runtime import _devices, _placement

X = np.random.default_rng(0).normal(size=100)


def test_a_small_card_gets_fewer_chains_at_once_and_only_chosen_cards_count(monkeypatch):
    def card(size):
        return SimpleNamespace(process_index=0, memory_stats=lambda: {"bytes_limit": size})

    monkeypatch.setattr(_placement, "is_accelerator", lambda: True)
    monkeypatch.setattr(_devices, "devices", lambda: [card(80e9), card(2e9)])
    assert _devices.device_bytes() == 2e9
    chains = _placement.chunk_size(4096, 10_000 * 10)
    assert 0 < chains * _placement.MATRIX_COPIES * 8 * 10_000 * 10 < 1e9


def test_identifiers_beyond_float64_stay_distinct_in_a_users_moments():
    def moments(row, mean):
        return (row["id"] == row["first"]) * (row["x"] * row["k"] ** 2 - mean)

    ids, k = 2**60 + np.arange(100) % 2, np.ones(100, int)
    data = {"id": ids, "first": np.full(100, 2**60), "x": X + np.arange(100) % 2, "k": k}
    assert jaxel.estimate(moments, data, 0.0).summary().iloc[0, 0] == pytest.approx(X[::2].mean())


@pytest.mark.floors
@pytest.mark.parametrize(
    "zone",
    ["Asia/Tokyo", "dateutil/Europe/Oslo", tz.tzoffset(None, 3600), tz.tzutc(), tz.tzlocal()],
)
def test_times_in_any_zone_that_is_saved_are_loaded(zone, tmp_path):
    try:
        times = pd.DataFrame({"t": pd.date_range("2020-03-01", periods=3, freq="20D", tz=zone)})
    except AttributeError:
        pytest.skip("this pandas cannot make times in a zone that dateutil read from a file")
    Posterior(draws=X[None], modes=times).save(tmp_path / "fit")
    assert list(jaxel.load(tmp_path / "fit").modes["t"]) == list(times["t"])


def test_a_file_too_large_for_memory_is_refused_before_it_is_read(tmp_path, monkeypatch):
    Posterior(draws=np.zeros((4, 50_000))).save(tmp_path / "fit")
    monkeypatch.setattr(_placement, "available_bytes", lambda: 1_000_000)
    monkeypatch.setattr(zipfile.ZipFile, "read", lambda *_: pytest.fail("a member was read"))
    with pytest.raises(ValueError, match=r"Loading .* needs about"):
        jaxel.load(tmp_path / "fit")


def test_a_checkpoint_that_cannot_be_replaced_costs_one_warning(tmp_path, monkeypatch):
    def replace_unless_there(source, target, replace=os.replace):
        if str(target).endswith("run") and os.path.exists(target):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_unless_there)
    monkeypatch.setattr(_checkpoint, "INTERVAL", 0)
    with pytest.warns(jaxel.JaxelWarning, match="could not be written") as caught:
        result = jaxel.fit(
            jaxel.equations.mean(), X, Normal(0, 5), 0.0, checkpoint=tmp_path / "run"
        )
    assert result.converged and len(caught) == 1 and os.listdir(tmp_path) == ["run"]


def test_a_result_prints_on_a_console_without_greek(monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(Posterior(draws={"τ": X.reshape(2, 50)}), flush=True)
    assert b"\\u03c4" in console.buffer.getvalue()


@pytest.mark.floors
@pytest.mark.parametrize("is_double", [False, True])
def test_a_chunks_thread_computes_in_the_precision_of_the_callers_scope(is_double):
    jax.config.update("jax_enable_x64", not is_double)
    try:
        with jax.enable_x64(is_double):
            doubled = _placement.map_chains(lambda _, x: 2 * x, None, X, chunk=50)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert doubled.dtype == (np.float64 if is_double else np.float32)
