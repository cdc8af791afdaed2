"""Values to JSON and arrays, and back, with no pickle.

Files must open in every later release. Add tags and kinds, and give new fields defaults, but
never change what an existing one means. docs/formats.md describes the format.

A file names no module or class of ours. A class is stored under the kind that it registers, and its
fields under their own names, all of which `test_stored_names.py` holds fixed.
"""

import collections
import dataclasses
import functools
import io
import math
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from jax import tree_util

import jaxel
from jaxel.formulas.frames._forms import zone_name
from jaxel.formulas.terms._encoder import Encoder
from jaxel.results.files._older_releases import upgraded_node
from jaxel.runtime.compiling._modules import bare

# The public functions that make results. The first use of one imports it, and so registers the
# kinds that it can make.
_ANALYSES = "fit", "regression", "quantreg", "estimate", "select", "dag", "calibrate"
_CLASSES: dict[str, type] = {}

Result = TypeVar("Result")


class NewerFile(Exception):
    """The file holds something that this release does not know."""


def register(kind: str) -> Callable[[type[Result]], type[Result]]:
    """A decorator that lets a dataclass or a named tuple be saved under `kind`."""

    def decorate(cls: type[Result]) -> type[Result]:
        _CLASSES[kind] = cls
        return cls

    return decorate


def kind_of(value: Any) -> str | None:
    return next((kind for kind, cls in _CLASSES.items() if type(value) is cls), None)


def stored_fields(cls: Any) -> list[str] | None:
    """The fields that a file holds of a dataclass or a named tuple; None for any other class."""
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls) if field.init]
    is_named_tuple = issubclass(cls, tuple) and hasattr(cls, "_fields")
    return list(cls._fields) if is_named_tuple else None


def pack_value(value: Any, arrays: list[np.ndarray]) -> Any:
    """JSON for `value`, whose arrays move to `arrays`. Every JSON object has a `type`."""

    def pack(item: Any) -> Any:
        return pack_value(item, arrays)

    if isinstance(value, float) and not isinstance(value, np.generic):
        return value if math.isfinite(value) else {"type": "float", "value": str(value)}
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, list):
        return [pack(item) for item in value]
    if isinstance(value, Encoder):
        return {"type": "encoder", "value": value.to_data()}
    kind = kind_of(value)
    if not isinstance(value, tuple | dict) and not kind and _is_pytree_node(value):
        return _pack_pytree_node(value, pack)
    if (names := stored_fields(type(value))) is not None:
        plain: dict[str, Any] = getattr(value, "_saved_forms", dict)()
        fields = {name: pack(plain.get(name, getattr(value, name))) for name in names}
        if kind:
            return {"type": "result", "kind": kind, "fields": fields}
        return {"type": "record", "name": type(value).__name__, "fields": fields}
    if isinstance(value, tuple):
        return {"type": "tuple", "items": pack(list(value))}
    if isinstance(value, Mapping):
        return {"type": "dict", "keys": pack(list(value)), "values": pack(list(value.values()))}
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return _pack_pandas(value, pack)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.hasobject:
            return {"type": "objects", "shape": list(array.shape), "items": pack(list(array.flat))}
        arrays.append(array)
        tag = "scalar" if isinstance(value, np.generic) else "array"
        return {"type": tag, "file": f"arrays/{len(arrays) - 1}.npy"}
    raise ValueError(
        f"A {type(value).__name__} cannot be saved. Use arrays, numbers and text, in dicts, "
        "lists, tuples or dataclasses."
    )


def _is_pytree_node(value: Any) -> bool:
    return not tree_util.all_leaves([value])


def _pack_pytree_node(value: Any, pack: Callable[[Any], Any]) -> Any:
    """A user's own container, as the plain one that has the same children under the same names."""
    value = bare(value)
    children, _ = tree_util.tree_flatten_with_path(value, is_leaf=lambda item: item is not value)
    if all(isinstance(key, tree_util.GetAttrKey) for (key,), _ in children):
        fields = {key.name: pack(child) for (key,), child in children}
        return {"type": "record", "name": type(value).__name__, "fields": fields}
    if all(isinstance(key, tree_util.DictKey) for (key,), _ in children):
        return pack({key.key: child for (key,), child in children})
    return pack(tuple(child for _, child in children))


def _pack_pandas(value: Any, pack: Callable[[Any], Any]) -> dict[str, Any]:
    if isinstance(value, pd.DataFrame):
        data = [_pack_column(column, pack) for _, column in value.items()]
        axes = {"index": pack(value.index), "columns": pack(value.columns)}
        return {"type": "frame", **axes, "data": data}
    if isinstance(value, pd.Series):
        labels = {"index": pack(value.index), "name": pack(value.name)}
        return {"type": "series", **labels, "data": _pack_column(value, pack)}
    levels = [_pack_column(value.get_level_values(level), pack) for level in range(value.nlevels)]
    return {"type": "index", "names": pack(list(value.names)), "levels": levels}


