"""The point fit of a pooled quantile regression, in working units, and the bias of small groups."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag
from scipy.special import ndtri

from jaxel.analysis.quantiles._classical import classical_fit, densities, robust_scale
from jaxel.analysis.quantiles.pooled._group_ratios import (
    Errors,
    GroupRatios,
    group_quantiles,
    quantiles_of_the_others,
)
from jaxel.inference.search.host._support import ScaledPoint

# Rounds of fitting the slopes and the groups' quantiles in turn. With centred columns the two
# hardly depend on each other, and settle in two or three.
ROUNDS = 4
# The groups' sd and the coefficients are fitted in at most this many steps of Fisher scoring.
SCORING_STEPS = 40
# Each step of scoring is damped by this factor, since the information is only roughly known.
DAMPING = 0.7
# Scoring ends at a step below this many standard errors.
SETTLED = 0.05
# The intercept's bias is simulated on at most this many copies of the groups. Its Monte Carlo error
# is then at most a quarter of the intercept's sd.
COPIES = 16
# The copies of the groups hold about this many rows at most, unless they are only two.
COPIED_ROWS = 2 * 10**6
# Bounds on the fitted sd as a share of the true one. Near an sd of 0 that ratio is mostly noise.
APPARENT_SHARES = 0.7, 1.15
# The slopes' bias is averaged over 8 to 32 draws for each row, and about so many in all.
BLURRED_ROWS = 10**7


class Slopes(NamedTuple):
    """The equations within groups: `z (tau - 1{y < x @ beta})`."""

    x: Float[np.ndarray, "rows terms"]
    y: Float[np.ndarray, " rows"]
    z: Float[np.ndarray, "rows equations"]  # zero in groups too small to hold the quantile
    fit: Float[np.ndarray, " terms"]  # in the directions that vary within groups
    precision: Float[np.ndarray, "terms terms"]
    centre: Float[np.ndarray, " terms"]  # of the centred columns, weighted by the errors' density
    standardised_bias: float  # the largest bias that was taken out, in standard errors


def fit_slopes(
    centred: np.ndarray,
    directions: np.ndarray,
    y: np.ndarray,
    codes: np.ndarray,
    is_used: np.ndarray,
    tau: float,
) -> Slopes:
    """Fit the slopes, setting each row against the quantile of its group's other rows.

    A quantile that included the row would draw it onto the line, and make the slopes look too
    certain.
    """
    z, weights = centred @ directions, is_used / is_used.sum()
    fit = np.zeros(z.shape[1])
    for _ in range(ROUNDS * bool(len(fit))):
        fit = classical_fit(
            z, y - quantiles_of_the_others(y - z @ fit, codes, tau), weights, tau, fit
        )
    residuals = y - z @ fit
    errors = Errors.of(residuals, codes, tau)
    residuals = residuals - quantiles_of_the_others(residuals, codes, tau)
    scale = robust_scale(residuals, 0 * residuals, weights)
    kernel = densities(residuals / scale, weights, tau, len(fit), None) / scale
    centre = kernel @ centred / kernel.sum()
    x, z, fit = centred - centre, z * is_used[:, None], directions @ fit
    jacobian = (z.T * kernel) @ x
    precision = is_used.sum() * jacobian.T @ jacobian / (tau * (1 - tau))
    bias = _blur(residuals, codes, errors) @ z / is_used.sum() if z.size else np.zeros(0)
    fit = fit - directions @ np.linalg.solve(jacobian @ directions, bias)
    standardised = np.abs(bias).max(initial=0) * (is_used.sum() / (tau * (1 - tau))) ** 0.5
    return Slopes(x, residuals + x @ fit, z, fit, precision, centre, standardised)


def _blur(residuals: np.ndarray, codes: np.ndarray, errors: Errors) -> np.ndarray:
    """How the error in its group's quantile raises each row's chance of lying above that.

    Rows whose errors have little spread feel it most, which biases the slopes by an amount of order
    1 / rows. Adding such an error again shows its effect, as in Cook and Stefanski's SIMEX. The
    change from once more to twice more is far less noisy than that from none to once.
    """
    generator, sizes = np.random.default_rng(0), np.bincount(codes)[codes]
    rounds, total = int(np.clip(BLURRED_ROWS // len(codes), 8, 32)), np.zeros(len(codes))
    for _ in range(rounds):
        levels = generator.beta(sizes * errors.tau, sizes * (1 - errors.tau), (2, len(codes)))
        first, second = errors.scales[codes] * errors.quantile(levels)
        once = np.mean([residuals > first, residuals > second], axis=0)
        total += (residuals > first + second) - once
    return total / rounds


class PooledFit(NamedTuple):
    """The point fit. Its points hold the effects' sd, and then the coefficients."""

    estimate: np.ndarray
    inside: ScaledPoint  # the same, unless the sd is within its error of 0
    ratios: GroupRatios  # with their bias taken out
    apparent: float  # the sd that those likelihoods see, as a share of the true one
    standardised_bias: float  # in standard errors of the mean of the groups' quantiles


