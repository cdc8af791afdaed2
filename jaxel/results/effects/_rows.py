"""The rows that a formula's result keeps, and their equations and slopes at one point."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import log_ndtr

from jaxel.formulas.design._design import RegressionDesign
from jaxel.formulas.frames._row_options import RowOptions, level_codes
from jaxel.formulas.terms._encoder import Encoder
from jaxel.inference._small_sample import widening
from jaxel.likelihood.designs._blocks import Blocks
from jaxel.likelihood.designs._sampling_design import SamplingDesign, sampling_design
from jaxel.results._coefficients import HasCoefficients
from jaxel.results._groups import Groups
from jaxel.results.effects._fitted_values import INVERSE_LINKS, LINK_SLOPES, check_scope
from jaxel.results.files._packing import register

# Over this change in a linear predictor, the groups' effects are linear in the coefficients.
LINK_STEP = 1e-4


@register("collection")
class Collection(NamedTuple):
    """What the equations need beside a result's own rows. Its arrays include the stand-ins."""

    options: RowOptions
    blocks: Blocks | None
    Z: np.ndarray | None
    is_stand_in: np.ndarray

    @classmethod
    def of(cls, design: RegressionDesign) -> "Collection":
        given = {name: values for name, values in design.row_options.items() if values is not None}
        codes = {name: level_codes([x]) for name, x in given.items() if x.dtype == object}
        return cls({**given, **codes}, design.blocks, design.Z, design.is_stand_in)

    @property
    def sources(self) -> np.ndarray:
        """Each row's place among the result's own. A stand-in has that of a row near it."""
        return np.maximum((~self.is_stand_in).cumsum() - 1, 0)

    def sampling(self, **defaults: Any) -> SamplingDesign:
        """The sampling design, with any further keywords that `options` does not give."""
        keywords: dict[str, Any] = {"blocks": self.blocks, **defaults, **self.options}
        return sampling_design(len(self.is_stand_in), **keywords)


class RowEquations(NamedTuple):
    """A row's equations are its instruments times its residual."""

    instruments: Float[np.ndarray, "rows equations"]
    residuals: Float[np.ndarray, "*parts rows"]  # in any parts that `Units.of_equation` takes
    slopes: Float[np.ndarray, " rows"]  # how fast a residual falls as the linear predictor rises


@dataclass(kw_only=True, eq=False, repr=False)
class FittedRows(HasCoefficients):
    """What a formula's result keeps of its rows, and what its average effects ask of it.

    Attributes:
        response: The left side of the formula.
        response_labels: For a response of two labels, those coded 0 and 1.
        X: The fitted rows' design matrix.
        y: The fitted rows' response.
        frame: The fitted rows' variables.
        offset: The fitted rows' offset. Under a log link it also holds any absorbed effects.
        trials: For `cbind(successes, failures)`, each fitted row's trials. `y` is then its share.
        left_out: In words, the complete rows that say nothing of the coefficients.
        row_weights: Each fitted row's count times its survey weight.
        collection: How the rows were collected, and any instruments.
        absorbed: The number of levels of each factor whose effects were absorbed.
        first_stage: For each endogenous column, the robust `F` of the excluded instruments.
        censoring: In words, how censored rows were allowed for, and what that identifies.
    """

    response: str
    encoder: Encoder
    X: np.ndarray
    link: str = "identity"
    response_labels: tuple[Any, Any] | None = None
    y: np.ndarray | None = None
    frame: pd.DataFrame | None = None
    offset: np.ndarray | None = None
    trials: np.ndarray | None = None
    left_out: tuple[str, ...] = ()
    row_weights: np.ndarray | None = None
    collection: Collection | None = None
    absorbed: dict[str, int] = field(default_factory=dict)
    first_stage: pd.DataFrame | None = None
    censoring: str = ""

    def _scope(self, group: str | None) -> str:
        """In words, the groups that a number describes, where that matters."""
        check_scope(group)
        return ""

    def _sample_widening(self, freedom: float) -> float:
        """What makes a normal error as wide as Student's t is at 95%."""
        return float(widening(freedom))

    def _row_equations(self, point: np.ndarray, weights: np.ndarray, place: int) -> RowEquations:
        """At one point of the level in that place. The weights are a classical estimate's."""
        return mean_equations(self, point)

    def _require_common_effect(self, variables: list[str], by: str) -> None:
        """Refuse to split by groups that have slopes of their own."""


def groups_of(result: FittedRows) -> Groups | None:
    """The groups whose effects were partially pooled, if any were."""
    return getattr(result, "groups", None)


def instruments_of(result: FittedRows) -> np.ndarray:
    if (collection := result.collection) is None or collection.Z is None:
        return result.X
    return collection.Z[~collection.is_stand_in] if collection.is_stand_in.any() else collection.Z


def linear_predictor(result: FittedRows, point: np.ndarray) -> np.ndarray:
    fitted = result.X @ point[: result.X.shape[1]]
    return fitted if result.offset is None else fitted + result.offset


def mean_equations(result: FittedRows, point: np.ndarray) -> RowEquations:
    """The equations of a regression for the mean. `point` holds any pooled sds too."""
    predictor, groups = linear_predictor(result, point), groups_of(result)
    if groups is None:
        return RowEquations(instruments_of(result), *_residuals(result, predictor))
    # Under a link these are the equations of the linear model that touches the fit, and leave any
    # dispersion out. They give only a correlation, for which that is near enough.
    z, effects = _decorrelated(result.X, groups, point)
    residuals, slopes = _residuals(result, predictor + effects)
    return RowEquations(z, residuals + slopes * effects, slopes)


def _residuals(result: FittedRows, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
    X: np.ndarray, groups: Groups, point: np.ndarray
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
