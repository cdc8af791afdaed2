"""The names that files hold, which a change to the code must leave as they are.

A new kind or field is added here. To rename a field, convert the old name in `_older_releases.py`.
"""

import json
import re
import zipfile
from pathlib import Path

import pytest

from jaxel.equations._marginal_scores import Runs
from jaxel.inference._small_sample import Alone
from jaxel.results.files import _packing
from jaxel.results.files._packing import NewerFile, class_of, stored_fields

POSTERIOR = """draws sampler moves notes superchains prior modes problem rows clusters
    known_diagnostics"""
MAXIMUM = "kept_units weights statistic df pvalue small_sample"
FIT = f"{POSTERIOR} {MAXIMUM} equations fingerprint known_evidence estimate"
ESTIMATE = f"""{MAXIMUM} theta covariance notes maxima family rows clusters sampling
    known_intervals known_sets"""
FORMULA = """terms response encoder X link response_labels y frame offset trials left_out
    row_weights collection absorbed first_stage censoring"""
REGRESSION = f"{FIT} {FORMULA} two_stage two_stage_se profile"
QUANTILES = f"""{FIT} {FORMULA} taus bandwidth predictor least_squares joint shared shrink
    noncrossing is_collinear is_followed"""
FIELDS = {
    "posterior": POSTERIOR,
    "fit": FIT,
    "regression": REGRESSION,
    "pooled_regression": f"{REGRESSION} groups",
    "quantreg": QUANTILES,
    "pooled_quantreg": f"{QUANTILES} groups",
    "estimate": ESTIMATE,
    "formula_estimate": f"{ESTIMATE} {FORMULA} working",
    "pooled_estimate": f"{ESTIMATE} {FORMULA} working groups",
    "select": f"{POSTERIOR} {FORMULA} columns column_terms table tau",
    "dag": "names roots nodes notes",
    "calibration": "names truths ranks means sds ess r_hat solver_failures lengths warned notes",
    "affine_coordinates": "shift matrix distinct log_determinant",
    "calibrated": "degrees weight freedom alone crossed",
    "collection": "options blocks Z is_stand_in",
    "group_quantiles": "ratios centres coefficients scale",
    "group_ratios": "knots heights codes",
    "grouping_factor": "name labels columns encoders of_leaf unpooled forms",
    "groups": "factors leaf_of_row Z model law work",
    "kept_units": "labels is_shown family working has_formula influence",
    "linear_bayes": "products heads blocks bases scale coefficients",
    "model_position": "included beta variance",
    "model_table": "included probabilities errors inclusion_errors",
    "normal_effects": "runs link blocks has_dispersion nodes basis coefficients",
}


def test_every_kind_keeps_its_name_and_the_names_of_its_fields():
    with pytest.raises(NewerFile):
        class_of("none")  # which looks in every analysis
    ours = {kind: cls for kind, cls in _packing._CLASSES.items() if cls.__module__[:6] == "jaxel."}
    found = {kind: sorted(stored_fields(cls)) for kind, cls in ours.items()}
    assert found == {kind: sorted(names.split()) for kind, names in FIELDS.items()}


def test_the_text_by_which_fields_are_read_back_stays():
    runs = {"x", "z", "y", "failures", "offset", "counts", "back", "is_last", "products"}
    assert set(Runs._fields) == runs  # the keys of `normal_effects.runs`
    assert set(Alone) >= {  # the values of `calibrated.alone`
        "the units are too few for an empirical likelihood",
        "the log ratio levels off under this sampling design",
    }


def test_the_last_release_left_a_file_of_every_kind():
    kinds = set()
    for path in Path(__file__).with_name("released").glob("d163941/*.jaxel"):
        with zipfile.ZipFile(path) as archive:
            payload = json.loads(archive.read("jaxel.json"))["payload"]
        kinds |= set(re.findall(r'"kind": "(\w+)"', json.dumps(payload)))
    newer = {"calibrated", "normal_effects", "kept_units"}
    were_records = {"collection", "model_position", "model_table"}
    assert set(FIELDS) - kinds == {"posterior", *newer, *were_records}  # the first is a base class
