"""A formula's working data, built again from the rows that its result keeps."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxel.analysis.pipeline.influence._kept import KeptUnits
from jaxel.analysis.pipeline.inputs._working_design import orthonormal_basis
from jaxel.formulas.frames._row_options import row_weights
from jaxel.likelihood.designs._sampling_design import SamplingDesign
from jaxel.results.effects._formula_result import FormulaResult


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
