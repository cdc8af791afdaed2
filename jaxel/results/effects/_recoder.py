"""The design of some rows when one variable is changed, and which columns a variable has."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxel.formulas.syntax._names import aliases_in, spelt_as
from jaxel.formulas.terms._encoder import Encoder
from jaxel.results._hypotheses import unknown_name
from jaxel.runtime._warnings import JaxelWarning, warn

# A slope is a finite difference over this many of the variable's sds.
STEP = 1e-6
# A second difference checks the slope. It is this many times as wide, which makes it about the cube
# root of float64's rounding error.
WIDER = 8
# The two differences agree if they differ by less than this share.
AGREEMENT = 1e-4
# Where the two differences disagree, as a logarithm's do near zero, the step shrinks by these
# factors in turn.
NARROWINGS = 1.0, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12
# The rounding error of a column, as a share of its size and range.
ROUNDING = 64 * np.finfo(float).eps
# Rows share a ratio if their columns change alike, but for this share of the columns' size.
SAME_CHANGE = 1e-12


class NoSlopeError(ValueError):
    """The fitted values have no derivative in a variable."""


@dataclass(frozen=True)
class Recoder:
    """Computes a frame's design matrix, with its offset as one more column.

    With `varying`, the columns of group effects, their products in pairs follow. Those times the
    entries of the effects' covariance are the variance that the groups add to a row's predictor.
    """

    encoder: Encoder
    context: Mapping[str, Any] | None
    varying: Sequence[Encoder] = ()
    notes: list[str] = field(default_factory=list)  # the warnings given so far

    def at(
        self, frame: pd.DataFrame, variable: str | None = None, values: Any = None
    ) -> np.ndarray:
        """The matrix of `frame` with `variable` set to `values`.

        It is NaN where a transform is undefined.
        """
        if variable is not None:
            frame = frame.copy(deep=False)
            frame[variable] = values
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxelWarning)  # callers deal with the NaNs
            X = self.encoder.transform(frame, context=self.context)
            offset = self.encoder.offset(frame, context=self.context)
            Z = [z for x in self.varying for z in x.transform(frame, context=self.context).T]
            return np.column_stack([X, offset, *(one * other for one in Z for other in Z)])

    def set_to(self, frame: pd.DataFrame, variable: str, value: Any) -> np.ndarray:
        """The matrix of `frame` with one value of `variable` in every row."""
        X = self.at(frame, variable, pd.Series([value]).repeat(len(frame)).array)
        if np.isnan(X).any():
            raise ValueError(f"The formula is undefined in some rows at {variable} = {value}.")
        return X

    def slopes(self, frame: pd.DataFrame, variable: str, fitted: np.ndarray) -> np.ndarray:
        """Each row's derivative in a variable whose fitted values are `fitted`.

        Steps stay within the fitted range, beyond which splines are not defined. A row at a jump
        takes its slope from the side on which there is none.
        """
        x, low, high = frame[variable].to_numpy(float), fitted.min(), fitted.max()
        scale = fitted.std() or abs(high) or 1.0
        bounds = (np.minimum(low, x), np.maximum(high, x)) if low < high else (-np.inf, np.inf)
        here = self.at(frame)
        moved = self.at(frame, variable, np.random.default_rng(0).choice(fitted, len(x)))
        change = np.nan_to_num(np.abs(moved - here)).max(axis=0)
        total, sides = np.zeros_like(here), np.zeros(len(x))
        jumps = np.zeros(here.shape[1], bool)
        for sign in (1, -1):
            is_open = np.clip(x + sign * scale, *bounds) != x
            differs = np.zeros(here.shape, bool)
            for narrowing in NARROWINGS:
                if not len(rows := np.flatnonzero(is_open)):
                    break
                steps = np.maximum(STEP * scale * narrowing, 64 * np.spacing(np.abs(x)))
                far = np.clip(x + sign * WIDER * steps, *bounds)[rows]
                near = x[rows] + (far - x[rows]) / WIDER
                with np.errstate(all="ignore"):
                    slope, check = (
                        (self.at(frame.iloc[rows], variable, side) - here[rows])
                        / (side - x[rows])[:, None]
                        for side in (near, far)
                    )
                noise = ROUNDING * (change + np.abs(here[rows]))
                noise += np.abs(check) * 4 * np.spacing(np.abs(x[rows]))[:, None]
                tolerance = AGREEMENT * np.abs(check) + noise / np.abs(near - x[rows])[:, None]
                is_smooth = (np.abs(slope - check) <= tolerance).all(axis=1)
                differs[rows] = np.abs(slope - check) > tolerance
                total[rows[is_smooth]] += slope[is_smooth]
                sides[rows[is_smooth]] += 1
                is_open[rows[is_smooth]] = False
            jumps |= differs.any(axis=0)
        cure = f"Compare two of its values instead: effects({variable!r}, values=[a, b])."
        if not sides.all():
            raise NoSlopeError(
                f"The fit has no slope at {variable} = {x[sides.argmin()]:g}. {cure}"
            )
        is_step = jumps | ((change > 0) & ~total.any(axis=0))
        if is_step.any() and not total.any():
            raise NoSlopeError(
                f"{variable} enters the formula only by steps, with no slope. {cure}"
            )
        if is_step.any():
            names = [*self.encoder.columns, "the offset", "the groups' effects"]
            name = names[min(int(is_step.argmax()), len(names) - 1)]
            warn(f"The slope in {variable} leaves out the jump in {name}. {cure}", self.notes)
        return total / sides[:, None]


def variables_of(encoder: Encoder, factors: Any) -> list[str]:
    """The frame's columns that these factors use."""
    return list(dict.fromkeys(encoder.variables[key] for key in aliases_in(" ".join(factors))))


