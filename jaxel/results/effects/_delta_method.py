"""Effects and predictions of a point estimate, with errors by the delta method."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from jaxel.inference.small_sample._small_sample import root_of
from jaxel.results._calibrated import Calibrated
from jaxel.results._coefficients import Coefficients
from jaxel.results._report import tails_of
from jaxel.results.effects._formula_result import FormulaResult
from jaxel.results.effects._prediction import INVERSE_LINKS, fitted_values

# The delta method differences a function over this many standard errors.
STEP = 1e-4


class DeltaMethod(FormulaResult):
    """For a result with a formula, a vector `theta` and its `covariance`.

    Its tables have `estimate` and `se` where a posterior's have `mean` and `sd`.
    """

    theta: Any
    covariance: np.ndarray
    small_sample: Calibrated | None = None

    _CENTRE = "estimate"

    def _coefficients(self) -> Coefficients:
        """The estimate, then small steps up and down each axis of its covariance."""
        steps = STEP * root_of(self.covariance).T
        points = np.vstack([self.theta, self.theta + steps, self.theta - steps])
        return Coefficients(points[:, None], self.encoder.columns)

    def _summarise(self, values: np.ndarray, level: float) -> dict[str, np.ndarray]:
        return self._summarise_normals(values, np.zeros(1), level)

    def _centre(self, values: np.ndarray) -> np.ndarray:
        return values[0]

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
        changes = (above - below) / (2 * STEP)
        se = np.hypot(np.linalg.norm(changes, axis=0), sds[0])
        degrees = self._degrees(changes[: len(self.covariance)].reshape(-1, se.size), se.ravel())
        half = se * stdtrit(degrees.reshape(se.shape), tails_of(level)[1])
        return {"estimate": means[0], "se": se, "lower": means[0] - half, "upper": means[0] + half}

    def _degrees(self, changes: np.ndarray, se: np.ndarray) -> np.ndarray:
        """The degrees of freedom of quantities that change so along the covariance's axes.

        Any further error in `se` has those of an average over the units.
        """
        if self.small_sample is None:
            return np.full(len(se), np.inf)
        errors = np.sqrt(np.diag(self.covariance))[:, None]
        errors[errors == 0] = 1
        slopes = np.linalg.pinv(root_of(self.covariance) / errors).T @ changes / errors
        degrees = self._degrees_of_contrasts(np.nan_to_num(slopes.T))
        with np.errstate(invalid="ignore"):
            shares = np.nan_to_num(np.sum(changes**2, axis=0) / se**2)
        others = (1 - shares) ** 2 / self.small_sample.freedom
        most = np.maximum(degrees, self.small_sample.freedom)
        return 1 / np.maximum(shares**2 / degrees + others, 1 / most)

    def _degrees_of_contrasts(self, slopes: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _sample_widening(self, freedom: float) -> float:
        return 1.0  # `_degrees` allows for them

    def _bands(self, X: np.ndarray, offset: np.ndarray | None, level: float) -> np.ndarray:
        # The interval is the linear predictor's, so that a probability's stays within 0 and 1.
        points = self._coefficients().values.swapaxes(0, 1)[..., : X.shape[1]]
        parts = [self._summarise(fitted.T, level) for fitted in fitted_values(X, points, offset)]
        ends = [np.column_stack([part["estimate"], part["lower"], part["upper"]]) for part in parts]
        return INVERSE_LINKS[self.link](np.concatenate(ends))
