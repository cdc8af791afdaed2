"""The options with a value for each row, such as counts and clusters, and the units' labels."""

from collections.abc import Mapping
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxel.formulas.frames._columns import as_numbers
from jaxel.formulas.frames._dataset import Dataset, tidy_name
from jaxel.formulas.frames._labels import plain_labels
from jaxel.runtime._warnings import listing

# A longer list of clusters holds one label a row, and no names of columns.
MOST_LISTED = 5

RowOptions = dict[str, np.ndarray | None]


def split_options(options: Mapping[str, Any] | None) -> tuple[dict[str, Any], str, Any]:
    """Part the sampling options into those with a value for each row, the family, and
    the blocks."""
    by_row = dict(options or {})
    return by_row, by_row.pop("family", "el"), by_row.pop("blocks", None)


def is_chosen(small_sample: Any) -> bool:
    if not isinstance(small_sample, bool | np.bool_):
        raise ValueError(f"small_sample is {small_sample!r}: pass True or False.")
    return bool(small_sample)


def names_by_option(row_options: Mapping[str, Any]) -> dict[str, str]:
    """For each column that an option such as `counts` names, that option."""
    given = {option: [value] for option, value in row_options.items()}
    given["clusters"] = _clusterings(row_options.get("clusters"))
    given["censored_by"] = given.get("censored_by", []) + _names_in(row_options.get("censored_by"))
    return {x: option for option, values in given.items() for x in values if isinstance(x, str)}


def named_by(row_options: Mapping[str, Any] | None) -> set[str]:
    """The columns that the options name."""
    return set(map(tidy_name, names_by_option(row_options or {})))


def _names_in(value: Any) -> list[str]:
    """The column names in a list. Text with repeats is one label a row, and names no column."""
    is_text = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    return list(value) if is_text and len(set(value)) == len(value) else []


def _clusterings(clusters: Any, rows: int | None = None) -> list[Any]:
    """The clusterings in a list of columns, by name or by value. Anything else is a single one."""
    if isinstance(clusters, pd.DataFrame):
        return [column for _, column in clusters.items()]
    is_list = isinstance(clusters, list | tuple) and 0 < len(clusters) != rows
    is_few = is_list and len(clusters) <= MOST_LISTED
    if is_few and all(np.ndim(item) == 1 or item in _names_in(clusters) for item in clusters):
        return list(clusters)
    return [clusters]


def option_columns(
    dataset: Dataset, row_options: Mapping[str, Any]
) -> dict[str, tuple[str, pd.Series]]:
    """For each option given, what to call it in messages, and its tidy column."""
    given = {option: value for option, value in row_options.items() if value is not None}
    population = given.pop("population", None)
    if "censored_by" in given and "censored" not in given:
        raise ValueError(
            "`censored_by` names groups that differ in censoring: pass `censored` too."
        )
    if "clusters" in given:
        given["clusters"], *crossed = _clusterings(given["clusters"], dataset.rows)
        if len(crossed) > 1:
            raise ValueError(
                f"`clusters` lists {len(crossed) + 1} columns, and rows can be clustered in at "
                "most two ways. Of columns that are nested, list only the outermost."
            )
        if crossed and (population is not None or "strata" in given):
            raise ValueError(
                "Two clusterings do not combine with `strata` or `population`. For a survey of "
                "several stages, pass the clusters of the first stage alone."
            )
    names = _names_in(given.get("censored_by"))
    if names:
        del given["censored_by"]
    columns = {option: dataset.given(option, value) for option, value in given.items()}
    if "clusters" in given and crossed:
        columns["crossed"] = dataset.given("clusters[1]", crossed[0])
    if names:
        first, *others = (
            dataset.column(name).map(str, na_action="ignore").astype(object) for name in names
        )
        columns["censored_by"] = ", ".join(names), first.str.cat(others, ", ") if others else first
    if population is not None:
        strata = columns["strata"][1] if "strata" in columns else None
        columns["population"] = dataset.given(
            "population", _sizes(population, strata, dataset.rows)
        )
    return columns


def _sizes(population: Any, strata: pd.Series | None, rows: int) -> Any:
    """Spread over the rows a population given as one number, or as one for each stratum."""
    if types.is_number(population):
        return np.full(rows, population)
    is_short_series = isinstance(population, pd.Series) and len(population) < rows
    if not isinstance(population, Mapping) and not (is_short_series and strata is not None):
        return population
    if strata is None:
        raise ValueError("`population` gives a size for each stratum: pass `strata` too.")
    sizes = dict(population)
    if absent := [label for label in strata.dropna().unique().tolist() if label not in sizes]:
        raise ValueError(f"`population` has no size for the strata {listing(absent)}. Add them.")
    return strata.astype(object).map(sizes).to_numpy()


