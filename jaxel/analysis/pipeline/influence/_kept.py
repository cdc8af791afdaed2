"""The method `influence`, what a result keeps for it, and a formula's working data from that."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._prior import PriorKind
from jaxel.analysis.pipeline.inputs._working_design import orthonormal_basis
from jaxel.formulas.frames._columns import tidy_column
from jaxel.formulas.frames._dataset import Dataset, is_frame, matched
from jaxel.formulas.frames._row_options import (
    label_options,
    names_by_option,
    option_columns,
    row_labels,
    row_weights,
)
from jaxel.likelihood.designs._blocks import MovingBlocks
from jaxel.likelihood.designs._sampling_design import SamplingDesign
from jaxel.results._report import Report
from jaxel.results.effects._formula_result import FormulaResult
from jaxel.results.files._packing import pack_value, register
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime._warnings import JaxelWarning

# The error of a result that has lost its moment function.
WITHOUT_MOMENTS = (
    "A loaded result has no moment function with which to leave units out, nor has a pickled one "
    "such as a worker returns. Call .influence() before you save or return it, or fit again."
)


@register("kept_units")
@dataclass(kw_only=True, eq=False)
class KeptUnits:
    """What `influence` needs beside a result's rows and draws."""

    labels: pd.Index | None
    is_shown: np.ndarray | None = None  # false for a unit of incomplete rows, if there is any
    family: str = "el"
    working: dict[str, Any] = field(default_factory=dict)  # see `Model.kept`
    # A result of a moment function cannot find its influence once it is loaded, and so keeps it.
    has_formula: bool = True
    influence: np.ndarray | None = None

    @classmethod
    def of(cls, model: Model) -> "KeptUnits":
        """Of a formula's model."""
        design, sampling = model.design, model.likelihood.sampling
        assert design is not None and design.row_labels is not None
        kept = cls(labels=None, family=sampling.family_name, working=dict(model.kept))
        if design.groupings:
            clusters = design.row_options.get("clusters")
            codes = design.groupings[0].codes if clusters is None else clusters
            kept.labels = design.row_labels[np.unique(codes, return_index=True)[1]]
            return kept
        kept.labels = _of_units(design.row_labels, sampling)
        if design.is_stand_in.any() and not sampling.step(MovingBlocks):
            kept.is_shown = np.bincount(sampling.tally().of_row, ~design.is_stand_in) > 0
            kept.labels = kept.labels[kept.is_shown]
        kept.working |= {"crossing": design.crossing, "is_collinear": model.estimate is None}
        kept.working["is_flat"] = model.prior.kind is PriorKind.FLAT
        return kept

    @classmethod
    def of_moments(cls, model: Model, data: Any, options: Mapping[str, Any]) -> "KeptUnits":
        """Of the model of a user's moments, which has read and checked these `data`."""
        sampling = model.likelihood.sampling
        given = {name: options.get(name) for name in ("clusters", "strata")}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxelWarning)  # the model has given them
            dataset = _dataset_of(data, given, sampling.rows)
            columns = option_columns(dataset, given) if given["clusters"] is not None else {}
        codes = sampling.tally().of_row if columns else None
        labels = row_labels(dataset, np.arange(sampling.rows), codes, label_options(columns))
        return cls(labels=_of_units(labels, sampling), has_formula=False)

    def _saved_forms(self) -> dict[str, Any]:
        # Without its moment function a result can compute nothing from `working`. Its file holds
        # no rows, and so no labels either, unless it holds the influence.
        is_labelled = self.has_formula or self.influence is not None
        labels = _savable(self.labels) if is_labelled and self.labels is not None else None
        return {"labels": labels, "working": self.working if self.has_formula else {}}


