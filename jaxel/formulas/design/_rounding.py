"""How far the rounding of a formula's variables may have moved its columns."""

from contextlib import suppress

import numpy as np
import pandas as pd

from jaxel.formulas.frames._complete_rows import CompleteRows, take_rows
from jaxel.formulas.terms._encoder import Encoder
from jaxel.runtime._rounding_steps import decimal_step, float32_step

# This many rows give the size of the rounding errors to within a few percent.
ROUNDED_ROWS = 1000
# A change above this share of a column's range is the jump of an indicator, and not rounding.
JUMP = 0.01


def rounding_errors(
    parts: list[tuple[Encoder, np.ndarray]], rows: CompleteRows
) -> dict[str, np.ndarray]:
    """By column of these encoders' matrices: its changes when each variable is rounded anew.

    Changing the variables, and not the columns, leaves alone what rounding cannot cause, such as
    the likeness of two powers of one variable.
    """
    inside = np.flatnonzero(rows.has_weight)
    chosen = inside[np.linspace(0, len(inside) - 1, min(len(inside), ROUNDED_ROWS)).astype(int)]
    columns, generator, nudged = take_rows(rows.columns, chosen), np.random.default_rng(0), {}
    for name in dict.fromkeys(name for encoder, _ in parts for name in encoder.variables.values()):
        if columns[name].dtype != float or any(
            encoder.is_categorical(name) for encoder, _ in parts
        ):
            continue
        values = columns[name].to_numpy()
        if (steps := np.maximum(float32_step(values), decimal_step(values))).any():
            moved = values + steps * generator.uniform(-1, 1, len(values))
            nudged[name] = pd.Series(moved.clip(values.min(), values.max()))  # as splines need
    errors: dict[str, np.ndarray] = {}
    for encoder, matrix in parts if nudged else ():
        factors = [factor for factor in encoder.factors if factor not in encoder.row_dependent]
        changes = np.zeros((len(chosen), matrix.shape[1]))
        # A term that cannot be computed on other rows is taken as exact.
        with suppress(ValueError, KeyError):
            evaluated = encoder.evaluate_as_fitted(
                factors, columns | nudged, len(chosen), encoder.borrowed
            )
            changes = encoder.matrix(evaluated, len(chosen))[0] - matrix[chosen]
        is_small = np.abs(changes) <= JUMP * np.ptp(matrix[chosen], axis=0)
        errors |= dict(zip(encoder.columns, np.where(is_small, changes, 0).T, strict=True))
    return errors
