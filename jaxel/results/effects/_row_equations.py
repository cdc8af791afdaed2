"""The rows' equations for a regression's coefficients, and their slopes, at one point."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from jaxel.results.effects._prediction import INVERSE_LINKS, LINK_SLOPES

if TYPE_CHECKING:
    from jaxel.results.effects._formula_result import FormulaResult
    from jaxel.results.groups._groups import Groups


class RowEquations(NamedTuple):
    """A row's equations are its instruments times its residual."""

    instruments: Float[np.ndarray, "rows equations"]
    residuals: Float[np.ndarray, "*parts rows"]  # in any parts that `Units.of_equation` takes
    slopes: Float[np.ndarray, " rows"]  # how fast a residual falls as the linear predictor rises


def groups_of(result: "FormulaResult") -> "Groups | None":
    """The groups whose effects were partially pooled, if any were."""
    return getattr(result, "groups", None)


def instruments_of(result: "FormulaResult") -> np.ndarray:
    if (collection := result.collection) is None or collection.Z is None:
        return result.X
    return collection.Z[~collection.is_stand_in] if collection.is_stand_in.any() else collection.Z


def linear_predictor(result: "FormulaResult", point: np.ndarray) -> np.ndarray:
    fitted = result.X @ point[: result.X.shape[1]]
    return fitted if result.offset is None else fitted + result.offset


def mean_equations(result: "FormulaResult", point: np.ndarray) -> RowEquations:
    """The equations of a regression for the mean. `point` holds any pooled sds too."""
    y, predictor, groups = result.y, linear_predictor(result, point), groups_of(result)
    assert y is not None
    z = instruments_of(result) if groups is None else _decorrelated(result.X, groups, point)
    if result.link == "identity":
        return RowEquations(z, y - predictor, np.ones(len(y)))
    if result.link != "probit":
        fitted = INVERSE_LINKS[result.link](predictor)
        return RowEquations(z, y - fitted, LINK_SLOPES[result.link](predictor))
    log_density = -(predictor**2 + np.log(2 * np.pi)) / 2
    up, down = (np.exp(log_density - log_ndtr(sign * predictor)) for sign in (1, -1))
    slopes = y * up * (up + predictor) + (1 - y) * down * (down - predictor)
    return RowEquations(z, y * up - (1 - y) * down, slopes)


def _decorrelated(X: np.ndarray, groups: "Groups", point: np.ndarray) -> np.ndarray:
    """The instruments of generalised least squares, `V⁻¹ X` times the residual variance.

    That is each column less what the groups' effects would take up of it. The effects are linear in
    the coefficients, so a step of any length shows this.
    """
    steps = point[-1] / np.abs(X).max(axis=0)  # each moves the fit by up to one residual sd
    points = point + np.vstack([0 * point, steps[:, None] * np.eye(len(steps), len(point))])
    leaves = np.arange(groups.leaf_of_row.max() + 1)
    base, *moved = groups.model.given(points[:, None], leaves).mean[:, 0]
    changes = [(groups.Z * (effects - base)[groups.leaf_of_row]).sum(axis=1) for effects in moved]
    return X + np.column_stack(changes) / steps
