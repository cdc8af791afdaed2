"""What a result keeps of its groups, and how it finds those of new rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxel.formulas.design._groups import Grouping, group_labels
from jaxel.formulas.frames._dataset import Dataset
from jaxel.formulas.frames._forms import in_fitted_form
from jaxel.formulas.frames._labels import folded, plain_labels, quoted_together
from jaxel.formulas.terms._encoder import Encoder
from jaxel.results.files._packing import register
from jaxel.runtime._warnings import warn

# The code of a group's label that was not fitted.
NEW = -1
# The code of a missing label.
MISSING = -2
# One group's effect depends on all its rows, or all its inner groups, at each point. At most this
# many such numbers, 8 MB, go into one array, and a model holds about ten arrays at once.
HELD_ENTRIES = 2**20


def few_at_a_time(points: int, entries_each: int) -> Iterator[slice]:
    """Slices of the points, so that a large group takes no more memory than a small one."""
    step = max(HELD_ENTRIES // entries_each, 1)
    return (slice(start, start + step) for start in range(0, points, step))


class Conditional(NamedTuple):
    """The effects of all factors on some innermost groups, as normal given the parameters."""

    mean: Float[np.ndarray, "points levels groups effects"]
    root: Float[np.ndarray, "points levels groups effects effects"]  # of their covariance


class EffectsModel(Protocol):
    """`points` are a result's coefficients, shaped (point, level, name)."""

    def given(self, points: np.ndarray, leaves: np.ndarray) -> Conditional:
        """For the innermost groups with these codes, which are distinct and in order."""

    def roots(self, points: np.ndarray) -> list[np.ndarray]:
        """For each factor, a root of a new group's covariance: (point, level, effect, effect)."""


@register("grouping_factor")
@dataclass(kw_only=True, eq=False)
class Factor:
    """A `Grouping` as a result keeps it."""

    name: str
    labels: pd.DataFrame
    columns: list[str]
    encoders: list[Encoder]
    of_leaf: np.ndarray  # the group in which each innermost group lies
    unpooled: Float[np.ndarray, "levels groups effects"]  # from each group's own rows alone
    forms: dict[str, str] = field(default_factory=dict)

    @property
    def index(self) -> pd.Index:
        return group_labels(self.labels).rename("group")

    @property
    def leaves(self) -> np.ndarray:
        """One innermost group within each group."""
        return np.unique(self.of_leaf, return_index=True)[1]

    def codes_in(self, dataset: Dataset) -> np.ndarray:
        given = {
            x: in_fitted_form(x, dataset.column(x), self.forms.get(x), is_label=True)
            for x in self.labels
        }
        columns = {x: plain_labels(column.astype("category")) for x, column in given.items()}
        frame = pd.DataFrame(columns).astype(object)
        known = pd.MultiIndex.from_frame(self.labels.astype(object))
        codes = known.get_indexer(pd.MultiIndex.from_frame(frame))
        codes[frame.isna().any(axis=1).to_numpy()] = MISSING
        if len(new := frame[codes == NEW].drop_duplicates()):
            spellings = {folded(str(label)): label for label in self.index}
            pairs = [[x, spellings.get(folded(str(x)))] for x in group_labels(new)]
            if alike := [pair for pair in pairs if pair[1] is not None]:
                warn(
                    f"Some labels of {self.name} differ from a fitted one only in type, case, "
                    f"spaces or zeros, such as {quoted_together(alike[0])}. They are taken as new "
                    "groups. If they mean the fitted ones, recode them."
                )
        return codes


@register("groups")
@dataclass(kw_only=True, eq=False)
class Groups:
    factors: list[Factor]  # from the outermost inwards
    leaf_of_row: Int[np.ndarray, " rows"]  # each fitted row's innermost group
    Z: Float[np.ndarray, "rows effects"]
    model: EffectsModel
    law: str = ""  # under a link, that of a row given its group's effects
    work: int = 0  # the terms that `model` evaluates to find all the effects at one point, if many

    @classmethod
    def of(
        cls, groupings: Sequence[Grouping], unpooled: Sequence[np.ndarray], model: EffectsModel
    ) -> "Groups":
        firsts = np.unique(groupings[-1].codes, return_index=True)[1]
        factors = [
            Factor(
                name=grouping.name,
                labels=grouping.labels,
                columns=grouping.columns,
                encoders=grouping.encoders,
                of_leaf=grouping.codes[firsts],
                unpooled=fits[None],
                forms=grouping.forms,
            )
            for grouping, fits in zip(groupings, unpooled, strict=True)
        ]
        Z = np.hstack([grouping.Z for grouping in groupings])
        return cls(factors=factors, leaf_of_row=groupings[-1].codes, Z=Z, model=model)

    @property
    def depths(self) -> np.ndarray:
        """The factor of each column of Z."""
        return np.arange(len(self.factors)).repeat([len(factor.columns) for factor in self.factors])

    def _named_in(self, dataset: Dataset) -> list[Factor]:
        """The factors, from the outermost, whose columns the new rows have."""
        absent = [[x for x in factor.labels if x not in dataset.names] for factor in self.factors]
        count = next((depth for depth, names in enumerate(absent) if names), len(absent))
        # A column that is misspelt, or is the index, was not left out on purpose.
        near = [*dataset.names, *(() if dataset.index is None else dataset.index.names)]
        for name in (name for names in absent for name in names):
            if not all(absent[count:]) or folded(name) in (folded(str(x)) for x in near):
                raise ValueError(
                    f"{dataset.not_found(name)} It says which group each row is in. For the "
                    "common fit, leave out all the groups' columns."
                )
        return self.factors[:count]

    def are_named_in(self, frame: Any) -> bool:
        return frame is None or bool(self._named_in(Dataset(frame)))

    def columns_of(self, frame: Any, context: Mapping[str, Any] | None) -> np.ndarray:
        """Z, of a frame or of the fitted rows."""
        if frame is None:
            return self.Z
        encoders = [encoder for factor in self.factors for encoder in factor.encoders]
        return np.hstack([encoder.transform(frame, context=context) for encoder in encoders])

    def rows_of(
        self, frame: Any, context: Mapping[str, Any] | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row: Z; how many factors, from the outermost, have it in a fitted group; and an
        innermost group within the last of those. With no frame, the rows are the fitted ones.

        Z is zero for a factor whose column the frame lacks, which leaves the common fit.
        """
        if frame is None:
            return self.Z, np.full(len(self.Z), len(self.factors)), self.leaf_of_row
        factors = self._named_in(dataset := Dataset(frame))
        parts = [x.transform(frame, context=context) for factor in factors for x in factor.encoders]
        Z = np.hstack([*parts, np.zeros((dataset.rows, np.sum(self.depths >= len(factors))))])
        known, leaves = np.zeros((2, dataset.rows), int)
        for depth, factor in enumerate(factors):
            codes = factor.codes_in(dataset)
            leaf, is_known = factor.leaves[codes.clip(0)], (codes >= 0) & (known == depth)
            if depth:  # a label that was fitted within another outer group names a new one here
                parents = self.factors[depth - 1].of_leaf
                is_known &= parents[leaf] == parents[leaves]
            known, leaves = known + is_known, np.where(is_known, leaf, leaves)
            if len(missing := np.flatnonzero(codes == MISSING)):
                Z[missing] = np.nan
                warn(f"Predictions are NaN in {dataset.where(missing)}, with no {factor.name}.")
        return Z, known, leaves