def _pack_column(column: Any, pack: Callable[[Any], Any]) -> Any:
    if isinstance(column.dtype, np.dtype):
        return pack(column.to_numpy())
    if isinstance(column.dtype, pd.CategoricalDtype):
        parts = {"codes": pack(column.array.codes), "levels": pack(column.dtype.categories)}
        return {"type": "categorical", **parts, "ordered": bool(column.dtype.ordered)}
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = pd.Series(column).dt.tz_convert(zone_name(column.dtype.tz) or "UTC")
    items = column.to_numpy(dtype=object, na_value=None).tolist()
    if isinstance(column.dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
        items = [None if pd.isna(item) else str(item) for item in items]
    return {"type": "column", "dtype": str(column.dtype), "items": pack(items)}


def unpack(node: Any, archive: zipfile.ZipFile) -> Any:
    def part(key: str) -> Any:
        return unpack(node[key], archive)

    def fields() -> dict[str, Any]:
        return {name: unpack(item, archive) for name, item in node["fields"].items()}

    if isinstance(node, list):
        return [unpack(item, archive) for item in node]
    if isinstance(node, dict):
        node = upgraded_node(node, lambda item: unpack(item, archive))
    if not isinstance(node, dict):
        return node
    match node["type"]:
        case "float":
            return float(node["value"])
        case "tuple":
            return tuple(part("items"))
        case "dict":
            return dict(zip(part("keys"), part("values"), strict=True))
        case "array" | "scalar":
            # Reading the member to its end is what makes zipfile compare the checksum.
            member = io.BytesIO(archive.read(node["file"]))
            array = _read_array(member)
            return array[()] if node["type"] == "scalar" else array
        case "objects":
            return np.fromiter(part("items"), dtype=object).reshape(node["shape"])
        case "record":
            return _record(node["name"], tuple(node["fields"]), tuple(fields().values()))
        case "result":
            cls = class_of(node["kind"])
            if unknown := set(node["fields"]) - set(stored_fields(cls) or ()):
                raise NewerFile(f"the unknown field {min(unknown)!r}")
            return cls(**fields())
        case "encoder":
            return Encoder.from_data(node["value"])
        case "column":
            return _column(part("items"), node["dtype"])
        case "categorical":
            return pd.Categorical.from_codes(part("codes"), part("levels"), node["ordered"])
        case "index":
            levels = [pd.Index(x, dtype=x.dtype, tupleize_cols=False) for x in part("levels")]
            index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
            index.names = part("names")
            return index
        case "series":
            data = part("data")
            return pd.Series(data, part("index"), data.dtype, part("name"))
        case "frame":
            data = {j: pd.Series(x, dtype=x.dtype) for j, x in enumerate(part("data"))}
            frame = pd.DataFrame(data, index=range(len(index := part("index"))))
            return frame.set_axis(index).set_axis(part("columns"), axis=1)
    raise NewerFile(f"a value of the unknown type {node['type']!r}")


def _read_array(member: io.BytesIO) -> np.ndarray:
    """NumPy allocates whatever shape a header states, before it reads any values."""
    major, _ = np.lib.format.read_magic(member)
    read = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(member)
    if math.prod(shape) * dtype.itemsize > len(member.getvalue()):
        raise ValueError(f"an array of shape {shape} is cut short")
    member.seek(0)
    return np.lib.format.read_array(member, allow_pickle=False)


def _column(items: list[Any], dtype: str) -> Any:
    """A null marks each missing item, whatever the pandas that wrote or reads it."""
    if dtype == "str" and not isinstance(pd.api.types.pandas_dtype(dtype), pd.StringDtype):
        # Before pandas 3 this dtype is NumPy's, which would turn a null into the text "None".
        return np.array([np.nan if item is None else item for item in items], dtype=object)
    return pd.array(items, dtype=dtype)


@functools.cache
def _record_type(name: str, fields: tuple[str, ...]) -> Any:
    """A stand-in for a class that we must not import. Cached, so that pytree structures match."""
    namedtuple: Any = collections.namedtuple  # mypy allows it only names that are written out
    cls = namedtuple(name if name.isidentifier() else "Record", fields, rename=True)
    # Pickle finds a class by its name in a module, and this one is in none.
    cls.__reduce__ = lambda record: (_record, (name, fields, tuple(record)))
    return cls


def _record(name: str, fields: tuple[str, ...], values: tuple) -> Any:
    return _record_type(name, fields)(*values)


def class_of(kind: str) -> type:
    """The class registered under `kind`. A file's text never chooses what is imported."""
    for analysis in _ANALYSES:
        if kind not in _CLASSES:
            getattr(jaxel, analysis)
    if kind not in _CLASSES:
        raise NewerFile(f"a result of the unknown kind {kind!r}")
    return _CLASSES[kind]
