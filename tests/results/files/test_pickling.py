"""Results survive `pickle`, as workers need, and `deepcopy`."""

import copy
import json
import pickle
import re
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxel
from jaxel.results.files._packing import pack_value

pytestmark = pytest.mark.filterwarnings("ignore::jaxel.ConvergenceWarning")  # the runs are short
FILES = sorted(Path(__file__).with_name("released").glob("d163941/*.jaxel"))
X, NOISE = np.random.default_rng(0).exponential(size=(2, 60))
FRAME, SHORT = {"x": X, "y": X + NOISE}, {"chains": 8, "draws": 24}


class Centre(NamedTuple):
    mu: float


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def contents(result):
    arrays = []
    fields = json.dumps(pack_value(result, arrays))
    # Only a class of the user's is stored under its name. Each of ours must register a kind.
    assert set(re.findall(r'"record", "name": "(\w+)"', fields)) <= {"Centre"}
    return fields, [(array.dtype, array.tobytes()) for array in arrays], repr(result)


@pytest.mark.parametrize("copied", [pickled, copy.deepcopy])
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_copy_of_every_kind_holds_all_that_the_result_does(path, copied):
    result = jaxel.load(path)
    assert contents(copied(result)) == contents(result)
    if path.stem != "calibration":
        table = jaxel.table(result)
        assert str(copied(table)) == str(table)


def test_a_pickle_leaves_out_lambdas_and_a_deep_copy_keeps_them():
    result = jaxel.fit(lambda x, mu: x - mu, X, lambda mu: -(mu**2) / 50, 0.0, **SHORT)
    early, deep = pickled(result), copy.deepcopy(result)
    assert contents(early) == contents(deep) == contents(result)
    with pytest.raises(ValueError, match=r"pickled one.*Call \.evidence\(\) before"):
        early.evidence()
    assert deep.evidence(draws=500) == result.evidence(draws=500) == pickled(result).evidence()


def test_a_pickle_keeps_a_likelihood_of_our_own_in_float64():
    result = jaxel.regression("y ~ x", FRAME, prior="weak", **SHORT)
    with jax.enable_x64(False):
        again = pickled(result)
    assert contents(again) == contents(result)
    likelihoods = (jax.tree.leaves(x._density.target.likelihood) for x in (again, result))
    np.testing.assert_equal(*map(jax.device_get, likelihoods))


def test_a_pickled_estimate_has_its_intervals_and_a_deep_copy_can_profile(tmp_path):
    result = jaxel.estimate(lambda x, theta: x - theta.mu, X, Centre(0.0))
    again = pickled(result)
    assert again.interval() == result.interval() and isinstance(again.theta, Centre)
    with pytest.raises(ValueError, match="pickled one.*before you save or return it"):
        again.test("mu = 1")
    assert copy.deepcopy(result).test("mu = 1") == result.test("mu = 1")
    result.save(tmp_path / "file")  # loading gives `Centre` a stand-in, which is in no module
    assert pickled(jaxel.load(tmp_path / "file")).interval()[0].mu == result.interval()[0].mu


def test_a_pickled_estimate_of_a_formula_can_still_profile():
    result = jaxel.estimate("y ~ x", FRAME)
    again = pickled(result)
    assert not result.known_intervals and contents(again) == contents(result)
    np.testing.assert_allclose(again.interval(0.9), result.interval(0.9), rtol=1e-6)
