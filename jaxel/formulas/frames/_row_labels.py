"""The labels by which a user knows each row's unit."""

from collections.abc import Mapping
from itertools import permutations

import numpy as np
import pandas as pd

from jaxel.formulas.frames._dataset import Dataset
from jaxel.formulas.frames._row_options import is_nested, level_codes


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