def columns_of(encoder: Encoder, name: str) -> list[str]:
    """The design's columns for one term or column. `C(region)` may also be called `region`."""
    if (column := spelt_as(name, encoder.columns)) in encoder.columns:
        return [column]
    # An interaction's columns begin as its first factor's do, so the longer terms choose first.
    by_term, left = {}, list(encoder.columns)
    for term in sorted(filter(None, encoder.terms), key=len, reverse=True):
        factors = list(map(encoder.name, term))
        pattern = ":".join(rf"{re.escape(factor)}(\[.*\])?" for factor in factors)
        by_term[":".join(factors)] = matching = [
            x for x in left if re.fullmatch(pattern, x, re.DOTALL)
        ]
        left = [column for column in left if column not in matching]
    for factor in encoder.levels:
        if len(variables := variables_of(encoder, [factor])) == 1 and (factor,) in encoder.terms:
            by_term.setdefault(variables[0], by_term[encoder.name(factor)])
    name = spelt_as(name, by_term)
    if not by_term.get(name):
        raise ValueError(
            unknown_name(name, list(dict.fromkeys([*encoder.columns, *by_term])), "term")
        )
    return by_term[name]


def plain_column(encoder: Encoder, variable: str) -> int | None:
    """The design's column for a number that enters the formula once, and as it is."""
    uses = [*encoder.terms, tuple(encoder.offsets)]
    terms = [term for term in uses if variable in variables_of(encoder, term)]
    is_alone = len(terms) == 1 and len(terms[0]) == 1 and terms[0][0] in encoder.variables
    is_number = variable in encoder.columns and not encoder.is_categorical(variable)
    return encoder.columns.index(variable) if is_alone and is_number else None


def is_factor(encoder: Encoder, column: pd.Series) -> bool:
    """Whether a variable's effects are differences between its values."""
    return encoder.is_categorical(str(column.name)) or column.dtype.kind not in "iufmM"


def require_ratios(absorbed: dict[str, int], are_ratios: bool) -> None:
    if not are_ratios:
        raise ValueError(
            f"The effects of {', '.join(absorbed)} were absorbed, and under a log link they "
            "multiply every difference, so only ratios are known. Use summary(exponentiate=True), "
            "or effects(variable, [a, b], ratio=True) for two values of a variable."
        )


def shared_change(
    recoder: Recoder, rows: pd.DataFrame, variable: str, first: Any, second: Any
) -> np.ndarray:
    """How the columns and the offset change from one value to another, alike in all `rows`.

    Where the rows differ in that, the ratio of the averages would depend on the absorbed effects.
    """
    before, after = (recoder.set_to(rows, variable, value) for value in (first, second))
    change = after - before
    if (np.ptp(change, axis=0) > SAME_CHANGE * np.abs([before, after]).max(axis=(0, 1))).any():
        raise NoSlopeError(
            f"The rate ratio of {variable} differs between rows, and its average would need the "
            "absorbed effects. Pass the variable with which it interacts as by=, or one row as "
            "frame=."
        )
    return change[0]
