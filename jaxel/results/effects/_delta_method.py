"""Effects and predictions of a point estimate, with errors by the delta method."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxel.results._coefficients import Coefficients
from jaxel.results._report import tails_of
from jaxel.results.effects._formula_result import FormulaResult
from jaxel.results.effects._prediction import INVERSE_LINKS, fitted_values

# Functions are differenced over this many standard errors.
STEP = 1e-4


class DeltaMethod(FormulaResult):
    """For a result with a formula, a vector `theta` and its `covariance`.

    Its tables have `estimate` and `se` where a posterior's have `mean` and `sd`.
    """

    theta: Any
    covariance: np.ndarray

    _CENTRE = "estimate"

    def _coefficients(self) -> Coefficients:
        """The estimate, then small steps up and down each axis of its covariance."""
        errors = np.sqrt(np.diag(self.covariance))
        errors = np.where(errors > 0, errors, 1.0)
        variances, axes = np.linalg.eigh(self.covariance / np.outer(errors, errors))
        steps = STEP * (axes * np.sqrt(variances.clip(0))).T * errors
        points = np.vstack([self.theta, self.theta + steps, self.theta - steps])
        return Coefficients(points[:, None], self.encoder.columns)

    def _summarise(self, values: np.ndarray, level: float) -> dict[str, np.ndarray]:
        return self._summarise_normals(values, np.zeros(1), level)

    def _summarise_ratios(self, logs: np.ndarray, level: float) -> dict[str, np.ndarray]:
        # The interval is the logarithm's, which is nearer to normal and keeps the ratio positive.
        columns = self._summarise(logs, level)
        ratios = {name: np.exp(values) for name, values in columns.items()}
        return ratios | {"se": ratios["estimate"] * columns["se"]}

    def _with_error(
        self, values: np.ndarray, sds: np.ndarray, correlations: np.ndarray
    ) -> np.ndarray:
        """The shared part of the error lengthens the steps, and the rest is one more axis."""
        above, below = np.split(values[1:], 2)
        lengths = np.linalg.norm(above - below, axis=0)
        shared = STEP * sds * correlations * (above - below) / np.where(lengths > 0, lengths, 1)
        own = STEP * sds * np.sqrt(1 - correlations**2)
        return np.vstack(
            [values[0], above + shared, values[0] + own, below - shared, values[0] - own]
        )

    def _summarise_normals(
        self, means: np.ndarray, sds: np.ndarray, level: float
    ) -> dict[str, np.ndarray]:
        above, below = np.split(means[1:], 2)
        se = np.hypot(np.linalg.norm(above - below, axis=0) / (2 * STEP), sds[0])
        lower, upper = means[0] + np.multiply.outer(ndtri(tails_of(level)), se)
        return {"estimate": means[0], "se": se, "lower": lower, "upper": upper}

    def _bands(self, X: np.ndarray, offset: np.ndarray | None, level: float) -> np.ndarray:
        # The interval is the linear predictor's, so that a probability's stays within 0 and 1.
        points = self._coefficients().values.swapaxes(0, 1)
        parts = [self._summarise(fitted.T, level) for fitted in fitted_values(X, points, offset)]
        ends = [np.column_stack([part["estimate"], part["lower"], part["upper"]]) for part in parts]
        return INVERSE_LINKS[self.link](np.concatenate(ends))
