"""Files that released commits wrote open whole, and say what they said then."""

import importlib.util
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

import jaxel
from jaxel.results._posterior import import_arviz

pytestmark = [pytest.mark.floors, pytest.mark.filterwarnings("error::jaxel.JaxelWarning")]
FOLDER = Path(__file__).with_name("released")
SAID = json.loads((FOLDER / "said.json").read_text())
NEW = {"x": [0.5, 1.5], "w": [0.0, 1.0], "g": ["a", "b"], "school": [0, 99]}
FOLDERS = {"5cc19af": FOLDER, "3eb2177": FOLDER / "3eb2177", "d163941": FOLDER / "d163941"}
FILES = [
    pytest.param(path.stem, folder, id=f"{path.stem}-{commit}")
    for commit, folder in FOLDERS.items()
    for path in sorted(folder.glob("*.jaxel"))
]


def load(name, folder=FOLDER):
    return jaxel.load(folder / f"{name}.jaxel")


@pytest.mark.parametrize(("name", "folder"), FILES)
def test_a_file_opens_whole_and_gives_the_same_numbers_and_verdict(name, folder, tmp_path):
    result, said = load(name, folder), json.loads((folder / "said.json").read_text())[name]
    with zipfile.ZipFile(folder / f"{name}.jaxel") as archive:
        assert set(json.loads(archive.read("jaxel.json"))["payload"]["fields"]) <= set(dir(result))
    for column, values in said["summary"].items():
        np.testing.assert_allclose(result.summary()[column], values, rtol=1e-9, err_msg=column)
    assert np.asarray(getattr(result, "converged", True)).tolist() == said["converged"]
    if "predict" in said:
        np.testing.assert_allclose(result.predict(NEW), said["predict"], rtol=1e-12)
    if "group_effects" in said:
        np.testing.assert_allclose(result.group_effects(), said["group_effects"], rtol=1e-9)
    assert "<table" in result._repr_html_()
    result.save(tmp_path / "again")
    assert repr(jaxel.load(tmp_path / "again")) == repr(result)
    if name == "estimate":
        with pytest.raises(ValueError, match="loaded estimate"):
            result.plot()
    else:
        assert np.ravel(result.plot())[0].figure.axes


def test_old_results_go_into_one_table():
    found = jaxel.table({name: load(name) for name in SAID if name != "calibration"})
    entries = found.to_frame().to_dict()
    assert entries["estimate"]["mean", "upper"] == SAID["estimate"]["summary"]["upper"][1]
    assert entries["select"]["w", "inclusion"] == SAID["select"]["summary"]["inclusion"][2]
    assert entries["dag: y"]["x", "mean"] == load("dag").nodes["y"].summary().loc["x", "mean"]
    assert "not recorded" in str(found) and "P(in)" in found.to_latex()
    with pytest.raises(ValueError, match="Calibration, with no coefficients"):
        jaxel.table(load("calibration"))


def test_old_results_have_hypotheses_and_the_effects_that_their_columns_allow():
    fit, iv, quantiles, logit = map(load, ["fit", "iv", "quantreg", "regression"])
    ratio = (fit.draws["km/h"] / fit.draws["mean"]).mean()
    assert fit.hypothesis("km/h / mean")["mean"].item() == pytest.approx(ratio)
    assert fit.evidence() == fit.known_evidence
    with pytest.raises(ValueError, match="loaded result"):
        quantiles.evidence()

    b = iv.summary()["mean"]
    assert iv.effects("x")["mean"].item() == pytest.approx(b["x"])
    with pytest.raises(ValueError, match="saved by version 0.1.0.*frame="):
        iv.effects("w")
    found = iv.effects("w", frame=NEW)["mean"].item()
    assert found == pytest.approx(b["np.exp(w)"] * np.exp(NEW["w"]).mean(), rel=1e-5)

    with pytest.warns(jaxel.JaxelWarning, match="no counts or survey weights"):
        slopes, differences = quantiles.effects("x"), logit.effects("g")
    means, x = quantiles.draws.mean(axis=(0, 1)), quantiles.X[:, 1].mean()
    np.testing.assert_allclose(slopes["mean"], means @ [0, 1, 2 * x], rtol=1e-6)
    base = logit.draws[..., :2] @ logit.X[:, :2].T
    expected = (expit(base + logit.draws[..., 2:]) - expit(base)).mean()
    assert differences.loc["g: b - a", "mean"] == pytest.approx(expected)
    assert len(logit.plot_effect("x").lines) == 1


@pytest.mark.parametrize("name", ["quantreg", "regression", "select"])
def test_a_checkpoint_gives_the_draws_that_it_holds(name):
    held, result = jaxel.load(FOLDER / f"{name}.checkpoint"), load(name)
    assert "2 chains of 40 draws, in the sampler's working units" in repr(held)
    assert held.logdensity.shape == (2, 40) and np.isfinite(held.logdensity).all()
    if name == "select":
        np.testing.assert_array_equal(held.draws["included"], result.draws.included)
        assert np.corrcoef(held.draws["variance"][0], result.draws.variance[0])[0, 1] > 1 - 1e-9
    else:  # working units are an affine map of the data's
        working = np.column_stack([np.ones(80), held.draws.reshape(80, -1)])
        draws = result.draws.reshape(80, -1)
        np.testing.assert_allclose(working @ np.linalg.lstsq(working, draws)[0], draws, atol=1e-9)


def test_a_name_with_a_slash_goes_to_arviz_and_netcdf(tmp_path):
    fit = load("fit")
    held = fit.to_arviz().posterior
    np.testing.assert_array_equal(held["km\N{DIVISION SLASH}h"], fit.draws["km/h"])
    if importlib.util.find_spec("h5netcdf"):  # ArviZ 1 does not bring it
        fit.to_arviz().to_netcdf(tmp_path / "draws.nc", engine="h5netcdf")
        again = import_arviz().from_netcdf(tmp_path / "draws.nc").posterior
        np.testing.assert_array_equal(again["km\N{DIVISION SLASH}h"], fit.draws["km/h"])
