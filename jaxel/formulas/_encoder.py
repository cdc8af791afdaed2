"""From tidy columns to a model matrix, the same way for the fitted rows and for new ones."""

import copy
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxel.formulas._expressions import free_names, is_constant, is_vetted
from jaxel.formulas._factors import Evaluated, classify, operand, plain_labels
from jaxel.formulas._frames import Table, as_numbers, is_frame, is_labels, require_finite
from jaxel.formulas._parsing import Factors, aliases_in, spell
from jaxel.formulas._text import listing, misread, require_labels
from jaxel.runtime._warnings import warn

# Factors reach formulaic under these marks, from Unicode's private area, which no level holds.
_MARK = re.compile("\ue000(\\d+)\ue001")


@dataclass(kw_only=True, eq=False)
class Encoder:
    """Turns a new frame into the columns of the fitted model matrix."""

    terms: list[Factors]
    variables: dict[str, str]  # alias -> column
    borrowed: dict[str, Any] = field(default_factory=dict)  # the user's own names
    takes_arrays: bool = False
    columns: list[str] = field(default_factory=list)
    state: dict[str, Any] = field(default_factory=dict)  # means, knots and the like
    levels: dict[str, list[Any]] = field(default_factory=dict)  # by factor
    orders: dict[str, list[Any]] = field(default_factory=dict)  # of ordered categorical columns
    pooled: list[str] = field(default_factory=list)  # factors that depend on other rows
    unsaved: list[str] = field(default_factory=list)  # borrowed names that a file cannot hold
    loaded: bool = False
    absorbed: list[str] = field(default_factory=list)

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    def name(self, factor: str) -> str:
        return spell(factor, self.variables)

    def fit(
        self, columns: Mapping[str, pd.Series], table: Table, kept: np.ndarray
    ) -> dict[str, Evaluated]:
        """Evaluate every factor on the complete rows, and remember states and levels."""
        for name in self.variables.values():
            if getattr(columns[name].dtype, "ordered", False):
                self.orders[name] = plain_labels(columns[name]).cat.categories.tolist()
        evaluated = {}
        for factor in self.factors:
            value = evaluated[factor] = self._evaluate(factor, columns, self.state, self.borrowed)
            if value.undefined.any():
                raise ValueError(
                    f"{self.name(factor)} is NaN or infinite in "
                    f"{table.where(kept[value.undefined])}. Change the transform or drop those "
                    "rows. To have NaN rows dropped for you, compute it as a column first."
                )
            if value.labels is not None:
                if not value.marked:
                    require_labels(self.name(factor), value.labels, self.name(f"C({factor})"))
                used = value.labels.astype("category").cat.remove_unused_categories()
                self.levels[factor] = used.cat.categories.tolist()
            if factor not in self.variables and self._pools_rows(factor, columns, value):
                self.pooled.append(factor)
        return evaluated

    def _pools_rows(self, factor: str, columns: Mapping[str, pd.Series], whole: Evaluated) -> bool:
        """Whether a row's value changes with its company, as in `x - x.mean()`."""
        rows = len(whole.undefined)
        # Alone, a row with an extreme value is the likeliest to change.
        score = pd.factorize(whole.labels)[0] if whole.numbers is None else whole.numbers[:, 0]
        alone = [slice(row, row + 1) for row in (score.argmin(), score.argmax())]
        for part in (*alone, slice(rows // 2, None)):
            some = {name: column[part].reset_index(drop=True) for name, column in columns.items()}
            try:
                value = self._evaluate(factor, some, copy.deepcopy(self.state), self.borrowed)
            except ValueError:
                return True
            if whole.labels is not None:
                same = value.labels is not None and list(value.labels) == list(whole.labels[part])
            else:
                ours, theirs = np.asarray(whole.numbers), np.asarray(value.numbers, dtype=float)
                same = theirs.shape == ours[part].shape and np.allclose(
                    theirs, ours[part], rtol=0, atol=1e-9 * np.abs(ours).max()
                )
            if not same:
                return True
        return False

    def _evaluate(
        self,
        factor: str,
        columns: Mapping[str, pd.Series],
        state: dict[str, Any],
        names: Mapping[str, Any],
    ) -> Evaluated:
        inputs = {key: operand(columns[self.variables[key]]) for key in aliases_in(factor)}
        rows = len(next(iter(columns.values())))
        if factor in inputs:
            return classify(self.name(factor), inputs[factor], rows)
        try:
            with np.errstate(all="ignore"):  # the caller reports values that are not finite
                scope = {**TRANSFORMS, **names, **inputs}
                value = stateful_eval(factor, scope, None, state, None)
        except Exception as error:
            for key, column in inputs.items():
                if is_labels(column) and (problem := misread(column)):
                    raise ValueError(f"Column {self.variables[key]!r} {problem}.") from None
            raise ValueError(
                f"Cannot compute {self.name(factor)}: {error} ({type(error).__name__}). "
                "Correct the term, or compute it as a column first."
            ) from error
        return classify(self.name(factor), value, rows)

    def matrix(
        self, terms: list[Factors], evaluated: Mapping[str, Evaluated], rows: int
    ) -> tuple[np.ndarray, list[list[str]]]:
        """The model matrix of these terms, and the names of each term's columns."""
        factors = list(evaluated)
        marks = {factor: f"\ue000{position}\ue001" for position, factor in enumerate(factors)}
        products = [[Factor(marks[key], eval_method="lookup") for key in term] for term in terms]
        spec = ModelSpec(
            formula=SimpleFormula(
                [Term(product or [Factor("1", eval_method="literal")]) for product in products],
                _ordering="none",
            ),
            na_action="ignore",  # type: ignore[arg-type]
            output="numpy",
            encoder_state={
                marks[factor]: (Factor.Kind.CATEGORICAL, {"categories": levels})
                for factor, levels in self.levels.items()
                if factor in marks
            },
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of unknown levels, which we refuse ourselves
                matrix = spec.get_model_matrix(
                    pd.DataFrame(index=range(rows)),
                    context={marks[factor]: evaluated[factor].values for factor in factors},
                )
        except (ValueError, TypeError, KeyError, IndexError) as error:
            raise ValueError(
                f"Cannot code the levels of {listing(map(self.name, self.levels))}: {error} "
                "Check the contrasts and the reference level."
            ) from error
        fitted: Any = matrix.model_spec
        for factor in self.levels.keys() & marks.keys():
            # C(..., levels=) overrides the levels found in the data.
            self.levels[factor] = list(fitted.encoder_state[marks[factor]][1]["categories"])
            _require_known(self.name(factor), evaluated[factor].labels, self.levels[factor])
        names = [
            [_MARK.sub(lambda mark: self.name(factors[int(mark[1])]), name) for name in columns]
            for _, _, columns in fitted.structure
        ]
        return np.array(matrix.__wrapped__, dtype=np.float64, order="C"), names

    def transform(self, frame: Any, *, context: Mapping[str, Any] | None = None) -> np.ndarray:
        """The (rows, columns) matrix for `frame`. Rows with missing values are NaN, with a warning.

        A loaded encoder runs only arithmetic and known transforms, unless `context` is given:
        that supplies the user's own functions, and says that she trusts the file.
        """
        names = self._names_for_prediction(context)
        table = self._table(frame)
        columns = {name: table.column(name) for name in self.variables.values()}
        complete = np.ones(table.rows, dtype=bool)
        for name, column in columns.items():
            require_finite(name, column, table)
            complete &= column.notna().to_numpy()
        X = np.full((table.rows, len(self.columns)), np.nan)
        if complete.any():
            columns = {
                key: value[complete].reset_index(drop=True) for key, value in columns.items()
            }
            X[complete] = self._encode(columns, int(complete.sum()), names)
        if len(undefined := np.flatnonzero(np.isnan(X).any(axis=1))):
            warn(
                f"Predictions are NaN in {table.where(undefined)} of {table.rows:,}, where a "
                "value is missing or a transform is undefined."
            )
        return X

    def offset(self, frame: Any, *, context: Mapping[str, Any] | None = None) -> np.ndarray:
        """The sum of the formula's offsets on each row of `frame`: zeros if it has none."""
        return np.zeros(self._table(frame).rows)

    def _encode(self, columns: dict[str, pd.Series], rows: int, names: dict[str, Any]) -> Any:
        # Without its order, `grade > "low"` would compare the new labels alphabetically.
        for name, order in self.orders.items():
            labels = plain_labels(columns[name]).astype(object)
            _require_known(name, labels, order)
            columns[name] = labels.astype(pd.CategoricalDtype(order, ordered=True))
        evaluated, state = {}, copy.deepcopy(self.state)
        for factor in self.factors:
            value = self._evaluate(factor, columns, state, names)
            if factor not in self.levels and value.labels is not None:
                as_numbers(self.name(factor), value.labels)  # raises, with the cause
            if factor in self.levels:
                if value.labels is None:  # a fitted categorical, whose levels are numbers
                    labels = pd.Series(np.ravel(value.values)).astype("category")
                    value = classify(self.name(factor), labels, rows)
                _require_known(self.name(factor), value.labels, self.levels[factor])
            evaluated[factor] = value
        X, _ = self.matrix(self.terms, evaluated, rows)
        for value in evaluated.values():
            X[value.undefined] = np.nan
        return X

    def _names_for_prediction(self, context: Mapping[str, Any] | None) -> dict[str, Any]:
        if self.pooled:
            raise ValueError(
                f"{self.name(self.pooled[0])} depends on the other rows, so it would mean "
                "something else on new data. Refit with center(), scale() or fixed numbers, or "
                "compute it as a column."
            )
        for factor in self.factors:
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

    def _table(self, frame: Any) -> Table:
        if not self.takes_arrays or is_frame(frame):
            return Table(frame)
        names, array = list(self.variables.values()), np.asanyarray(frame)
        if array.ndim < 2:
            array = array.reshape((-1, 1) if len(names) == 1 else (1, -1))
        if array.ndim != 2 or array.shape[1] != len(names):
            raise ValueError(
                f"X has shape {np.shape(frame)}. Give it the {len(names)} columns it had in the "
                "fit, with no intercept added."
            )
        return Table(dict(zip(names, array.T, strict=True)))

    def to_data(self) -> dict[str, Any]:
        """Plain data that `json.dumps` takes. Functions of the user's are left out, by name."""
        constants = {name: value for name, value in self.borrowed.items() if is_constant(value)}
        return {
            "terms": [list(term) for term in self.terms],
            "variables": dict(self.variables),
            "constants": _to_plain(constants),
            "unsaved": sorted({*self.unsaved, *self.borrowed} - set(constants)),
            "takes_arrays": self.takes_arrays,
            "columns": list(self.columns),
            "state": _to_plain(self.state),
            "levels": _to_plain(self.levels),
            "orders": _to_plain(self.orders),
            "pooled": list(self.pooled),
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_data`. It evaluates nothing."""
        return cls(
            terms=[tuple(term) for term in data["terms"]],
            variables=dict(data["variables"]),
            borrowed=_from_plain(data["constants"]),
            unsaved=list(data["unsaved"]),
            takes_arrays=data["takes_arrays"],
            columns=list(data["columns"]),
            state=_from_plain(data["state"]),
            levels=_from_plain(data["levels"]),
            orders=_from_plain(data["orders"]),
            pooled=list(data["pooled"]),
            loaded=True,
        )


def _require_known(name: str, labels: Any, levels: list[Any]) -> None:
    known = set(levels)
    if unseen := [label for label in labels.dropna().unique().tolist() if label not in known]:
        raise ValueError(
            f"{name!r} has levels that the model does not: {listing(unseen)}. Its levels are "
            f"{listing(levels, 12)}. Recode or drop those rows."
        )


def _to_plain(value: Any) -> Any:
    if isinstance(value, Mapping):  # as pairs, because polynomials key their state by integers
        return {"pairs": [[_to_plain(key), _to_plain(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray) and value.ndim:
        return {"array": _to_plain(value.tolist())}
    if isinstance(value, list | tuple):
        return [_to_plain(item) for item in value]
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


def _from_plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "pairs" in value:
        return {_from_plain(key): _from_plain(item) for key, item in value["pairs"]}
    return np.array(_from_plain(value["array"])) if "array" in value else float(value["float"])
