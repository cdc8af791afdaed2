"""What earlier releases wrote for formulas and columns that none of their kept files has."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from jaxel.results.files._packing import pack_value, unpack


def opened(result, change):
    arrays = []
    node = pack_value(result, arrays)
    change(node["fields"])
    with zipfile.ZipFile(io.BytesIO(), "w") as archive:
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w") as member:
                np.save(member, array)
        return unpack(node, archive)


@pytest.mark.parametrize(
    ("terms", "is_shown"),
    [
        ("x + np.log(x) + g", True),
        ("0 + g + x:g + x", True),
        ("C(k, Treatment(2))", True),
        ("np.log(x)", False),
        ("C(g, Sum)", False),
        ("C(k > 1)", False),
        ("x + x:g", False),
    ],
)
def test_the_first_releases_variables_come_back_if_its_columns_show_them(
    terms, is_shown, made, frame
):
    result = made(f"y ~ {terms}", frame)
    # A later release that saved such a result again gave it a frame of null.
    for change in (lambda fields: fields.pop("frame"), lambda fields: fields.update(frame=None)):
        found = opened(result, change).frame
        assert (found is not None) == is_shown
        assert found is None or found.to_dict() == result.frame.to_dict()


def test_an_absorbed_variable_has_no_effect_though_the_file_lists_none_as_held(made, frame):
    result = made("y ~ x + x:k", frame, absorb="k")
    loaded = opened(result, lambda fields: fields["encoder"]["value"].pop("confounded"))
    with pytest.raises(ValueError, match="hold that of k itself"):
        loaded.effects("k")


def test_times_in_a_zone_that_was_named_by_its_file_keep_their_instants():
    dtype = "datetime64[ns, tzfile('/usr/share/zoneinfo/Asia/Tokyo')]"
    node = {"type": "column", "dtype": dtype, "items": ["2020-01-01 09:00:00+09:00", None]}
    first, second = unpack(node, None)
    assert first == pd.Timestamp("2020-01-01", tz="UTC") and first.hour == 9 and second is pd.NaT
