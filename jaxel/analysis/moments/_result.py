"""The posterior of a moment model."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxel.analysis.pipeline._evidence import Evidence, Integrand, estimate_evidence
from jaxel.analysis.pipeline._linearised import linearised_moments
from jaxel.analysis.pipeline.influence._kept import WITHOUT_MOMENTS, HasInfluence, KeptUnits
from jaxel.analysis.pipeline.influence._posteriors import Drawn, posterior_influence
from jaxel.inference._small_sample import Alone
from jaxel.results._posterior import Posterior
from jaxel.results._report import Calibrated, describe_overidentification
from jaxel.results.files._packing import register
from jaxel.results.plots._likelihood import plot_weights
from jaxel.results.plots._parameters import (
    plot_coefficients,
    plot_marginals,
    plot_with_arviz,
    require_no_terms,
)
from jaxel.runtime.compiling._modules import unknowns_of


@dataclass(kw_only=True, eq=False)
class MomentPosterior(Posterior, HasInfluence):
    """The posterior of one set of moment conditions: what `compare` takes.

    Attributes:
        weights: The EL weights at the maximum of the likelihood.
        statistic: `-2 log R` there: the test of the over-identifying restrictions.
        df: The number of equations beyond the number of parameters.
        pvalue: The test's χ² p-value; 1 where the model is exactly identified.
        equations: The number of independent equations.
        small_sample: The calibration for few units; None if the likelihood is the plain one.
    """

    # A quantile regression lacks these if its levels were sampled apart, or its file is of 0.1.0.
    weights: np.ndarray | None = None
    statistic: float | None = None
    df: int = 0
    pvalue: float = 1.0
    equations: int | None = None
    small_sample: Calibrated | None = None
    fingerprint: dict[str, Any] | None = None
    known_evidence: tuple[float, float] | None = None
    density: InitVar[Integrand | None] = None

    # A dataclass passes its `InitVar` here, which mypy takes for a changed signature.
    def __post_init__(self, density: Integrand | None) -> None:  # type: ignore[override]
        super().__post_init__()
        self._density = density

    def evidence(self, *, draws: int | None = None, seed: Any = 0) -> Evidence:
        """The log marginal likelihood and its Monte Carlo error, by importance sampling.

        The prior must be proper. The last value found is kept, and saved with the result. A loaded
        result cannot compute a new one, nor can an unpickled one of your own moments or prior.

        Args:
            draws: Importance draws; 20,000 by default.
            seed: An integer or a JAX key.
        """
        self._require_evidence()
        if self.known_evidence is None or draws is not None or not np.array_equal(seed, 0):
            if self._density is None:
                raise ValueError(
                    "A loaded result has no likelihood to integrate, nor has a pickled one of your "
                    "own moments or prior, such as a worker returns. Call .evidence() before you "
                    "save or return it, or fit again."
                )
            evidence = estimate_evidence(self._density, draws, seed)
            self.known_evidence = evidence.log_evidence, evidence.mcse
        return Evidence(*self.known_evidence)

    def _require_evidence(self) -> None:
        """Raise if the model has no evidence that could be compared, as a pooled one has not."""
        if self.small_sample and self.small_sample.alone == Alone.NO_HULL:
            raise ValueError(
                f"Evidence is the plain likelihood's, and {Alone.NO_HULL} of these equations. "
                "Read the intervals of the terms in doubt, or use .hypothesis()."
            )

    def _details(self) -> list[str]:
        lines = super()._details() + ([str(self.small_sample)] if self.small_sample else [])
        return lines + ([describe_overidentification(self)] if self.df else [])


@register("fit")
@dataclass(kw_only=True, eq=False)
class Fit(MomentPosterior):
    """What `fit` returns. `draws` is the guess's pytree, with leading axes (chain, draw).

    Attributes:
        estimate: The maximum empirical likelihood estimate, which ignores prior and constraints.
    """

    estimate: Any

    def plot(
        self,
        kind: str = "marginals",
        *,
        level: float = 0.95,
        ax: Any = None,
        terms: str | Sequence[str] | None = None,
    ) -> Any:
        """Draw the result, and return the matplotlib axes.

        Args:
            kind: `"marginals"`: each scalar's posterior, interval and point estimate.
                `"coefficients"`: the centres and intervals on one axis, one row a scalar.
                `"weights"`: the EL weights at the estimate. `"trace"` and `"pairs"` are ArviZ's.
            level: The probability within the intervals.
            ax: Axes to draw on; for marginals, one for each scalar.
            terms: For coefficients, the scalars, arrays or factors to show; all by default.
        """
        if kind == "coefficients":
            return plot_coefficients(self, terms, level, ax)
        require_no_terms(terms)
        if kind == "marginals":
            return plot_marginals(self._scalars(), self.summary(level), level, ax)
        if kind == "weights":
            return plot_weights(self.weights, ax=ax)
        return plot_with_arviz(self, kind, ["marginals", "coefficients", "weights"])

    def _influence(self, kept: KeptUnits) -> np.ndarray:
        if self._density is None or (model := self._density.model) is None:
            raise ValueError(WITHOUT_MOMENTS)
        maximum, points = kept.working["maximum"], self._density.draws
        drawn = Drawn(
            model.likelihood,
            partial(linearised_moments, coordinates=model.coordinates, maximum=maximum),
            points.reshape(-1, points.shape[-1]),
            self._coefficients().values[:, 0],
            self.small_sample,
            maximum.top if self.df else None,
        )
        return posterior_influence(drawn)

    def _details(self) -> list[str]:
        return super()._details() + ([] if self.df else [describe_overidentification(self)])

    def _extra_columns(self) -> dict[str, Any]:
        leaves = jax.tree.leaves(unknowns_of(self.estimate))
        return {"estimate": np.concatenate([np.ravel(leaf) for leaf in leaves])}
