"""The estimate of a formula, pooled or not, which keeps its rows and so can profile when loaded."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jax.tree_util import Partial

from jaxel.analysis.estimation._profiles import (
    DIFFERENCE_STEP,
    Profiles,
    linear_function,
    plain_family,
    profiles_of,
)
from jaxel.analysis.estimation._ratio_tests import RatioTest
from jaxel.analysis.estimation._restricted import LinearHypothesis
from jaxel.analysis.estimation._result import Estimate
from jaxel.analysis.pipeline._coordinates import AffineCoordinates, Coordinates
from jaxel.analysis.pipeline._model import Model, explained
from jaxel.analysis.pipeline._prior import FLAT, Prior, PriorKind
from jaxel.analysis.pipeline._run import maximum_fields, model_fields
from jaxel.analysis.pipeline.influence._estimates import estimate_influence
from jaxel.analysis.pipeline.influence._kept import KeptUnits
from jaxel.analysis.pooling._coordinates import PooledCoordinates, Spread, spreads_of
from jaxel.analysis.pooling._identity_route import LinearBayes
from jaxel.analysis.pooling._link_route import NormalEffects
from jaxel.analysis.regression._model import linearised_regression, regression_moments
from jaxel.analysis.regression._result import rebuilt_groups, rebuilt_regression
from jaxel.inference._small_sample import Alone, ValueAndSlope
from jaxel.inference.search.host._evaluator import Vector
from jaxel.inference.search.host._maximum import Maximum
from jaxel.inference.search.host._modes import find_maximum
from jaxel.inference.search.host._profile import NO_LIMITS, Limits
from jaxel.inference.search.host._support import ScaledPoint
from jaxel.kernels._target import flat_prior
from jaxel.likelihood._likelihood import Likelihood, padded
from jaxel.likelihood.designs._clusters import Clusters
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results._pooled import PooledResult
from jaxel.results.effects._formula_result import DeltaMethod
from jaxel.results.files._packing import register
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime._warnings import warn

# The likelihood is level at an sd of 0, so profiles start this share of the way from the maximum to
# a point well inside.
NUDGE = 0.05
# An end of an interval within this many standard errors of an sd of 0, or a correlation of ±1,
# is that edge.
AT_EDGE = 0.02
# A pooled model's test of over-identification. Its scores are as many as its parameters, even where
# an edge leaves them no root.
EXACTLY_IDENTIFIED: dict[str, Any] = {"statistic": 0.0, "df": 0, "pvalue": 1.0}


@register("formula_estimate")
@dataclass(kw_only=True, eq=False)
class FormulaEstimate(Estimate, DeltaMethod):
    """What `estimate` returns for a formula.

    `effects`, `predict` and `plot_effect` give the delta method's intervals. A saved file holds
    the fitted rows.

    Attributes:
        terms: The coefficients' names.
    """

    terms: list[str]
    working: dict[str, Any]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)  # with no search for intervals, which the copy can find from its rows

    def _names(self) -> list[str]:
        return self.terms

    def _table(self) -> pd.DataFrame:
        return super()._table().rename_axis("term")

    def _influence(self, kept: KeptUnits) -> np.ndarray:
        likelihood, linearise, flatten = rebuilt_regression(self, kept, self.theta, 0.0)
        # With too few units for a hull the estimate is the classical one, in two stages if need be.
        has_hull = not (self.small_sample and self.small_sample.alone == Alone.NO_HULL)
        is_exact = self.link == "identity" and not self.df  # after one Newton step
        axes = np.eye(len(self.theta)) if has_hull and not is_exact else None
        return estimate_influence(likelihood, linearise, flatten(self.theta), axes, self.df > 0)

    def _degrees_of_contrasts(self, slopes: np.ndarray) -> np.ndarray:
        with analysis_scope():
            small_sample = self._profiles().small_sample
        assert small_sample is not None
        return small_sample.degrees_of_many(slopes @ small_sample.slopes())

    def _profiles(self) -> Profiles:
        if self._known_profiles is None:
            data, design = self.working["data"], self.working["sampling"]
            moments = regression_moments(self.link, data)
            sampling = sampling_design(len(data["y"]), family=plain_family(self.family), **design)
            coordinates = AffineCoordinates.of(self.working["shift"], self.working["matrix"])
            top, likelihood = coordinates.flatten(self.theta), Likelihood(moments, data, sampling)
            crossing = self.working["crossing"]
            linearise = partial(
                linearised_regression, likelihood, coordinates, self.link, crossing, top
            )
            model = self._model_of(likelihood, coordinates, data["z"].shape[1], top, linearise)
            self._known_profiles = profiles_of(model, self.family, 0)
        return self._known_profiles

    def _model_of(
        self,
        likelihood: Likelihood,
        coordinates: Coordinates,
        equations: int,
        estimate: ScaledPoint | np.ndarray,
        linearise: Callable,
    ) -> Model:
        """What a loaded estimate's profiles need, with the likelihood that it was made with."""
        return Model(
            names=self.terms,
            coordinates=coordinates,
            likelihood=likelihood,
            equations=equations,
            prior=Prior(Partial(flat_prior), PriorKind.FLAT, FLAT),
            starts=[estimate.point if isinstance(estimate, ScaledPoint) else estimate],
            data=None,
            notes=[],
            linearise=linearise if self.small_sample else None,
            estimate=estimate,
        )