class _Scoring(NamedTuple):
    """Fisher scoring for the groups' integrals, times a normal likelihood of the slopes."""

    ratios: GroupRatios
    variances: Float[np.ndarray, " groups"]  # of the groups' own quantiles
    centres: Float[np.ndarray, "groups terms"]
    slopes: Float[np.ndarray, " terms"]
    precision: Float[np.ndarray, "terms terms"]

    def information(self, sd: float) -> np.ndarray:
        return self.precision + (self.centres.T / (sd**2 + self.variances)) @ self.centres

    def variance_error(self, sd: float) -> float:
        """The standard error of `sd**2`."""
        return (np.sum((sd**2 + self.variances) ** -2.0) / 2) ** -0.5

    @property
    def least_sd(self) -> float:
        """The sd that is one standard error from 0. Below it the integrals are ragged."""
        return (self.variance_error(0) / 2) ** 0.5

    def maximum(self, sd: float, beta: np.ndarray) -> tuple[float, np.ndarray, float]:
        """The sd, kept above `least_sd`; the coefficients; and the sd without that bound."""
        for _ in range(SCORING_STEPS):
            first, second = self.ratios.moments(self.centres @ beta, sd)
            score = first @ self.centres / sd - self.precision @ (beta - self.slopes)
            step, error = np.linalg.solve(self.information(sd), score), self.variance_error(sd)
            wanted = sd**2 + np.sum(second - 1) / (2 * sd**2) * error**2
            before, beta = sd, beta + DAMPING * step
            sd = max(sd**2 + DAMPING * (wanted - sd**2), sd**2 / 4, self.least_sd**2) ** 0.5
            if step @ score < SETTLED**2 and abs(sd**2 - before**2) < SETTLED * error:
                break
        return sd, beta, min(sd, max(wanted, 0) ** 0.5)


def fit_groups(
    residuals: np.ndarray, codes: np.ndarray, centres: np.ndarray, slopes: Slopes, tau: float
) -> PooledFit:
    """Fit the sd and the coefficients.

    A group's quantile of `residuals` is normal about `centres @ beta`.
    """
    errors, sizes = Errors.of(residuals, codes, tau), np.bincount(codes)
    ratios, variances = GroupRatios.of(residuals, codes, errors), errors.standard_errors(sizes) ** 2
    scoring = _Scoring(ratios, variances, centres, slopes.fit, slopes.precision)
    unpooled = group_quantiles(residuals, codes, tau)
    sd = max(float(unpooled.std()), scoring.least_sd)
    pull = slopes.precision @ slopes.fit + (unpooled / (sd**2 + variances)) @ centres
    sd, beta, _ = scoring.maximum(sd, np.linalg.solve(scoring.information(sd), pull))

    bias, apparent = _biases(errors, sizes, sd)
    scoring = scoring._replace(ratios=ratios.shifted(-bias))
    sd, beta, unbounded = scoring.maximum(sd, beta)
    of_beta = np.linalg.inv(np.linalg.cholesky(scoring.information(sd))).T
    root = block_diag(scoring.variance_error(sd) / (2 * sd * apparent), of_beta)
    return PooledFit(
        np.append(unbounded / apparent, beta),
        ScaledPoint(np.append(sd / apparent, beta), root),
        scoring.ratios,
        apparent,
        bias * np.sum(1 / (sd**2 + variances)) ** 0.5,
    )


def _biases(errors: Errors, sizes: np.ndarray, sd: float) -> tuple[float, float]:
    """The bias of the groups' fitted mean, and their fitted sd over the true one, by simulation.

    A group's steps are wider on the side of the longer tail. So its likelihood leans that way, and
    is too wide, by amounts of order 1 / rows which more groups do not average out.
    """
    generator = np.random.default_rng(0)
    copies = int(np.clip(COPIED_ROWS // sizes.sum(), 2, COPIES))
    # The copies of a group have evenly spread effects, which so add no noise of their own.
    ranks = generator.permuted(np.tile(np.arange(copies), (len(sizes), 1)), axis=1).T.ravel()
    shares = np.tile(generator.random(len(sizes)), copies)
    effects = ndtri((ranks + np.where(2 * ranks < copies, shares, 1 - shares)) / copies)
    errors, sizes = errors._replace(scales=np.tile(errors.scales, copies)), np.tile(sizes, copies)
    codes = np.arange(len(sizes)).repeat(sizes)
    noise = errors.quantile((generator.permutation(len(codes)) + 0.5) / len(codes))
    rows = sd * ((effects - effects.mean()) / effects.std())[codes] + errors.scales[codes] * noise
    ratios, variances = GroupRatios.of(rows, codes, errors), errors.standard_errors(sizes) ** 2
    scoring = _Scoring(ratios, variances, np.ones((len(sizes), 1)), np.zeros(1), np.zeros((1, 1)))
    fitted_sd, (bias,), _ = scoring.maximum(sd, np.zeros(1))
    return bias, float(np.clip(fitted_sd / sd, *APPARENT_SHARES))
