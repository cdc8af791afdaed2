"""All that jaxel knows of the files of earlier releases, which are brought up to date as they open.

`upgraded_node` serves saved results, and `upgraded_checkpoint` checkpoints. A result that only
lacks a field needs nothing here, since the field has a default. Where a release's posterior was not
today's, `advice_on_defaults` and `earlier_designs` say which call resumes its checkpoint.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxel.formulas.design._design import RegressionDesign
from jaxel.formulas.design._times import COX, INDEPENDENT, RELEASED, Censored
from jaxel.formulas.terms._encoder import Encoder
from jaxel.formulas.terms._expressions import evaluate
from jaxel.formulas.terms._transforms import TRANSFORMS

# The fields in which releases up to 0.2.0 wrote a `record`, and the kind that each now has.
RECORDS = {
    ("select", "draws"): "model_position",
    ("select", "table"): "model_table",
    ("quantreg", "collection"): "collection",
    ("pooled_quantreg", "collection"): "collection",
}
# The entries that an estimate's `working` has gained since release 0.2.0.
NEWER_WORKING: dict[str, dict[str, Any]] = {
    "formula_estimate": {"crossing": 0.0},
    "pooled_estimate": {"fit": None},
}


def upgraded_node(node: dict[str, Any], unpack: Callable[[Any], Any]) -> Any:
    """An object of a file's JSON as today's release would write it, or else its finished value."""
    match node["type"]:
        case "result":
            return node | {"fields": _upgraded_fields(node["kind"], node["fields"], unpack)}
        case "encoder":
            return _upgraded_encoder(node)
        case "column" if unit := re.fullmatch(r"datetime64\[(\w+), (tz|pytz).*\]", node["dtype"]):
            return _times_in_unnamed_zone(node["items"], node["dtype"], unit[1])
    return node


def _upgraded_fields(kind: str, saved: dict[str, Any], unpack: Callable) -> dict[str, Any]:
    fields = dict(saved)
    for name, node in saved.items():
        if (kind, name) in RECORDS and node and node["type"] == "record":
            fields[name] = node | {"type": "result", "kind": RECORDS[kind, name]}
    for key, value in NEWER_WORKING.get(kind, {}).items():
        if key not in (working := fields["working"])["keys"]:
            keys, values = [*working["keys"], key], [*working["values"], value]
            fields["working"] = working | {"keys": keys, "values": values}
    if "X" in fields and fields.get("frame") is None:
        parts = (unpack(fields.get(name)) for name in ("encoder", "X", "predictor"))
        fields["frame"] = _recovered_frame(*parts)
    return fields


class FirstEncoder(Encoder):
    """The encoder of a fit by release 0.1.0, which must code new rows as that release did.

    It computed `exp10(x)` as `x**10`, and left booleans and narrow integers to NumPy's arithmetic.
    """

    def _compute(self, factor: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
        scope = {**TRANSFORMS, "exp10": lambda x: np.power(x, 10), **names}
        return evaluate(factor, scope, state, widens=False)

    def is_categorical(self, variable: str) -> bool:
        """That release kept no list of categorical variables, but did keep the levels of `C(k)`."""
        calls = f"C({variable})", f"C({variable},"
        return any(self.name(factor).startswith(calls) for factor in self.levels)

    def to_data(self) -> dict[str, Any]:
        return super().to_data() | {"is_first_release": True}


def _upgraded_encoder(node: dict[str, Any]) -> Any:
    saved = node["value"]
    # Without a list of the variables that absorbed effects hold, the factors' own are known.
    held = [part for name in saved.get("absorbed", ()) for part in (name, *name.split(":"))]
    saved = {"confounded": list(dict.fromkeys(held)), "implied": []} | saved
    if saved.get("is_first_release", True):
        return FirstEncoder.from_data(saved)
    return node | {"value": saved}


def _recovered_frame(
    encoder: Encoder, X: np.ndarray, predictor: tuple[str, np.ndarray] | None
) -> pd.DataFrame | None:
    """The fitted rows' variables, which release 0.1.0 did not save, if its columns show them all.

    A number shows in a column of its own, and a factor in the indicators of its levels. No term is
    evaluated, since loading runs nothing.
    """
    columns = dict(zip(encoder.columns, X.T, strict=True))
    variables = dict([predictor] if predictor else [])
    for factor in encoder.factors:
        name, bare = encoder.name(factor), re.fullmatch(r"(?:C\()?(_column\d+_)([,)].*)?", factor)
        if factor in encoder.variables and name in columns:
            variables[name] = columns[name]
        elif bare and factor in encoder.levels:
            levels = encoder.levels[factor]
            coded = [columns.get(f"{name}[T.{x}]", columns.get(f"{name}[{x}]")) for x in levels]
            indicators = np.array([column for column in coded if column is not None])
            if len(indicators) >= len(levels) - 1 and np.isin(indicators, (0, 1)).all():
                # The reference level has no column, and is chosen where all the others are zero.
                chosen = np.argmax([np.full(len(X), 0.5) if x is None else x for x in coded], 0)
                labels = pd.Series(levels).to_numpy()[chosen]
                variables.setdefault(encoder.variables[bare[1]], labels)
    if not set(encoder.variables.values()) <= variables.keys():
        return None
    return pd.DataFrame({name: variables[name] for name in encoder.variables.values()})


def _times_in_unnamed_zone(items: list[Any], dtype: str, unit: str) -> Any:
    """A column whose dtype names its time zone by a `repr`, which pandas cannot read.

    Each item still has its offset from UTC, so no instant is lost.
    """
    zone = re.search(r"zoneinfo/([^']+)'", dtype)
    times = pd.to_datetime(pd.Series(items), utc=True, format="ISO8601").dt.as_unit(unit)
    return times.dt.tz_convert(zone[1] if zone else "UTC").array


def upgraded_checkpoint(
    saved: dict[str, Any], design: RegressionDesign | None = None, taus: np.ndarray | None = None
) -> dict[str, Any]:
    """A checkpoint's payload with today's keys, which are None for what the file does not tell.

    Format 1 holds the bare leaves of release 0.1.0's states and records, in that release's working
    units. Those are today's for `fit` and `select`. A regression's differ, and given its `design`
    and `taus` they become the data's units.
    """
    if "version" in saved:
        return saved
    chains, records = saved["chains"], saved["records"]
    # The states came after the tuning. That of a jump began with its indicators, and that of any
    # other move was (theta1, theta2, logdensity, centre).
    if is_jump := bool in (chains[-3].dtype, chains[-5].dtype):
        names = ["included", "beta"] + ["variance"] * (chains[-3].dtype != bool)
        *position, logdensity = chains[1 - 2 * len(names) :][: len(names) + 1]
        draws, of_draws = records[: len(names)], records[-2] if records else None
    else:
        *parts, logdensity, _ = chains[-4:]
        position = [np.hstack([part.reshape(len(part), part[0].size) for part in parts])]
        draws, of_draws = records[:1], records[2] if records else None

    def reported(leaves: list[np.ndarray]) -> Any:
        if is_jump:
            return dict(zip(names, leaves, strict=True))
        if design is None or taus is None:  # `regression` sampled the coefficients themselves
            return leaves[0]
        return _quantile_coefficients(design, taus, leaves[0])

    return dict.fromkeys(["digest", "probes", "names"]) | {
        "version": 1,
        "settings": {},
        "steps": saved["steps"],
        "draws": reported(draws) if draws else None,
        "working_draws": draws,
        "logdensity": of_draws,
        "positions": reported(position),
        "working_positions": position,
        "position_logdensity": logdensity,
        "sampler": {"layout": None},
        "in_working_units": is_jump or design is None,
    }


def _quantile_coefficients(
    design: RegressionDesign, taus: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """`quantreg` took its origin and units from least squares, and put the central level first."""
    sizes = np.abs(design.X).max(axis=0)
    triangle = np.linalg.qr(design.X / sizes, mode="r")
    basis = np.linalg.inv(triangle) / sizes[:, None] * len(design.y) ** 0.5
    shift = basis @ np.linalg.lstsq(design.X @ basis, design.y)[0]
    basis *= np.abs(design.y - design.X @ shift).mean()
    central_first = np.argsort(np.abs(taus - 0.5), kind="stable")
    by_level = points.reshape(*points.shape[:-1], len(taus), len(shift))
    return (shift + by_level[..., np.argsort(central_first), :] @ basis.T).reshape(points.shape)


def advice_on_defaults(design: RegressionDesign | None, taus: np.ndarray | None) -> str:
    """Sentences on the keywords that give this call an earlier release's posterior, if any do."""
    if design is None:
        return ""
    is_cox = design.censored is not None and design.censored.model == COX
    keywords = ["small_sample=False"] * design.small_sample
    keywords += [f'censoring="{INDEPENDENT}"'] * is_cox
    advice = ""
    if keywords:
        given = " with ".join(keywords)
        advice = f"If an earlier release made it with its defaults, {given} resumes it. "
    if taus is not None:
        advice += (
            "If it has the flat prior, which the default now leaves where the data have a gap, "
            'prior="flat" (in a dict, "flat" for each term left out) resumes it. '
        )
    return advice


def earlier_designs(design: RegressionDesign) -> list[RegressionDesign]:
    """The designs that earlier releases gave this very call, where they were not this one."""
    is_independent = design.censored is not None and design.censored.model == INDEPENDENT
    return [replace(design, censored=Censored(RELEASED))] * is_independent
