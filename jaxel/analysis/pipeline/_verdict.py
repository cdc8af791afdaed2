"""Whether a posterior can be trusted, beyond what R-hat can see.

`check_after` sets the draws against what the search found. The search alone shows the parameters
that the moments leave to the prior, and tests any over-identifying restrictions.
"""

from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, ndtr, softmax

from jaxel.analysis.pipeline._coordinates import TreeCoordinates
from jaxel.analysis.pipeline._far_mass import (
    FAR,
    FAR_SHARE,
    MOVED,
    PULL,
    deviations_of,
    has_errors,
    leading,
    standard_errors,
    warn_of_far_mass,
)
from jaxel.analysis.pipeline._model import Model
from jaxel.inference.search.host._maximum import Maximum
from jaxel.inference.search.host._mixture import memberships
from jaxel.inference.search.host._modes import Exploration
from jaxel.runtime._warnings import listing, warn

# A mode is listed if it holds at least this share of the draws.
MODE_SHARE = 0.005
# With a posterior sd below this share of the standard error, 90% of the information is the prior's.
NARROWED = 0.1**0.5
# The chains are stuck if even their best draw lies lower than a draw of a normal posterior does
# with this chance.
LOW_CHANCE = 1e-8
# Draws miss a region if they hold less than this share of what importance sampling finds there.
MISSED = 0.25
# The checks read at most this many draws, evenly spaced.
MOST_DRAWS = 20_000
# A log prior counts as separable in two entries if its mixed difference is below this share of its
# size.
ROUNDING = 1e-9
# A unit step that changes no share on a simplex by this much was made at its edge.
EDGE = 1e-4


