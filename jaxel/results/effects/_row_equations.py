"""The rows' equations for a regression's coefficients, and their slopes, at one point."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from jaxel.results.effects._prediction import INVERSE_LINKS, LINK_SLOPES

if TYPE_CHECKING:
    from jaxel.results.effects._formula_result import FormulaResult
    from jaxel.results.groups._groups import Groups

# Over this change in a linear predictor, the groups' effects are linear in the coefficients.
LINK_STEP = 1e-4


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
    predictor, groups = linear_predictor(result, point), groups_of(result)
    if groups is None:
        return RowEquations(instruments_of(result), *_residuals(result, predictor))
    # Under a link these are the equations of the linear model that touches the fit, and leave any
    # dispersion out. They give only a correlation, for which that is near enough.
    z, effects = _decorrelated(result.X, groups, point)
    residuals, slopes = _residuals(result, predictor + effects)
    return RowEquations(z, residuals + slopes * effects, slopes)


def _residuals(result: "FormulaResult", predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of `RowEquations`, and their slopes."""
    y = result.y
    assert y is not None
    if result.link == "identity":
        return y - predictor, np.ones(len(y))
    trials = 1.0 if result.trials is None else result.trials
    if result.link != "probit":
        fitted = INVERSE_LINKS[result.link](predictor)
        return trials * (y - fitted), trials * LINK_SLOPES[result.link](predictor)
    log_density = -(predictor**2 + np.log(2 * np.pi)) / 2
    up, down = (np.exp(log_density - log_ndtr(sign * predictor)) for sign in (1, -1))
    slopes = y * up * (up + predictor) + (1 - y) * down * (down - predictor)
    return trials * (y * up - (1 - y) * down), trials * slopes


def _decorrelated(
    X: np.ndarray, groups: "Groups", point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The instruments of generalised least squares, `V⁻¹ X` times the residual variance; and what
    the effects add to each row.

    That is each column less what the groups' effects would take up of it.
    """
    # Each step moves the fit by a little on the link's scale, or else by up to one residual sd.
    steps = (LINK_STEP if groups.law else point[-1]) / np.abs(X).max(axis=0)
    points = point + np.vstack([0 * point, steps[:, None] * np.eye(len(steps), len(point))])
    leaves = np.arange(groups.leaf_of_row.max() + 1)
    base, *moved = groups.model.given(points[:, None], leaves).mean[:, 0]
    changes = [(groups.Z * (effects - base)[groups.leaf_of_row]).sum(axis=1) for effects in moved]
    return X + np.column_stack(changes) / steps, (groups.Z * base[groups.leaf_of_row]).sum(axis=1)
