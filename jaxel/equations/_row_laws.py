"""The law of one row's count, or successes, given its linear predictor.

Counts are negative binomial and successes beta-binomial. At a dispersion of 0 those are Poisson's
and the binomial law, and the formulas here keep their digits all the way there. They take NumPy or
JAX arrays.
"""

from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

from jaxel.runtime._arrays import array_module

# By link, the linear predictor is held within this distance of 0, so that no slope overflows.
FARTHEST = {"logit": 60.0, "probit": 20.0, "log": 60.0}
# Below this argument, three terms of a series are good to nine digits, and so is the direct formula
# above it.
SMALL = 1e-3
# A row's weight is the slope of its residual, over this step of the linear predictor to each side.
WEIGHT_STEP = 1e-4


class RowTerms(NamedTuple):
    log_density: Any  # less the terms that no parameter changes
    residual: Any  # its slope in the linear predictor
    excess: Any = None  # its slope in the dispersion, if there is one


def row_terms(link: str, y: Any, failures: Any, predictor: Any, dispersion: Any) -> RowTerms:
    """`y` holds counts, or successes beside `failures`. `dispersion` may be None, for none."""
    xp = array_module(y, predictor)
    predictor = xp.clip(predictor, -FARTHEST[link], FARTHEST[link])
    if link == "log":
        return _of_counts(y, predictor, dispersion)
    return _of_trials(y, failures, _chances(link, predictor), dispersion)


def residuals_and_weights(
    link: str, y: Any, failures: Any, predictor: Any, dispersion: Any
) -> tuple[Any, Any]:
    """For Newton's method: the residuals, and how fast they fall as the predictor rises."""
    above, below = (
        row_terms(link, y, failures, predictor + step, dispersion).residual
        for step in (WEIGHT_STEP, -WEIGHT_STEP)
    )
    # The beta-binomial's log density can curve upwards, which no weight can describe.
    return (above + below) / 2, ((below - above) / (2 * WEIGHT_STEP)).clip(0)


def _of_counts(y: Any, predictor: Any, dispersion: Any) -> RowTerms:
    """The variance is `mean + dispersion * mean**2`."""
    xp = array_module(y, predictor)
    mean = xp.exp(predictor)
    if dispersion is None:
        return RowTerms(y * predictor - mean, y - mean)
    rising, rising_slope = _log_rising(dispersion, y)
    extra = dispersion * mean
    log_ratio, share, is_small = xp.log1p(extra), 1 / (1 + extra), extra < SMALL
    bend = xp.where(
        is_small,
        1 / 2 - extra * (2 / 3 - 3 / 4 * extra),
        (log_ratio - extra * share) / xp.where(is_small, 1, extra) ** 2,
    )
    return RowTerms(
        rising + y * (predictor - log_ratio) - mean * (share + extra * bend),
        (y - mean) * share,
        rising_slope + mean * (mean * bend - y * share),
    )


class _Chance(NamedTuple):
    """The chance of a success, or of a failure."""

    value: Any
    log: Any
    log_slope: Any  # in the linear predictor, without its sign


def _chances(link: str, predictor: Any) -> tuple[_Chance, _Chance]:
    """Both come from the lesser one, which a subtraction from 1 would lose."""
    xp, is_positive = array_module(predictor), predictor > 0
    distance = xp.where(is_positive, predictor, -predictor)
    if link == "logit":
        odds = xp.exp(-distance)
        greater, log_greater = 1 / (1 + odds), -xp.log1p(odds)
        likely = _Chance(greater, log_greater, odds * greater)
        unlikely = _Chance(odds * greater, log_greater - distance, greater)
    else:
        lesser = _special(predictor).erfc(distance / 2**0.5) / 2
        density = xp.exp(-(distance**2) / 2) / (2 * np.pi) ** 0.5
        likely = _Chance(1 - lesser, xp.log1p(-lesser), density / (1 - lesser))
        unlikely = _Chance(lesser, xp.log(lesser), density / lesser)
    pairs = list(zip(likely, unlikely, strict=True))
    return (
        _Chance(*(xp.where(is_positive, one, other) for one, other in pairs)),
        _Chance(*(xp.where(is_positive, other, one) for one, other in pairs)),
    )


def _of_trials(
    successes: Any, failures: Any, chances: tuple[_Chance, _Chance], dispersion: Any
) -> RowTerms:
    """Two trials of one row have the correlation `dispersion / (1 + dispersion)`."""
    up, down = chances
    log_density = successes * up.log + failures * down.log
    if dispersion is None:
        return RowTerms(log_density, successes * up.log_slope - failures * down.log_slope)
    whole, whole_slope = _log_rising(dispersion, successes + failures)
    log_density, excess, pulls = log_density - whole, -whole_slope, []
    for count, chance in (successes, up), (failures, down):
        rising, slope = _log_rising(dispersion / chance.value, count)
        log_density, excess = log_density + rising, excess + slope / chance.value
        pulls.append((count - dispersion * slope / chance.value) * chance.log_slope)
    return RowTerms(log_density, pulls[0] - pulls[1], excess)


def _log_rising(step: Any, count: Any) -> tuple[Any, Any]:
    """The sum of `log(1 + j * step)` over `j < count`, and its slope in `step`."""
    xp, special = array_module(step, count), _special(step, count)
    is_small = (count - 1) * step < SMALL
    first = count * (count - 1) / 2
    second, near = first * (2 * count - 1) / 3, xp.where(is_small & (count > 1), step, 0)
    size = 1 / xp.where(is_small, 1, step)
    return (
        xp.where(
            is_small,
            near * (first - near * (second / 2 - near * first**2 / 3)),
            special.gammaln(size + count) - special.gammaln(size) - count * xp.log(size),
        ),
        xp.where(
            is_small,
            first - near * (second - near * first**2),
            size * (count - size * (special.digamma(size + count) - special.digamma(size))),
        ),
    )


def _special(*values: Any) -> Any:
    return scipy.special if array_module(*values) is np else jax.scipy.special
