"""Saved results of earlier releases, where they differ by more than a missing field."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxel.formulas.syntax._aliases import aliases_in
from jaxel.formulas.terms._encoder import Encoder
from jaxel.formulas.terms._expressions import evaluate
from jaxel.formulas.terms._transforms import TRANSFORMS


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


def encoder_of(saved: Mapping[str, Any]) -> Encoder:
    """The encoder that a file holds, of whichever release."""
    return (FirstEncoder if saved.get("is_first_release", True) else Encoder).from_data(saved)


def recovered_frame(result: Any, design_at: Callable[[pd.DataFrame], np.ndarray]) -> pd.DataFrame:
    """The fitted rows' variables, which release 0.1.0 did not save, from its design matrix."""
    encoder, variables = result.encoder, dict([getattr(result, "predictor", None) or (None, None)])
    columns = dict(zip(encoder.columns, result.X.T, strict=True))
    for factor in encoder.factors:
        name, aliases = encoder.name(factor), aliases_in(factor)
        if factor in encoder.variables and name in columns:
            variables[name] = columns[name]
        elif factor in encoder.levels and len(aliases) == 1:
            levels, zeros = encoder.levels[factor], np.zeros(len(result.X))
            coded = [columns.get(f"{name}[T.{x}]", columns.get(f"{name}[{x}]")) for x in levels]
            # The reference level has no column, and is chosen where all the others are zero.
            chosen = np.argmax([zeros + 0.5 if x is None else x for x in coded], axis=0)
            variables.setdefault(
                encoder.variables[aliases[0]], pd.Series(levels).to_numpy()[chosen]
            )
    if set(encoder.variables.values()) <= variables.keys():
        frame = pd.DataFrame({name: variables[name] for name in encoder.variables.values()})
        if np.allclose(design_at(frame), result.X, rtol=1e-9, atol=0):
            return frame
    raise ValueError(
        "This result was saved by version 0.1.0, which kept the formula's columns but not its "
        "variables. Pass the fitted rows as frame=, or fit again."
    )


def times_in_unnamed_zone(items: list[Any], dtype: str) -> Any:
    """A column whose dtype names its time zone by a `repr`, as pandas cannot read; otherwise None.

    Each item still has its offset from UTC, so no instant is lost.
    """
    if not (match := re.fullmatch(r"datetime64\[(\w+), (tz|pytz).*\]", dtype)):
        return None
    zone = re.search(r"zoneinfo/([^']+)'", dtype)
    times = pd.to_datetime(pd.Series(items), utc=True, format="ISO8601").dt.as_unit(match[1])
    return times.dt.tz_convert(zone[1] if zone else "UTC").array
