import importlib
import io
import json
import sys
import zipfile
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

from jaxel.formulas._read import build_design
from jaxel.results._posterior import Posterior
from jaxel.results.files._packing import register
from jaxel.results.files._storage import load, read, write

pytestmark = pytest.mark.filterwarnings("error")


class State(NamedTuple):
    position: Any
    step: int


@jax.tree_util.register_dataclass
@dataclass
class Parameters:
    slope: Any
    label: str = field(metadata={"static": True})


@register("test-network")
@dataclass(kw_only=True, eq=False)
class Network(Posterior):
    nodes: dict
    encoder: Any


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.jaxel"


def round_trip(path, value):
    write(path, "checkpoint", value)
    return read(path, "checkpoint")


def by_hand(path, payload, version=1, **arrays):
    manifest = {"format": "jaxel", "version": version, "kind": "result", "payload": payload}
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("jaxel.json", json.dumps(manifest))
        for name, array in arrays.items():
            np.save(buffer := io.BytesIO(), array)
            archive.writestr(f"arrays/{name}.npy", buffer.getvalue())


def test_plain_values_come_back_with_their_types(path):
    value = {
        (0.5, "é"): [None, True, 2**70, 0.1, float("nan"), -float("inf"), ()],
        "type": State({3: np.float32(1.5)}, np.int64(2)),
        "arrays": [np.arange(3, dtype=np.uint32), np.array(["a"]), np.zeros((0, 2)), np.array(1.0)],
    }
    assert repr(round_trip(path, value)) == repr(value)


def test_frames_and_series_come_back_with_their_dtypes(path):
    frame = pd.DataFrame(
        {
            "terms": [("a", "b"), ("c", "d")],
            "ragged": [(), ("a",)],
            "text": ["a", None],
            7: [0.5, np.nan],
            "nullable": pd.array([1, None]),
            "level": pd.Categorical(["b", None], ["b", "a"], ordered=True),
            "day": pd.to_datetime(["2020-01-01", None]),
            "instant": pd.to_datetime(["2020-01-01", None], utc=True),
        }
    ).set_axis(pd.MultiIndex.from_tuples([(0.5, "x"), (0.5, "x")], names=["tau", "term"]))
    empty = frame[:0].set_axis(frame.index[:0].remove_unused_levels())
    for table in (frame, empty, frame.reset_index(), frame.set_index("terms")):
        pd.testing.assert_frame_equal(round_trip(path, table), table)
    for name in ("terms", "text", 7):
        pd.testing.assert_series_equal(round_trip(path, frame[name]), frame[name])


def test_a_nested_result_comes_back_whole_and_still_predicts(path):
    design = build_design("y ~ center(x) + g", {"y": [1, 2, 3], "x": [1, 2, 6], "g": list("aab")})
    draws = np.random.default_rng(0).normal(size=(2, 10))
    inner = Posterior(draws=Parameters(draws, "static"), moves={"step": {"accepted": 3}})
    result = Network(draws=draws, nodes={"a": inner}, encoder=design.encoder, notes=["thin"])
    result.save(path)
    loaded = load(path)
    assert type(loaded) is Network
    assert (repr(loaded), repr(loaded.nodes["a"])) == (repr(result), repr(inner))
    assert loaded.nodes["a"].moves == inner.moves
    np.testing.assert_array_equal(loaded.nodes["a"].draws.slope, draws)
    assert loaded.encoder.transform({"x": [4], "g": ["b"]}).tolist() == [[1, 1, 1]]


def test_a_version_one_file_written_from_the_manual_opens(path):
    pairs = {"type": "dict", "keys": ["mu"], "values": [{"type": "array", "file": "arrays/a.npy"}]}
    by_hand(path, {"type": "result", "kind": "posterior", "fields": {"draws": pairs}}, a=np.eye(2))
    np.testing.assert_array_equal(load(path).draws["mu"], np.eye(2))


def test_a_file_cannot_choose_a_module_to_import(path, monkeypatch):
    path.with_name("late_result.py").write_text(
        "import dataclasses\nfrom jaxel.results.files._packing import register\n"
        "@register('late_result')\n@dataclasses.dataclass\nclass Late:\n    value: int\n"
    )
    monkeypatch.syspath_prepend(path.parent)
    by_hand(path, {"type": "result", "kind": "late_result", "fields": {"value": 3}})
    with pytest.raises(ValueError, match="unknown kind 'late_result'"):
        load(path)
    assert "late_result" not in sys.modules
    importlib.import_module("late_result")
    assert load(path).value == 3


@pytest.mark.parametrize(
    ("payload", "version"),
    [
        (None, 2),
        ({"type": "novelty"}, 1),
        ({"type": "result", "kind": "posterior", "fields": {"novelty": 1}}, 1),
    ],
)
def test_a_newer_file_says_to_upgrade(path, payload, version):
    by_hand(path, payload, version)
    with pytest.raises(ValueError, match="newer jaxel.*Upgrade"):
        load(path)


def test_a_pickled_array_is_refused(path):
    by_hand(path, {"type": "array", "file": "arrays/a.npy"}, a=np.array([{}]))
    with pytest.raises(ValueError, match="corrupt.*allow_pickle"):
        load(path)


def test_foreign_files_are_refused(path):
    write(path, "cache", 1)
    with pytest.raises(ValueError, match="holds a cache, not a result"):
        load(path)
    np.savez(buffer := io.BytesIO(), a=1)
    for contents in (b"", b"y,x\n1,2\n", buffer.getvalue()):
        path.write_bytes(contents)
        with pytest.raises(ValueError, match="not a jaxel file"):
            load(path)


def test_no_truncation_or_changed_byte_gives_wrong_numbers(path):
    write(path, "checkpoint", [np.arange(3.0), 0.25])
    whole = path.read_bytes()
    for at in range(2, len(whole)):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="truncated or corrupt"):
            read(path, "checkpoint")
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        try:
            array, number = read(path, "checkpoint")
        except ValueError as error:
            assert str(path) in str(error)
        else:
            assert (array.tolist(), number) == ([0, 1, 2], 0.25)


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    write(path, "checkpoint", "old")
    with pytest.raises(ValueError, match="function cannot be saved"):
        write(path, "checkpoint", interrupt)
    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write(path, "checkpoint", np.zeros(3))
    assert read(path, "checkpoint") == "old"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.floors
def test_missing_text_written_by_pandas_3_stays_missing(path):
    column = {"type": "column", "dtype": "str", "items": ["a", None, "None"]}
    index = {"type": "index", "names": [None], "levels": [column]}
    by_hand(path, {"type": "series", "index": index, "name": None, "data": column})
    for loaded in (load(path), load(path).index):
        assert loaded.isna().tolist() == [False, True, False]
        assert loaded.dropna().tolist() == ["a", "None"]