def arrays_to_save(model: Model) -> dict[str, Any]:
    """The arrays from which a loaded estimate builds its likelihood again."""
    assert model.design is not None and isinstance(model.coordinates, AffineCoordinates)
    return {
        "data": dict(model.likelihood.data),
        "sampling": {**model.design.row_options, "blocks": model.design.blocks},
        "crossing": model.design.crossing,
        "shift": model.coordinates.shift,
        "matrix": model.coordinates.matrix,
    }


class PooledProfiles(Profiles):
    """Profiles of a pooled model. An sd and its negative have one likelihood, so sets end at 0."""

    def __init__(self, maximum: Maximum, coordinates: PooledCoordinates, is_extended: bool) -> None:
        self.coordinates, inside = coordinates, maximum.top
        top, maximum.height = maximum.maximise(inside, maximum.basis)
        top = coordinates.folded(top)
        self.maximum, self.errors = maximum, np.linalg.norm(maximum.basis, axis=1)
        root = self.slopes(inside) @ maximum.basis
        maximum.top = top + NUDGE * (inside - top)
        super().__init__(maximum, None, is_extended)
        self.root, self.others, self.matrix = root, [], self.slopes(maximum.top)
        self.shift = self.estimate - self.matrix @ maximum.top  # exact for the coefficients

    def scalars(self, point: Vector) -> Vector:
        return self.coordinates.unflatten(point)

    def slopes(self, point: Vector) -> np.ndarray:
        first, steps = self.coordinates.spread_count, DIFFERENCE_STEP * self.errors
        above, below = (self.coordinates.spreads(point + np.diag(x)) for x in (steps, -steps))
        of_beta = np.pad(self.coordinates.coefficients.matrix, ((0, 0), (first, 0)))
        return np.vstack([of_beta, (above - below).T / (2 * steps)])

    def _limits_of(self, function: ValueAndSlope) -> Limits:
        """The limits of an sd or a correlation, if the function picks one out."""
        if (spread := self._spread_of(function)) is None:
            return NO_LIMITS
        near = AT_EDGE * float(np.linalg.norm(self.root[self._places[spread]]))
        return Limits(0.0, np.inf, near) if spread.is_sd else Limits(-1.0, 1.0, near)

    def sets(
        self, functions: list[ValueAndSlope], level: float, is_joint: bool
    ) -> list[np.ndarray]:
        """Where an sd may be 0, every correlation with that effect fits equally well.

        A profile of the correlation cannot find that by itself, since it follows one maximum.
        """
        sets, spreads = super().sets(functions, level, is_joint), [*map(self._spread_of, functions)]
        known = dict(zip(spreads, sets, strict=True))
        for position, spread in enumerate(spreads):
            if spread is None or spread.is_sd:
                continue
            for effect in spread.row, spread.column:
                if (sd := spread._replace(row=effect, column=effect)) not in known:
                    entry = linear_function(np.eye(len(self.estimate))[self._places[sd]])
                    (known[sd],) = super().sets([entry], level, False)
                if known[sd].min() <= 0:
                    sets[position] = np.array([[-1.0, 1.0]])
        return sets

    @property
    def _places(self) -> dict[Spread, int]:
        spreads, first = spreads_of(self.coordinates.blocks), self.coordinates.coefficients.size
        return {spread: place for place, spread in enumerate(spreads, first)}

    def _spread_of(self, function: ValueAndSlope) -> Spread | None:
        """The sd or the correlation that the function picks out, if any."""
        value, slope = function(self.estimate)
        for spread, place in self._places.items():
            if value == self.estimate[place] and slope[place] == np.abs(slope).sum() == 1:
                return spread
        return None


