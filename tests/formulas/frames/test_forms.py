"""New rows mean what the fitted ones did, in whichever time zone or number type they come."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxel.formulas._read import build_design
from jaxel.formulas.terms._encoder import Encoder

pytestmark = pytest.mark.filterwarnings("error")

# The clocks change within these days.
DAYS = pd.Series(pd.date_range("2020-03-28", periods=3, tz="Europe/Paris").repeat(4))
IDS = pd.Series(2**60 + np.arange(3).repeat(4))


def fitted(term, column):
    """The design matrix, and the encoder as a file would give it back."""
    design = build_design(f"y ~ {term}", {"y": np.arange(12.0), "k": column})
    encoder = Encoder.from_data(json.loads(json.dumps(design.encoder.to_data())))
    return design.X, lambda new: encoder.transform({"k": new}, context={})


@pytest.mark.parametrize("term", ["C(k)", "I(k.dt.day)"])
@pytest.mark.parametrize("zone", ["Europe/Paris", "UTC", "-03:30"])
def test_the_same_instants_are_coded_alike_in_any_zone(term, zone):
    X, coded = fitted(term, DAYS.dt.tz_convert(zone))
    tokyo = DAYS.dt.tz_convert("Asia/Tokyo")
    for new in DAYS, tokyo, tokyo.astype("category"), DAYS.map(pd.Timestamp.isoformat):
        assert (coded(new) == X).all()


def test_times_with_and_without_a_zone_are_not_guessed_at():
    plain = DAYS.dt.tz_localize(None)
    with pytest.raises(ValueError, match=r"tz_localize\('Europe/Paris'\)"):
        fitted("C(k)", DAYS)[1](plain)
    with pytest.raises(ValueError, match="the fit had times without a time zone"):
        fitted("C(k)", plain)[1](DAYS)


@pytest.mark.parametrize(
    ("term", "column"), [("C(k)", IDS), ("k", IDS.astype("category")), ("C(k % 2)", IDS)]
)
def test_large_identifiers_are_refused_as_floats(term, column):
    X, coded = fitted(term, column)
    assert (coded(IDS.astype("Int64")) == X).all()
    for new in IDS.astype(float), IDS.astype(float).astype("category"):
        with pytest.raises(ValueError, match="'k' holds identifiers as floats"):
            coded(new)


def test_floats_are_taken_where_they_lose_nothing():
    for term, column in ("C(k)", IDS - 2**60), ("k", IDS * 2):
        X, coded = fitted(term, column)
        assert (coded(column.astype(float)) == X).all()
