"""How the rows were collected, and the problem that this makes of their moments."""

import math
import operator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxel.likelihood._dual import Problem
from jaxel.likelihood._families import FAMILIES, Family
from jaxel.likelihood._matrices import Dense, Matrix

Blocks = int | tuple[int, int]


def static(default: Any = None) -> Any:
    """A field of a pytree dataclass that is part of the compiled code, not an argument to it."""
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SamplingDesign:
    """Carries the family, counts, survey weights, clusters and blocks through every layer.

    The *units* of a design are what EL weighs: rows, clusters or blocks.
    """

    counts: Float[Array, " rows"] | None = None
    survey_weights: Float[Array, " rows"] | None = None
    clusters: Int[Array, " rows"] | None = None  # codes from 0
    rows: int = static(0)
    units: int = static(0)
    blocks: tuple[int, int] | None = static()  # length, and the step between starts
    family_name: str = static("el")

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def power(self) -> float:
        """What multiplies the log ratio: overlapping blocks count each row several times."""
        return 1.0 if self.blocks is None else self.rows / (self.units * self.blocks[0])

    def problem(self, matrix: Matrix) -> Problem:
        """Turn the rows' moments into the units'."""
        matrix, counts = self.pooled(matrix)
        if self.family_name != "adjusted":
            return Problem(matrix, counts)
        weights = Problem(matrix, counts).all_counts()
        # Chen, Variyath and Abraham's choice of how far beyond zero the added row lies.
        reach = jnp.maximum(jnp.log(weights.sum()) / 2, 1)
        added = -reach * matrix.total(weights) / weights.sum()
        columns = jnp.concatenate([matrix.dense().columns, added[:, None]], axis=1)
        return Problem(Dense(columns), None if counts is None else jnp.append(counts, 1))

    def pooled(self, matrix: Matrix) -> Problem:
        """The units' moments, without the row that adjusted EL adds."""
        counts = None if self.counts is None else self.counts.astype(matrix.dtype)
        if self.survey_weights is not None:
            matrix = matrix.scaled(_nan_if_negative(self.survey_weights.astype(matrix.dtype)))
        if counts is not None:
            matrix = matrix.masked(counts != 0)
        if self.clusters is not None:
            if counts is not None:
                matrix = matrix.scaled(_nan_if_negative(counts))
            total = lambda rows: jax.ops.segment_sum(rows, self.clusters, self.units)  # noqa: E731
            matrix = Dense(total(matrix.dense().columns.T).T)
            if counts is not None or self.units == self.rows:
                sizes = total(jnp.ones(self.rows) if counts is None else counts)
                counts = (sizes > 0).astype(matrix.dtype)
        if self.blocks is not None:
            length, step = self.blocks
            sums = jax.lax.reduce_window(
                matrix.dense().columns, 0.0, jax.lax.add, (1, length), (1, step), "VALID"
            )
            matrix = Dense(sums / length)
        return Problem(matrix, counts)

    def row_weights(self, weights: Float[Array, " units"] | None, dtype: Any) -> Array:
        """Weights on the rows, summing to 1, whose moments are those of `weights` on the units.

        With `None`, the units keep their counts: these are the weights of a classical estimate.
        """

        def total(column: Array) -> Array:
            dense = Dense(column[None])
            if weights is not None:
                return self.problem(dense).matrix.total(weights)[0]
            problem = self.pooled(dense)
            return problem.matrix.total(problem.all_counts())[0]

        spread = jax.grad(total)(jnp.zeros(self.rows, dtype))
        return spread / jnp.where(spread.sum() == 0, 1, spread.sum())


def sampling_design(
    rows: int,
    *,
    family: str = "el",
    counts: Any = None,
    survey_weights: Any = None,
    clusters: Any = None,
    blocks: Blocks | None = None,
) -> SamplingDesign:
    """Check what can be checked without reading traced values."""
    if family not in FAMILIES:
        raise ValueError(f"Unknown family {family!r}: choose one of {', '.join(FAMILIES)}.")
    options = {"counts": counts, "survey_weights": survey_weights, "clusters": clusters}
    for name, values in options.items():
        if values is not None and np.shape(values) != (rows,):
            raise ValueError(
                f"`{name}` has shape {np.shape(values)}, but the data have {rows} rows: "
                "give one value for each row."
            )
    units = rows
    if clusters is not None:
        clusters, units = _cluster_codes(clusters)
    if blocks is not None:
        if counts is not None or clusters is not None:
            raise ValueError(
                "`blocks` average neighbouring rows of one series, so they combine with neither "
                "`counts` nor `clusters`: drop one of the options."
            )
        blocks = _block_layout(blocks, rows)
        units = (rows - blocks[0]) // blocks[1] + 1
    counts, survey_weights = (_as_floats(values) for values in (counts, survey_weights))
    return SamplingDesign(counts, survey_weights, clusters, rows, units, blocks, family)


def _nan_if_negative(values: Array) -> Array:
    return jnp.where(values >= 0, values, jnp.nan)


def _as_floats(values: Any) -> Array | None:
    if values is None or isinstance(values, jax.Array):
        return values
    return jnp.asarray(np.asarray(values, float))


def _cluster_codes(labels: Any) -> tuple[Array, int]:
    if isinstance(labels, jax.core.Tracer):
        # The number of clusters is unknown while tracing; the spare ones get a count of zero.
        return jnp.unique(labels, return_inverse=True, size=len(labels))[1], len(labels)
    labels = np.asarray(labels)
    if any(
        label is None or (isinstance(label, float) and math.isnan(label))
        for label in labels.tolist()
    ):
        raise ValueError("`clusters` has missing labels: label every row, or drop those rows.")
    names, codes = np.unique(
        labels.astype(str) if labels.dtype == object else labels, return_inverse=True
    )
    return jnp.asarray(codes, jnp.int32), len(names)


def _block_layout(blocks: Blocks, rows: int) -> tuple[int, int]:
    try:
        length, step = map(
            operator.index, blocks if isinstance(blocks, tuple | list) else (blocks, 1)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"`blocks` is {blocks!r}: give a whole length, or a pair (length, step between starts)."
        ) from None
    if not 1 <= step <= length <= rows:
        raise ValueError(
            f"Blocks of length {length} every {step} rows do not cover {rows} rows: "
            "choose 1 <= step <= length <= rows."
        )
    if (rows - length) % step:
        raise ValueError(
            f"Blocks of length {length} every {step} rows leave out the last "
            f"{(rows - length) % step} of {rows} rows: trim the series, or use a step of 1."
        )
    return length, step