@register("pooled_estimate")
@dataclass(kw_only=True, eq=False)
class PooledEstimate(PooledResult, FormulaEstimate):
    """What `estimate` returns for a formula with a term such as `(1 + x | school)`.

    `theta` is the maximum likelihood fit. `test` and `tests` take the coefficients alone.
    """

    @classmethod
    def of(cls, model: Model, family: str, link: str) -> "PooledEstimate":
        """The estimate of a pooled model. Call it inside a float64 scope."""
        coordinates, start, sampling = model.coordinates, model.estimate, model.likelihood.sampling
        assert isinstance(coordinates, PooledCoordinates) and isinstance(start, ScaledPoint)
        assert model.classical is not None and model.terms is not None
        profiles = model.searched(partial(_profiles_of, family))
        theta, count = coordinates.unflatten(model.classical.point), coordinates.coefficients.size
        clusters = sampling.step(Clusters)
        units = np.arange(sampling.rows) if clusters is None else np.asarray(clusters.codes)
        size = model.likelihood.data["size"] if link == "identity" else None
        working = {
            "units": units,
            "size": size,
            "start": tuple(start),
            "fit": model.classical.point,
        }
        spreads = spreads_of(coordinates.blocks)
        for spread, name, value in zip(spreads, model.terms[count:], theta[count:], strict=False):
            if spread.is_sd and not value:
                warn(
                    f"The estimate of {name} is 0, where a standard error means little: read its "
                    "interval in .summary().",
                    model.notes,
                )
        return cls(
            theta=theta,
            covariance=profiles.root @ profiles.root.T,
            notes=model.notes,
            family=family,
            link=link,
            profiles=profiles,
            working=working,
            **maximum_fields(model, profiles.maximum, profiles.small_sample) | EXACTLY_IDENTIFIED,
            **model_fields(model),
        )

    def tests(self, hypotheses: Sequence[str | Sequence[str]] | None = None) -> pd.DataFrame:
        """As for any estimate. By default each coefficient is tested against zero."""
        if hypotheses is not None:
            return super().tests(hypotheses)
        table = super().tests([f"`{name}` = 0" for name in self.encoder.columns])
        return table.rename(index=lambda label: label.replace("`", ""))

    def _influence(self, kept: KeptUnits) -> np.ndarray:
        return estimate_influence(*rebuilt_groups(self.groups, kept), kept.working["fit"])

    def _test(self, restrictions: LinearHypothesis) -> RatioTest:
        if restrictions.matrix[:, len(self.encoder.columns) :].any():
            raise ValueError(
                "An sd or a correlation is bounded, so the χ² test does not hold for it. See "
                "whether its interval in .summary() or .hypothesis() holds the value."
            )
        return super()._test(restrictions)

    def _profiles(self) -> Profiles:
        if self._known_profiles is None:
            model = self.groups.model
            assert isinstance(model, LinearBayes | NormalEffects)
            equations = model.equations(self.working["units"], self.working["size"])
            whole = self._model_of(
                equations.likelihood(plain_family(self.family)),
                equations.coordinates,
                equations.coordinates.size,
                ScaledPoint(*self.working["start"]),
                equations.linearised(self.working["fit"]),
            )
            self._known_profiles = whole.searched(partial(_profiles_of, self.family))
        return self._known_profiles


def _profiles_of(family: str, model: Model) -> PooledProfiles:
    start, coordinates, generator = model.estimate, model.coordinates, np.random.default_rng(0)
    assert isinstance(coordinates, PooledCoordinates) and isinstance(start, ScaledPoint)
    with explained(model):
        maximum = find_maximum(padded(model.likelihood), [start.point], generator, estimate=start)
    profiles = PooledProfiles(maximum, coordinates, family == "extended")
    return profiles.calibrate(model.calibration(maximum, []))
