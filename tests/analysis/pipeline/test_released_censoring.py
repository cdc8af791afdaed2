"""Censored fits by the last release keep their Kaplan-Meier weights and their equations."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxel

pytestmark = pytest.mark.filterwarnings("ignore::jaxel.JaxelWarning")  # the run is short
FOLDER = Path(__file__).with_name("released") / "d163941" / "censored"
FRAME, SHORT = map(runpy.run_path(str(FOLDER / "write.py")).get, ["FRAME", "SHORT"])
SAID = dict(np.load(FOLDER / "said.npz"))


def test_a_saved_estimate_finds_new_intervals_under_its_own_weights():
    found = jaxel.load(FOLDER / "estimate.jaxel").summary(0.8)
    np.testing.assert_allclose(found, SAID["summary"], rtol=1e-6)


@pytest.mark.slow
def test_a_checkpoint_is_resumed_by_the_keyword_that_its_refusal_names(tmp_path):
    path = shutil.copy(FOLDER / "quantreg.checkpoint", tmp_path)
    with pytest.raises(ValueError, match='defaults, censoring="independent" resumes it'):
        jaxel.quantreg("y ~ x", FRAME, checkpoint=path, **SHORT)
    found = jaxel.quantreg("y ~ x", FRAME, checkpoint=path, censoring="independent", **SHORT)
    np.testing.assert_allclose(found.draws, SAID["draws"], rtol=1e-9)
    assert found.fingerprint["scheme"] == SAID["scheme"]
    assert "The equations are the checkpoint's" in repr(found)
