"""What a person sees while a call runs: its phases, its hints, and each warning once."""

import inspect
import io
import re
import sys
import threading
import warnings

import numpy as np
import pytest

import jaxel
from jaxel.analysis.regression import _regression
from jaxel.runtime import _progress
from jaxel.runtime._placement import map_chains
from jaxel.runtime._progress import progress_bar
from jaxel.runtime._warnings import warn

X, NOISE = np.random.default_rng(0).normal(size=(2, 100))
REPORTING = "regression iv quantreg fit select dag estimate test compare run_chains"


def phases(written):
    return re.findall(r"\r([a-z]+)", written)


def test_a_fit_names_its_phases_in_order_and_ends_full(capsys):
    jaxel.fit(lambda x, mu: 2 * np.pi * (x - mu) / 3, X, None, 0.0, progress=True)
    out, err = capsys.readouterr()
    order = [phase for phase in dict.fromkeys(phases(err)) if phase != "compiling"]
    assert order == ["preparing", "searching", "tuning", "sampling"] and "compiling" in phases(err)
    assert err.rpartition("\r")[2].startswith("sampling: 100%") and not out


@pytest.mark.parametrize("name", REPORTING.split())
def test_the_line_is_drawn_before_the_input_is_read_and_an_error_erases_it(name, capsys):
    function = getattr(jaxel, name)
    parameters = inspect.signature(function).parameters
    required = [x for x in parameters.values() if x.default is x.empty and x.kind < x.KEYWORD_ONLY]
    with pytest.raises((ValueError, TypeError, AttributeError)):
        function(*[None] * len(required), progress=True)
    err = capsys.readouterr().err
    assert "progress" in parameters and err.startswith("\rpreparing [00:00]")
    assert "\n" not in err and err.endswith(" \r")


@pytest.mark.parametrize("progress", [None, True, False])
@pytest.mark.parametrize("place", ["file", "terminal", "notebook"])
def test_by_default_only_a_terminal_or_a_notebook_gets_the_line(place, progress, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    stream.isatty = lambda: place == "terminal"
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    if place != "notebook":
        del sys.modules["ipykernel"]
    jaxel.test(jaxel.equations.mean(), X, 0.0, progress=progress)
    assert bool(stream.getvalue()) == (place != "file" if progress is None else progress)


def test_a_word_for_progress_is_refused():
    with pytest.raises(ValueError, match="`progress` is 'no': pass True, False or None"):
        jaxel.estimate(jaxel.equations.mean(), X, 0.0, progress="no")


def test_compiling_in_a_chunks_thread_is_shown_and_then_the_phase_returns(capsys):
    with progress_bar(None, True):
        map_chains(lambda _, x: x + 1, None, np.zeros(2), chunk=1)
    seen = phases(capsys.readouterr().err)
    assert "compiling" in seen and seen[-1] == "preparing"


def test_the_line_is_redrawn_while_nothing_is_counted(monkeypatch):
    monkeypatch.setattr(_progress, "REDRAW_SECONDS", 0.01)
    with progress_bar(None, True) as bar:
        bar.refresh = (is_redrawn := threading.Event()).set
        assert is_redrawn.wait(60)


def test_a_warning_does_not_run_into_the_line(capsys):
    with warnings.catch_warnings(action="always"), progress_bar(None, True):
        warnings.showwarning = lambda message, *_: print(message, file=sys.stderr)
        warn("Look.")
    assert " \rLook.\n\rpreparing" in capsys.readouterr().err


def test_a_warning_that_several_levels_share_is_given_once_in_each_call():
    frame = {"y": (X + NOISE)[:20], "x": X[:20]}
    options = {"taus": [0.4, 0.6], "joint": False, "chains": 2, "draws": 40, "warmup": 8}
    for _ in range(2):
        with pytest.warns(jaxel.JaxelWarning) as caught:
            jaxel.quantreg("y ~ x", frame, prior="weak", family="adjusted", **options)
        assert sum("prior swamps it" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    ("levels", "options", "has_hint"),
    [
        (300, {}, True),
        (300, {"progress": False}, False),
        (300, {"link": "log"}, True),
        (300, {"link": "logit"}, False),
        (300, {"blocks": 2}, False),
        (20, {}, False),
    ],
)
def test_a_factor_of_many_levels_gets_a_word_on_absorb_where_that_would_work(
    levels, options, has_hint, monkeypatch, capsys
):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(_regression, "regression_model", interrupt)
    frame = {"y": np.random.default_rng(0).exponential(size=6000), "k": np.arange(6000) % levels}
    with warnings.catch_warnings(action="error"), pytest.raises(KeyboardInterrupt):
        jaxel.regression("y ~ C(k)", frame, **{"progress": True} | options)
    hint = re.search(r"C\(k\) has 300 levels.* absorb=\.\n", capsys.readouterr().err)
    assert bool(hint) == has_hint
