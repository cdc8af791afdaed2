"""What a formula learnt from the fitted rows, and the coding of new rows with it."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxel.formulas.frames._columns import as_numbers, is_labels, misread
from jaxel.formulas.frames._complete_rows import require_finite, take_rows
from jaxel.formulas.frames._dataset import Dataset, UnreadableError, is_frame
from jaxel.formulas.frames._forms import in_fitted_form
from jaxel.formulas.frames._labels import plain_labels
from jaxel.formulas.syntax._names import Factors, aliases_in, spell
from jaxel.formulas.terms._expressions import evaluate, free_names, is_constant, is_vetted
from jaxel.formulas.terms._factors import Evaluated, classify, operand
from jaxel.formulas.terms._matrix import model_matrix, require_known
from jaxel.formulas.terms._transforms import TRANSFORMS
from jaxel.runtime._warnings import listing, warn

Columns = Mapping[str, pd.Series]


@dataclass(kw_only=True, eq=False)
class Encoder:
    """Turns a new frame into the columns of the fitted model matrix, and into its offset."""

    terms: list[Factors]
    variables: dict[str, str]  # alias -> column
    offsets: list[str] = field(default_factory=list)
    absorbed: list[str] = field(default_factory=list)  # their effects replace the intercept
    # lower-order terms that the absorbed effects hold
    implied: list[Factors] = field(default_factory=list)
    # variables whose main effects the absorbed ones hold
    confounded: list[str] = field(default_factory=list)
    # the user's functions and constants that the formula names
    borrowed: dict[str, Any] = field(default_factory=dict)
    takes_arrays: bool = False
    columns: list[str] = field(default_factory=list)
    state: dict[str, Any] = field(default_factory=dict)  # means, knots and the like
    levels: dict[str, list[Any]] = field(default_factory=dict)  # by factor
    orders: dict[str, list[Any]] = field(default_factory=dict)  # of ordered categorical columns
    categorical: list[str] = field(default_factory=list)  # columns whose values are levels
    forms: dict[str, str] = field(default_factory=dict)  # by column, as `form_of` gives them
    # by factor, the aliases that stay integers
    integers: dict[str, list[str]] = field(default_factory=dict)
    row_dependent: list[str] = field(default_factory=list)  # factors that depend on other rows
    unsaved: list[str] = field(default_factory=list)  # borrowed names that a file cannot hold
    loaded: bool = False

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys([*self._term_factors, *self.offsets]))

    @property
    def _term_factors(self) -> list[str]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    def name(self, factor: str) -> str:
        return spell(factor, self.variables)

    def is_categorical(self, variable: str) -> bool:
        """Whether a column holds labels or booleans, or numbers that `C()` takes as labels."""
        return variable in self.categorical

    def operands(self, factor: str, columns: Columns) -> dict[str, pd.Series]:
        """The columns that a factor uses, by alias."""
        integers = self.integers.get(factor, ())
        return {
            key: operand(columns[self.variables[key]], key in integers)
            for key in aliases_in(factor)
        }

    def evaluate(
        self,
        factor: str,
        operands: Columns,
        rows: int,
        state: dict[str, Any],
        names: Mapping[str, Any],
    ) -> Evaluated:
        """One factor on complete rows. What its transforms do not find in `state`, they add."""
        if factor in operands:
            return classify(self.name(factor), operands[factor], rows)
        try:
            with np.errstate(all="ignore"):  # the caller reports values that are not finite
                value = self._compute(factor, {**names, **operands}, state)
        except Exception as error:
            for key, column in operands.items():
                if is_labels(column) and (problem := misread(column)):
                    raise ValueError(f"Column {self.variables[key]!r} {problem}.") from None
            raise UnreadableError(
                f"Cannot compute {self.name(factor)}: {error} ({type(error).__name__}). "
                "Correct the term, or compute it as a column first."
            ) from error
        return classify(self.name(factor), value, rows)

    def _compute(self, factor: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
        return evaluate(factor, {**TRANSFORMS, **names}, state, widens=True)

    def evaluate_as_fitted(
        self, factors: list[str], columns: Columns, rows: int, names: Mapping[str, Any]
    ) -> dict[str, Evaluated]:
        """Factors on other complete rows, with the fitted states and levels."""
        columns = dict(columns)
        # Without its order, `grade > "low"` would compare the new labels alphabetically.
        for name in self.orders.keys() & columns.keys():
            labels = plain_labels(columns[name]).astype(object)
            require_known(name, labels, self.orders[name])
            columns[name] = labels.astype(pd.CategoricalDtype(self.orders[name], ordered=True))
        evaluated, state = {}, copy.deepcopy(self.state)
        for factor in factors:
            name = self.name(factor)
            value = self.evaluate(factor, self.operands(factor, columns), rows, state, names)
            if factor not in self.levels and value.labels is not None:
                as_numbers(name, value.labels)  # raises, with the cause
            if factor in self.levels:
                if value.labels is None:  # a fitted categorical, whose levels are numbers
                    is_column = factor in self.variables  # whose integers must not be rounded
                    numbers = columns[name] if is_column else np.ravel(value.values)
                    value = classify(name, pd.Series(numbers).astype("category"), rows)
                require_known(name, value.labels, self.levels[factor])
            evaluated[factor] = value
        return evaluated

    def matrix(
        self, evaluated: Mapping[str, Evaluated], rows: int
    ) -> tuple[np.ndarray, dict[Factors, list[str]]]:
        """The model matrix, and the names of each term's columns."""
        # Absorbed effects hold a constant, so a factor needs its reference level beside them.
        held = [(), *self.implied] if self.absorbed else []
        X, names = model_matrix([*held, *self.terms], evaluated, self.levels, self.variables, rows)
        first = sum(map(len, names[: len(held)]))
        return X[:, first:], dict(zip(self.terms, names[len(held) :], strict=True))

    def total_offset(self, evaluated: Mapping[str, Evaluated], rows: int) -> np.ndarray:
        total = np.zeros(rows)
        for factor in self.offsets:
            numbers = evaluated[factor].numbers
            if numbers is None or numbers.shape[1] != 1:
                raise ValueError(f"The offset {self.name(factor)} must be one number a row.")
            total += numbers[:, 0]
        return total

    def transform(self, frame: Any, *, context: Mapping[str, Any] | None = None) -> np.ndarray:
        """The (rows, columns) matrix for `frame`. Rows with missing values are NaN, with a warning.

        It holds neither the offset nor any absorbed effect. A loaded encoder runs only arithmetic
        and known transforms, unless `context` is given: that supplies the user's own functions,
        and says that she trusts the file.
        """

        def build(evaluated: Mapping[str, Evaluated], rows: int) -> np.ndarray:
            return self.matrix(evaluated, rows)[0]

        return self._code(frame, context, self._term_factors, build, (len(self.columns),))

    def offset(self, frame: Any, *, context: Mapping[str, Any] | None = None) -> np.ndarray:
        """The sum of the formula's offsets on each row of `frame`: zeros if it has none."""
        return self._code(frame, context, self.offsets, self.total_offset, ())

    def _code(
        self,
        frame: Any,
        context: Mapping[str, Any] | None,
        factors: list[str],
        build: Callable[[Mapping[str, Evaluated], int], np.ndarray],
        shape: tuple[int, ...],
    ) -> np.ndarray:
        """Apply `build` to the factors of the frame's complete rows. Other rows are NaN."""
        names, dataset = self._names_for_prediction(factors, context), self._table(frame)
        used = [self.variables[key] for key in aliases_in(" ".join(factors))]
        columns = {name: self._new_column(name, dataset) for name in used}
        is_complete = np.ones(dataset.rows, dtype=bool)
        for name, column in columns.items():
            require_finite(name, column, dataset)
            is_complete &= column.notna().to_numpy()
        values = np.full((dataset.rows, *shape), np.nan)
        if len(rows := np.flatnonzero(is_complete)):
            evaluated = self.evaluate_as_fitted(factors, take_rows(columns, rows), len(rows), names)
            values[rows] = build(evaluated, len(rows))
            for value in evaluated.values():
                is_complete[rows[value.undefined]] = False
        if len(undefined := np.flatnonzero(~is_complete)):
            values[undefined] = np.nan
            warn(
                f"Predictions are NaN in {dataset.where(undefined)} of {dataset.rows:,}, where a "
                "value is missing or a transform is undefined."
            )
        return values

    def _new_column(self, name: str, dataset: Dataset) -> pd.Series:
        in_labels = [key for factor in self.levels for key in self.integers.get(factor, ())]
        is_label = self.is_categorical(name) or name in map(self.variables.get, in_labels)
        return in_fitted_form(name, dataset.column(name), self.forms.get(name), is_label)

    def _names_for_prediction(
        self, factors: list[str], context: Mapping[str, Any] | None
    ) -> dict[str, Any]:
        """The user's names that the factors need. Raises for a factor that new rows cannot have."""
        for factor in factors:
            if factor in self.row_dependent:
                raise ValueError(
                    f"{self.name(factor)} depends on the other rows, so it would mean something "
                    "else on new data. Refit with center(), scale() or fixed numbers, or compute "
                    "it as a column."
                )
            needed = [name for name in self.unsaved if name in free_names(factor)]
            if absent := [name for name in needed if name not in (context or {})]:
                raise ValueError(
                    f"{self.name(factor)} uses {listing(absent)}, which a saved file cannot "
                    f"hold. If you trust the file, pass context={{{absent[0]!r}: {absent[0]}}}."
                )
            if self.loaded and context is None and not is_vetted(factor, self.borrowed):
                raise ValueError(
                    f"Predicting would run {self.name(factor)}, which comes from a file and is "
                    "more than arithmetic and known transforms. If you trust the file, pass "
                    "context={}."
                )
        supplied = {name: value for name, value in (context or {}).items() if name in self.unsaved}
        return self.borrowed | supplied

    def _table(self, frame: Any) -> Dataset:
        if not self.takes_arrays or is_frame(frame):
            return Dataset(frame)
        names, array = list(self.variables.values()), np.asanyarray(frame)
        if array.ndim < 2:
            array = array.reshape((-1, 1) if len(names) == 1 else (1, -1))
        if array.ndim != 2 or array.shape[1] != len(names):
            raise ValueError(
                f"X has shape {np.shape(frame)}. Give it the {len(names)} columns it had in the "
                "fit, with no intercept added."
            )
        return Dataset(dict(zip(names, array.T, strict=True)))

    def to_data(self) -> dict[str, Any]:
        """Plain data that `json.dumps` takes. Functions of the user's are left out, by name."""
        constants = {name: value for name, value in self.borrowed.items() if is_constant(value)}
        return {
            "terms": [list(term) for term in self.terms],
            "implied": [list(term) for term in self.implied],
            "is_first_release": False,
            "pooled": list(self.row_dependent),
            "constants": to_plain(constants),
            "unsaved": sorted({*self.unsaved, *self.borrowed} - set(constants)),
            **{name: to_plain(getattr(self, name)) for name in _CONVERTED},
            **{name: copy.deepcopy(getattr(self, name)) for name in _PLAIN},
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_data`. It evaluates nothing."""
        return cls(
            terms=[tuple(term) for term in data["terms"]],
            implied=[tuple(term) for term in data["implied"]],
            borrowed=from_plain(data["constants"]),
            unsaved=list(data["unsaved"]),
            row_dependent=list(data["pooled"]),
            loaded=True,
            **{name: from_plain(data[name]) for name in _CONVERTED},
            **{name: copy.deepcopy(data[name]) for name in _PLAIN if name in data},
        )


# The fields that a file holds through `to_plain`, and those that it holds as they are.
_CONVERTED = ("state", "levels", "orders")
_PLAIN = (
    *("variables", "takes_arrays", "columns"),
    *("offsets", "absorbed", "categorical", "integers", "confounded", "forms"),
)


def to_plain(value: Any) -> Any:
    """A transform's state or a formula's constants, as data that JSON holds."""
    if isinstance(value, Mapping):  # as pairs, because polynomials key their state by integers
        return {"pairs": [[to_plain(key), to_plain(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray) and value.ndim:
        return {"array": to_plain(value.tolist())}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if not is_constant(value):
        raise ValueError(
            f"A transform in the formula keeps a {type(value).__name__}, which cannot be saved. "
            "Compute that term as a column and refit."
        )
    return value


def from_plain(value: Any) -> Any:
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "pairs" in value:
        return {from_plain(key): from_plain(item) for key, item in value["pairs"]}
    return np.array(from_plain(value["array"])) if "array" in value else float(value["float"])