def check_after(
    model: Model, exploration: Exploration, theta: Any, logdensity: Any, notes: list[str]
) -> dict[str, Any]:
    """The result's fields `modes` and `problem`, from draws shaped (chain, draw, size)."""
    draws = np.asarray(theta).reshape(-1, theta.shape[-1])
    if not len(draws):
        return {"modes": None, "problem": None}
    draws = draws[:: 1 + len(draws) // MOST_DRAWS]
    with np.errstate(all="ignore"):
        problem = _too_low(model, exploration, logdensity) or _missed(model, exploration, draws)
        is_overruled = False
        if has_errors(model, exploration) and not warn_of_far_mass(
            model, exploration, draws, notes
        ):
            is_overruled = _warn_of_prior(model, exploration, draws, notes)
        modes = _several_modes(model, exploration, draws)
        # Where a prior drags the posterior into the likelihood's tail, modes are only a symptom.
        if modes is not None and not is_overruled:
            _warn_of_modes(model, exploration, modes, notes)
        return {"modes": modes, "problem": problem}


def _too_low(model: Model, exploration: Exploration, logdensity: Any) -> str | None:
    """The problem, if every draw lies far below the best mode that the search found."""
    best = max(exploration.modes, key=lambda mode: mode.logdensity)
    if (gap := best.logdensity - np.max(logdensity)) < chdtri(len(best.point), LOW_CHANCE) / 2:
        return None
    return (
        f"The log posterior of every draw is at least {gap:.0f} below that at "
        f"{_place(model, best.point)}, so the chains are stuck away from the mode. Raise `warmup`, "
        "or use a prior that rules out what you do not believe."
    )


def _missed(model: Model, exploration: Exploration, draws: np.ndarray) -> str | None:
    """The problem, if the draws miss a region in which the search's importance sample found mass.

    Each peak has two regions: near the estimate, and far from it.
    """
    if (sample := exploration.sample) is None:
        return None

    def regions(points: np.ndarray) -> np.ndarray:
        is_far = np.abs(deviations_of(model, exploration, points)).max(axis=1) > FAR
        return 2 * memberships(exploration.peaks, points).argmax(axis=0) + is_far

    weights, count = softmax(sample.log_weights), len(exploration.peaks)
    region_of = regions(sample.points)
    expected = np.bincount(region_of, weights, 2 * count)
    least = expected - 2 * np.sqrt(np.bincount(region_of, weights**2, 2 * count))
    seen = np.bincount(regions(draws), minlength=2 * count) / len(draws)
    if not (is_missed := (least > FAR_SHARE) & (seen < MISSED * least)).any():
        return None
    worst = np.argmax(expected * is_missed)
    point = sample.points[np.argmax(np.where(region_of == worst, sample.logdensity, -np.inf))]
    return (
        f"About {expected[worst]:.0%} of the posterior lies near {_place(model, point)}, but "
        f"{seen[worst]:.1%} of the draws. Raise `draws`, or use a prior or constraints that rule "
        "out the regions that you do not believe."
    )


def _several_modes(
    model: Model, exploration: Exploration, draws: np.ndarray
) -> pd.DataFrame | None:
    if len(peaks := exploration.peaks) == 1:
        return None
    masses = np.bincount(memberships(peaks, draws).argmax(axis=0)) / len(draws)
    kept = [place for place in np.argsort(-masses) if masses[place] >= MODE_SHARE]
    if len(kept) < 2:
        return None
    points = np.array([peaks[place].point for place in kept])
    frame = pd.DataFrame(np.asarray(model.reported(points)), columns=model.names)
    frame.insert(frame.shape[1], "mass", masses[kept], allow_duplicates=True)
    return frame


def _warn_of_modes(
    model: Model, exploration: Exploration, modes: pd.DataFrame, notes: list[str]
) -> None:
    locations, masses = modes.to_numpy()[:, :-1], modes.to_numpy()[:, -1]
    name, entry = leading(model, np.ptp(locations, axis=0) / standard_errors(model, exploration))
    places = [
        f"{at:.4g} ({mass:.0%})" for at, mass in zip(locations[:4, entry], masses, strict=False)
    ]
    warn(
        f"The posterior has {len(modes)} modes, with {name} near {', '.join(places)}, and means "
        "and intervals mix them. Read `.modes`, or rule some out by the prior or by constraints.",
        notes,
    )


def _warn_of_prior(
    model: Model, exploration: Exploration, draws: np.ndarray, notes: list[str]
) -> bool:
    """Warn if the posterior lies far from the estimate, or is far narrower than the data make it.

    Returns whether it was the prior that pulled it away.
    """
    maximum, errors = exploration.maximum, standard_errors(model, exploration)
    values, estimate = np.asarray(model.reported(draws)), model.reported(maximum.top)
    moves = np.median(np.abs(deviations_of(model, exploration, draws)), axis=0)
    source = "the maximum of the likelihood"
    if model.classical is not None and not maximum.others:
        source, estimate = model.classical.name, model.reported(model.classical.point)
        moves = np.abs(np.median(values, axis=0) - estimate) / errors
    # In a heavy tail the sandwich is noisy, and a posterior far wider than it has not moved.
    spreads = np.ptp(np.quantile(values, ndtr([-1, 1]), axis=0), axis=0) / 2
    name, entry = leading(model, moves := moves * np.minimum(errors / spreads, 1))
    if moves[entry] > MOVED:
        cure = "Check the data for outlying rows, and the equations against one another."
        priors = maximum.evaluator.logprior(np.vstack([maximum.top, draws]))
        if is_pulled := bool(np.median(priors[1:]) > priors[0] + PULL):
            cure = "The prior and the data disagree: check the prior and its units, or widen it."
        warn(
            f"The posterior of {name} lies about {np.median(values[:, entry]):.4g}, which is "
            f"{moves[entry]:.1f} standard errors from {source}, {estimate[entry]:.4g}. {cure}",
            notes,
        )
        return is_pulled
    shares = values.std(axis=0) / errors
    name, entry = leading(model, 1 / shares)
    if 0 < shares[entry] < NARROWED and not model.borrows and _is_prior_tight(model, exploration):
        warn(
            f"The prior, and not the data, holds {name} in: its posterior sd is "
            f"{shares[entry] * errors[entry]:.2g}, and the data alone give a standard error of "
            f"{errors[entry]:.2g}. Widen the prior, unless you believe it that firmly.",
            notes,
        )
    return False


def _is_prior_tight(model: Model, exploration: Exploration) -> bool:
    """Whether the prior falls within a standard error of the mode.

    Otherwise a narrow posterior only shows a sandwich that is too wide, as at a double root or with
    ties.
    """
    maximum, point = exploration.maximum, exploration.modes[0].point
    points = point + np.vstack([0 * point, maximum.basis.T, -maximum.basis.T])
    priors = maximum.evaluator.logprior(np.array([*map(model.folded, points)]))
    return bool(priors.min() < priors[0] - 1)


def _place(model: Model, point: np.ndarray) -> str:
    values = np.asarray(model.reported(point))
    named = [f"{name} = {value:.4g}" for name, value in zip(model.names, values, strict=True)]
    return ", ".join(named[:4] + ["..."] * (len(named) > 4))


def warn_of_unidentified(model: Model, exploration: Exploration) -> None:
    if _is_at_an_edge(model, exploration):
        return
    entries = exploration.unidentified
    if _are_unused(model, exploration):
        entries = _unlinked(exploration)
    if len(entries):
        warn(
            "The moments stay the same along a direction in "
            f"{listing(model.names_along(entries), 12)}, so there the posterior only repeats the "
            "prior.",
            model.notes,
        )


def estimate_of(model: Model, exploration: Exploration) -> Any:
    """The likelihood's maximum, with NaN for the scalars that the moments do not use."""
    top, unflatten = exploration.maximum.top, model.coordinates.unflatten
    if model.classical is not None and model.classical.is_reported:
        return unflatten(model.classical.point)
    if _is_at_an_edge(model, exploration) or not _are_unused(model, exploration):
        return jax.tree.map(np.asarray, unflatten(top))
    moved = top + np.isin(np.arange(len(top)), exploration.unidentified) * (1 + np.abs(top))
    return jax.tree.map(lambda a, b: np.where(a == b, a, np.nan), unflatten(top), unflatten(moved))


def _is_at_an_edge(model: Model, exploration: Exploration) -> bool:
    """Whether the likelihood is flat only because its maximum is at the edge of a simplex.

    Such an edge lies at infinity in working coordinates, where steps barely move the parameter.
    """
    if not isinstance(model.coordinates, TreeCoordinates) or model.coordinates.is_plain:
        return False
    top = exploration.maximum.top
    moved = top + np.eye(len(top))[exploration.unidentified]
    return bool(len(moved)) and np.abs(model.reported(moved) - model.reported(top)).max() < EDGE


def _are_unused(model: Model, exploration: Exploration) -> bool:
    """Whether the free directions are whole entries, and no contrasts between them."""
    return model.design is None and 0 < exploration.free_directions == len(exploration.unidentified)


def _unlinked(exploration: Exploration) -> np.ndarray:
    """The unused entries that no chain of dependence in the prior ties to one that is used."""
    mode, logprior = exploration.modes[0], exploration.maximum.evaluator.logprior
    steps, left = np.diag(np.linalg.norm(mode.basis, axis=1)), exploration.unidentified
    here, singles = logprior(mode.point), logprior(mode.point + steps)
    linked = np.setdiff1d(np.arange(len(steps)), left)
    while len(left) and len(linked):
        pairs = logprior(mode.point + steps[left, None] + steps[linked].sum(axis=0))[:, 0]
        together = logprior(mode.point + steps[linked].sum(axis=0))
        mixed = np.abs(pairs - singles[left] - together + here)
        is_linked = mixed > ROUNDING * (1 + np.abs(here) + np.abs(pairs))
        linked, left = left[is_linked], left[~is_linked]
    return left


def overidentification(maximum: Maximum, statistic: float | None = None) -> dict[str, Any]:
    """A result's `statistic`, `df` and `pvalue`. By default the statistic is the maximum's."""
    statistic = abs(2 * maximum.height) if statistic is None else statistic
    df = max(maximum.rank - len(maximum.top) + len(maximum.free), 0)
    return {"statistic": statistic, "df": df, "pvalue": chi2_tail(statistic, df)}


def chi2_tail(statistic: float, df: int) -> float:
    return float(chdtrc(df, statistic)) if df else 1.0