def label_options(options: Mapping[str, tuple[str, pd.Series]]) -> dict[str, pd.Series]:
    """The options that are labels, under the names by which the user knows them."""
    labels = "clusters", "crossed", "strata", "censored_by"
    return dict(options[option] for option in labels if option in options)


def option_values(option: str, name: str, column: pd.Series, dataset: Dataset) -> np.ndarray:
    """A complete column, indexed by position in `dataset`, as `sampling_design` takes it."""
    if option in ("clusters", "crossed"):
        return pd.factorize(column)[0]
    if option == "strata":
        return column.to_numpy(dtype=object)  # messages name a stratum by its label
    if option == "censored_by":
        return plain_labels(column.astype("category")).to_numpy(dtype=object)
    values = as_numbers(name, column)
    is_bad = ~np.isin(values, (0, 1)) if option == "censored" else values < 0
    if is_bad.any():
        where = dataset.where(column.index[is_bad].to_numpy())
        raise ValueError(
            f"censored must be true or 1 where the response is only a lower bound, and false or 0 "
            f"elsewhere, but {name!r} is {values[is_bad][0]:g} in {where}. Recode it."
            if option == "censored"
            else f"{option} must not be negative, but {name!r} is in {where}. Correct or drop "
            "those rows."
        )
    if option == "censored":
        return values == 1
    if not values.any():
        raise ValueError(f"{option} is zero in every row, which leaves no data. Check {name!r}.")
    return values


def with_clusterings_ordered(row_options: dict[str, Any]) -> dict[str, Any]:
    """Of two clusterings, make the one with more clusters `clusters`, and the other `crossed`.

    If one is nested in the other, only the outer one matters.
    """
    if row_options.get("crossed") is None:
        return row_options
    others = dict(row_options)
    both = (pd.factorize(others.pop(name))[0] for name in ("clusters", "crossed"))
    fewer, more = sorted(both, key=lambda codes: (codes.max(), codes.tobytes()))
    if is_nested(more, fewer):
        return others | {"clusters": fewer}
    return others | {"clusters": more, "crossed": fewer}


def level_codes(columns: list[Any]) -> np.ndarray:
    """A code from 0 for each combination of the columns' values."""
    codes = pd.factorize(columns[0])[0]
    for column in columns[1:]:
        codes = pd.factorize(codes * len(codes) + pd.factorize(column)[0])[0]
    return codes


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each level of `inner` occurs with only one value of `outer`."""
    return not differs_within(inner, outer).any()


def differs_within(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether each row's value differs from that of one chosen row of its level."""
    chosen = np.empty(codes.max() + 1, values.dtype)
    chosen[codes] = values
    return values != chosen[codes]


def row_weights(row_options: RowOptions, rows: int) -> np.ndarray:
    """Counts times survey weights."""
    given = [row_options.get(name) for name in ("counts", "survey_weights")]
    return np.prod([np.ones(rows), *(factor for factor in given if factor is not None)], axis=0)


def row_counts(row_options: RowOptions, rows: int) -> np.ndarray:
    """How many observations each row stands for: none where its survey weight is zero."""
    counts = row_options.get("counts")
    return (row_weights(row_options, rows) > 0) * (1.0 if counts is None else counts)


def row_labels(
    dataset: Dataset,
    kept: np.ndarray,
    units: np.ndarray | None,
    columns: Mapping[str, pd.Series],
    *others: Mapping[str, pd.Series],
) -> pd.Index:
    """The frame's index on the `kept` rows; or if those lie in `units`, each one's unit's label.

    That comes from the first of the `columns` that makes the same units; or from two together, as
    where a survey numbers its clusters within strata; or from all of one of the `others`.
    """
    if units is None:
        index = pd.RangeIndex(dataset.rows) if dataset.index is None else dataset.index
        return index.copy() if len(kept) == len(index) else index[kept]
    names = [*([name] for name in columns), *permutations(reversed(list(columns)), 2)]
    for parts in [*({name: columns[name] for name in part} for part in names), *others]:
        codes = level_codes(list(parts.values()))
        if is_nested(codes, units) and is_nested(units, codes):
            levels = [_as_index(name, column) for name, column in parts.items()]
            return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return pd.Index(units, name="cluster")


def _as_index(name: str, column: pd.Series) -> pd.Index:
    return pd.Index(column, name=name.removesuffix(" (absorbed)"), tupleize_cols=False)
