"""What a result keeps of its rows and equations, to tell whether two can be compared."""

import hashlib
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxel.analysis.pipeline._model import Model
from jaxel.formulas.design._times import COX
from jaxel.likelihood._likelihood import unpadded
from jaxel.likelihood.designs._sampling_design import SamplingDesign, sampling_design


def fingerprint_of(model: Model) -> dict[str, Any]:
    """Digests of how the rows count and of each column that varies. Saved fits hold these.

    A formula adds its response's digest, and the lengths of two fixed vectors' projections on the
    columns that multiply its residuals. Those are equal for two codings of the same equations.
    """
    likelihood = unpadded(replace(model.likelihood, data=model.data))
    sampling = likelihood.sampling
    digests: dict[str, Any] = {
        "scheme": _scheme(model, sampling),
        "columns": column_digests(likelihood.data, sampling.rows),
    }
    if model.design is not None:
        shares = model.design.row_weights
        fixed = np.sin(np.outer([0.7, 1.3], np.arange(sampling.rows)) ** 2) * shares / shares.sum()
        parts = (x[shares > 0] for x in (model.design.y, model.design.trials) if x is not None)
        digests["response"] = _digest(np.concatenate([*parts]) + 0.0)
        digests["span"] = np.linalg.norm(fixed @ multipliers_of(model), axis=1).tolist()
    return digests


def _scheme(model: Model, sampling: SamplingDesign) -> str:
    """Under censoring it names the model of the weights, whose values differ with the terms."""
    design = model.design
    if design is None or design.censored is None:
        return sampling.digest()
    options: dict[str, Any] = design.sampling_options | {"censoring_terms": None}
    plain = sampling_design(sampling.rows, **options)
    marks = {
        " cox": design.censored.model == COX,
        " followed": design.censored.is_followed is not None,
    }
    return plain.digest() + "".join(mark for mark, holds in marks.items() if holds)


def multipliers_of(model: Model) -> np.ndarray:
    """The orthonormal columns by which a formula's equations multiply the residuals."""
    data = model.likelihood.data
    return data.get("z", data["x"])


def column_digests(data: Any, rows: int) -> list[str]:
    leaves = (np.asarray(leaf, float).reshape(rows, -1) for leaf in jax.tree.leaves(data))
    return [_digest(column) for leaf in leaves for column in leaf.T if np.ptp(column)]


def _digest(column: np.ndarray) -> str:
    return hashlib.sha256(column.tobytes()).hexdigest()[:16]