@dataclass(kw_only=True, eq=False, repr=False)
class HasInfluence(Report):
    """A result that can leave each unit out. A subclass gives `_influence`."""

    kept_units: KeptUnits | None = None

    def influence(self) -> pd.DataFrame:
        """How far each unit moves each term: the result with that unit, less the result without it.

        That is R's `dfbeta`, in the term's own units. For a posterior it is the change in the mean,
        which an informative prior shrinks. It is exact for an estimate by least squares. Otherwise
        it is approximate, and a posterior's has Monte Carlo error.

        There is a row for each unit, and a column for each row of the summary. Rows keep the
        frame's index, and clusters or pooled groups have their labels. A row is left out with all
        its `counts`. A block has the index of its first row, and is left out with all its rows.
        """
        if (kept := self.kept_units) is None:
            raise ValueError(
                "An earlier release saved this result, without the labels and the sampling design "
                "that influence needs. Fit it again."
            )
        if (values := kept.influence) is None:
            with analysis_scope():
                values = self._influence(kept)
            values = values if kept.is_shown is None else values[kept.is_shown]
            kept.influence = None if kept.has_formula else values
        assert kept.labels is not None
        return pd.DataFrame(values + 0.0, kept.labels.copy(), self._index())

    def _influence(self, kept: KeptUnits) -> Float[np.ndarray, "units scalars"]:
        raise NotImplementedError

    def _index(self) -> pd.Index:
        return self._table().index


def _of_units(labels: pd.Index, sampling: SamplingDesign) -> pd.Index:
    """The label of each unit's first row."""
    if blocks := sampling.step(MovingBlocks):
        return labels[:: blocks.step][: sampling.units]
    tally = sampling.tally()
    return labels if tally.kind == "rows" else labels[np.unique(tally.of_row, return_index=True)[1]]


def _dataset_of(data: Any, options: Mapping[str, Any], rows: int) -> Dataset:
    """The data's index, and the columns that the options name."""
    if is_frame(data) and not isinstance(data, Mapping):
        return Dataset(data)
    parts = list(data.values()) if isinstance(data, Mapping) else data  # JAX would sort the keys
    leaves = jax.tree.leaves(
        parts, lambda x: isinstance(x, list) and len(x) == rows and x is not parts
    )
    index = next((x.index for x in leaves if isinstance(x, pd.Series | pd.DataFrame)), None)
    named = {
        name: tidy_column(name, matched(name, data[name], index, [])).array
        for name in names_by_option(options)
    }
    dataset = Dataset(named, rows)
    dataset.adopt_index(index, [])
    return dataset


def _savable(labels: pd.Index) -> pd.Index:
    """The labels, with text in place of any that a file cannot hold, such as intervals."""

    def can_hold(value: Any) -> bool:
        try:
            return bool(json.dumps(pack_value(value, [])))
        except (TypeError, ValueError):
            return False

    levels = []
    for place, name in enumerate(labels.names):
        level = labels.get_level_values(place).rename(None)
        level = level if can_hold(level) else pd.Index([*map(str, level)])
        levels.append(level.rename(name if can_hold(name) else str(name)))
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]


class KeptRows(NamedTuple):
    """`x = X @ basis` and `z` are orthonormal, as in `WorkingDesign`."""

    x: Float[np.ndarray, "rows terms"]
    z: Float[np.ndarray, "rows instruments"]
    basis: Float[np.ndarray, "terms terms"]
    weights: Float[np.ndarray, " rows"]  # counts times survey weights
    sampling: SamplingDesign
    sources: Int[np.ndarray, " rows"]  # each row's place in the result, or any for a stand-in


def kept_rows(result: FormulaResult, kept: KeptUnits) -> KeptRows:
    """Call it inside a float64 scope."""
    collection = result.collection
    assert collection is not None
    sources = collection.sources
    weights, X = row_weights(collection.options, len(sources)), result.X[sources]
    basis, rank = orthonormal_basis(X, weights / weights.sum(), kept.working["is_collinear"])
    x = X @ basis
    x[:, rank:] = 0
    z = x[:, :rank]
    if collection.Z is not None:
        z = collection.Z @ orthonormal_basis(collection.Z, weights / weights.sum(), False)[0]
    return KeptRows(x, z, basis, weights, collection.sampling(family=kept.family), sources)
