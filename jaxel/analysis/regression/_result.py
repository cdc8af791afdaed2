"""The posterior of a regression, and the likelihood that its influence builds again from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxel.analysis.moments._result import Fit
from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline.influence._estimates import Linearise, estimate_influence
from jaxel.analysis.pipeline.influence._kept import KeptUnits, kept_rows
from jaxel.analysis.pipeline.influence._posteriors import Drawn, posterior_influence
from jaxel.analysis.pooling._identity_route import LinearBayes
from jaxel.analysis.pooling._link_route import NormalEffects
from jaxel.analysis.regression._model import linearised_regression, regression_moments
from jaxel.inference._small_sample import Linearised
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results._groups import Groups
from jaxel.results._pooled import PooledResult
from jaxel.results.effects._formula_result import FormulaResult
from jaxel.results.files._packing import register

# One row at one node of the groups' quadrature costs about this many multiplications.
QUADRATURE_WORK = 16
# If no unit moves the estimate by this many sds, then under a flat prior the mean moves as the
# estimate does. They differ by a share of about its square, which is below the draws' own error.
SLIGHT = 0.15


@register("regression")
@dataclass(kw_only=True, eq=False)
class Regression(Fit, FormulaResult):
    """What `regression` and `iv` return: a `Fit` whose `draws` are shaped (chain, draw, term).

    Attributes:
        terms: The names of the design's columns.
        two_stage: With instruments, the two-stage least squares estimate.
        two_stage_se: Its robust standard errors.
        profile: The endogenous terms' 95% profile likelihood confidence sets: `term`, `lower` and
            `upper`, one row a piece. An end that the data do not bound is infinite.
    """

    terms: list[str]
    two_stage: np.ndarray | None = None
    two_stage_se: np.ndarray | None = None
    profile: pd.DataFrame | None = None

    def _index(self) -> pd.Index:
        return pd.Index(self.terms, name="term")

    def _influence(self, kept: KeptUnits) -> np.ndarray:
        draws = self._coefficients().values[:, 0]
        near, statistic = np.median(draws, axis=0), self.statistic if self.df else 0.0
        likelihood, linearise, flatten = rebuilt_regression(self, kept, near, statistic or 0.0)
        if kept.working["is_flat"] and not kept.working["is_collinear"]:
            of_estimate = estimate_influence(likelihood, linearise, flatten(self.estimate))
            if (np.abs(of_estimate) < SLIGHT * draws.std(axis=0)).all():
                return of_estimate
        top = flatten(self.estimate) if self.df else None
        drawn = Drawn(likelihood, linearise, flatten(draws), draws, self.small_sample, top)
        return posterior_influence(drawn) / (1 - kept.working["crossing"])

    def _extra_columns(self) -> dict[str, Any]:
        classical = {"two_stage": self.two_stage, "two_stage_se": self.two_stage_se}
        return super()._extra_columns() | {k: x for k, x in classical.items() if x is not None}

    def _details(self) -> list[str]:
        lines = super()._details()
        if self.profile is not None:
            for term, pieces in self.profile.groupby("term", sort=False):
                ends = pieces[["lower", "upper"]].to_numpy()
                text = " and ".join(f"[{lower:.4g}, {upper:.4g}]" for lower, upper in ends)
                unbounded = "" if np.isfinite(ends).all() else ", which is unbounded"
                lines.append(f"95% profile likelihood set for {term}: {text}{unbounded}")
        return lines

    def _title(self) -> str:
        kind = "Regression" if self.two_stage is None else "Instrumental regression"
        return f"{kind} of {self.response}{self._describe_rows()}{self._describe_link()}"

    def _describe_link(self) -> str:
        return "" if self.link == "identity" else f", with a {self.link} link"

    def _arviz_variables(self) -> tuple[dict[str, Any], dict[str, list[str]], dict[str, Any]]:
        return {"beta": self.draws}, {"beta": ["term"]}, {"term": self.terms}


@register("pooled_regression")
@dataclass(kw_only=True, eq=False)
class PooledRegression(PooledResult, Regression):
    """What `regression` returns for a formula with a term such as `(1 + x | school)`.

    Its `estimate` is the maximum likelihood fit with normal effects, and it has one EL weight for
    each outermost group.
    """

    def _influence(self, kept: KeptUnits) -> np.ndarray:
        draws = self._coefficients().values[:, 0]
        points = kept.working["draws"].reshape(len(draws), -1)
        given = *rebuilt_groups(self.groups, kept), points, draws, self.small_sample
        return posterior_influence(Drawn(*given, work=QUADRATURE_WORK * self.groups.work))

    def _title(self) -> str:
        rows = self._describe_rows()
        return f"Partially pooled regression of {self.response}{rows}{self._describe_link()}"

    def _arviz_variables(self) -> tuple[dict[str, Any], dict[str, list[str]], dict[str, Any]]:
        return self._with_group_variables(*super()._arviz_variables())


class Rebuilt(NamedTuple):
    likelihood: Likelihood
    linearise: Linearise
    flatten: Callable[[np.ndarray], np.ndarray]  # from the user's coefficients


def rebuilt_regression(
    result: FormulaResult, kept: KeptUnits, near: np.ndarray, statistic: float
) -> Rebuilt:
    """`near` are coefficients near the estimate, and `statistic` tests any over-identification."""
    x, z, basis, weights, sampling, rows = kept_rows(result, kept)
    assert result.y is not None
    y, offset = result.y[rows], np.zeros(len(x)) if result.offset is None else result.offset[rows]
    if result.link == "identity":
        residuals = y - offset - result.X[rows] @ near
        scale = np.sqrt(sampling.row_weights(None) @ residuals**2)
        coordinates = AffineCoordinates.of(near, scale * basis)
        data = {"x": x, "y": residuals / scale, "z": z}
    else:
        coordinates = AffineCoordinates.of(np.zeros(len(basis)), basis)
        data = {"x": x, "y": y, "z": z, "offset": offset}
        if result.trials is not None:
            data["trials"] = result.trials[rows] / result.trials.mean()
        if (levels := kept.working.get("level")) is not None:
            data |= {"level": levels, "weight": weights}

    def linearise(likelihood: Likelihood) -> Linearised:
        given = coordinates, result.link, kept.working["crossing"], coordinates.flatten(near)
        linear = linearised_regression(likelihood, *given, None)
        return linear._replace(height=-np.nan_to_num(statistic) / 2)

    likelihood = Likelihood(regression_moments(result.link, data), data, sampling)
    return Rebuilt(likelihood, linearise, coordinates.flatten)


def rebuilt_groups(groups: Groups, kept: KeptUnits) -> tuple[Likelihood, Linearise]:
    """A pooled regression's likelihood, with its units in the order of their codes."""
    assert isinstance(groups.model, LinearBayes | NormalEffects)
    equations = groups.model.equations(kept.working["units"], kept.working["size"])
    sampling = sampling_design(len(equations.units), family=kept.family, clusters=equations.units)
    linear = equations.linearised(kept.working["fit"])(None)
    return Likelihood(equations.scores, equations.data, sampling), lambda _: linear
