"""Check a posterior against what else is known of it, before and after it is sampled."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, softmax

from jaxel.analysis.pipeline._model import Model
from jaxel.formulas._text import count_rows, listing
from jaxel.inference.search._mixture import memberships
from jaxel.inference.search._modes import Exploration
from jaxel.inference.search._tails import Plateau
from jaxel.runtime._warnings import warn

# A likelihood that levels off less than this below its top leaves the tails to the prior.
SHALLOW_FALL = 10.0
# In standard errors: a draw beyond the first is far, and a median beyond the second has moved.
FAR, MOVED = 10.0, 3.0
# The share of far draws that shows in a 95% interval, and of a mode that is worth listing.
FAR_SHARE, MODE_SHARE = 0.02, 0.005
# A prior this much higher at a far draw than at the estimate has pulled the draw there.
PULL = 2.0
# With a posterior sd below this share of the standard error, 90% of the information is the prior's.
NARROWED = 0.1**0.5
# The chance that one draw of a normal posterior lies as far below its mode as all draws may.
LOW_CHANCE = 1e-8
# Draws miss a region if they hold less than this share of what importance sampling finds there.
MISSED = 0.25
MOST_DRAWS = 20_000


def check_before(model: Model, exploration: Exploration, notes: list[str]) -> None:
    """Where the likelihood levels off, the prior alone decides how much mass lies far out."""
    if (plateau := _doubtful(model, exploration)) is None:
        return
    top = exploration.maximum.top
    change = (model.reported(top + plateau.step) - model.reported(top)) / _errors(
        model, exploration
    )
    levels_off = (
        f"Far from the estimate of {_leading(model, np.abs(change))[0]} the log ratio levels off "
        f"at {-plateau.fall:.1f}"
    )
    if plateau.is_improper and model.prior.kind == "flat":
        raise ValueError(
            f"{levels_off}, so with a flat prior the posterior is improper. Pass a proper prior."
        )
    holds = "The prior alone holds the tails in, as with weak instruments."
    if plateau.is_improper:
        holds = "The prior does not fall there either, so the posterior is improper."
    warn(
        f"{levels_off}. {holds} Use a proper prior that you believe, and see how the result "
        "changes with it.",
        notes,
    )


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
        if not (exploration.free_directions or _warn_of_far_mass(model, exploration, draws, notes)):
            _warn_of_prior(model, exploration, draws, notes)
        return {"modes": _several_modes(model, exploration, draws, notes), "problem": problem}


def _too_low(model: Model, exploration: Exploration, logdensity: Any) -> str | None:
    best = max(exploration.modes, key=lambda mode: mode.logdensity)
    if (gap := best.logdensity - np.max(logdensity)) < chdtri(len(best.point), LOW_CHANCE) / 2:
        return None
    return (
        f"The log posterior of every draw is at least {gap:.0f} below that at "
        f"{_place(model, best.point)}, so the chains are stuck away from the mode. Raise `warmup`, "
        "or use a prior that rules out what you do not believe."
    )


def _missed(model: Model, exploration: Exploration, draws: np.ndarray) -> str | None:
    """Set the draws against importance sampling, about each peak and far from it."""
    if (sample := exploration.sample) is None:
        return None

    def regions(points: np.ndarray) -> np.ndarray:
        is_far = np.abs(_deviations(model, exploration, points)).max(axis=1) > FAR
        return 2 * memberships(exploration.peaks, points).argmax(axis=0) + is_far

    weights, own, count = (
        softmax(sample.log_weights),
        regions(sample.points),
        len(exploration.peaks),
    )
    expected = np.bincount(own, weights, 2 * count)
    least = expected - 2 * np.sqrt(np.bincount(own, weights**2, 2 * count))
    seen = np.bincount(regions(draws), minlength=2 * count) / len(draws)
    if not (is_missed := (least > FAR_SHARE) & (seen < MISSED * least)).any():
        return None
    worst = np.argmax(expected * is_missed)
    point = sample.points[np.argmax(np.where(own == worst, sample.logdensity, -np.inf))]
    return (
        f"About {expected[worst]:.0%} of the posterior lies near {_place(model, point)}, but "
        f"{seen[worst]:.1%} of the draws. Raise `draws`, or use a prior or constraints that rule "
        "out the regions that you do not believe."
    )


def _several_modes(
    model: Model, exploration: Exploration, draws: np.ndarray, notes: list[str]
) -> pd.DataFrame | None:
    if len(peaks := exploration.peaks) == 1:
        return None
    masses = np.bincount(memberships(peaks, draws).argmax(axis=0)) / len(draws)
    kept = [place for place in np.argsort(-masses) if masses[place] >= MODE_SHARE]
    if len(kept) < 2:
        return None
    points = np.array([peaks[place].point for place in kept])
    locations = np.asarray(model.reported(points))
    name, entry = _leading(model, np.ptp(locations, axis=0) / _errors(model, exploration))
    each = [
        f"{at:.4g} ({masses[k]:.0%})" for at, k in zip(locations[:4, entry], kept, strict=False)
    ]
    warn(
        f"The posterior has {len(kept)} modes, with {name} near {', '.join(each)}, and means and "
        "intervals mix them. Read `.modes`, or rule some out by the prior or by constraints.",
        notes,
    )
    frame = pd.DataFrame(locations, columns=model.names)
    frame.insert(frame.shape[1], "mass", masses[kept], allow_duplicates=True)
    return frame


def _warn_of_far_mass(
    model: Model, exploration: Exploration, draws: np.ndarray, notes: list[str]
) -> bool:
    """Mass on a plateau or in a gap. A share too small for the draws can still set the mean."""
    maximum, samples = exploration.maximum, [(draws, np.full(len(draws), 1 / len(draws)))]
    if exploration.sample is not None:
        samples.append((exploration.sample.points, softmax(exploration.sample.log_weights)))
    for points, weights in samples:
        deviations = np.nan_to_num(_deviations(model, exploration, points))
        is_far = (np.abs(deviations).max(axis=1) > FAR) & (weights > 0)
        priors = maximum.evaluator.logprior(np.vstack([maximum.top, points[is_far]]))
        is_far[is_far] = priors[1:] < priors[0] + PULL
        share, added = weights[is_far].sum(), weights[is_far] @ deviations[is_far] ** 2
        if share > FAR_SHARE or added.max() > 1:
            break
    else:
        return False
    if _doubtful(model, exploration) or maximum.likelihood.sampling.family_name == "adjusted":
        return True  # which was said before sampling
    name, entry = _leading(model, np.sqrt(added))
    order = np.argsort(deviations[is_far, entry])
    places = np.searchsorted(weights[is_far][order].cumsum(), share * np.linspace(0.05, 0.95, 15))
    typical = points[is_far][order[places]]
    cure = "Use a proper prior that you believe, and see how the result changes with it."
    place = "on a plateau of the likelihood, where only the prior holds it in"
    if not exploration.plateaus:
        place = _gap(model, exploration, typical)
        prior = "a prior that you believe" if model.design is None else 'prior="weak"'
        cure = f"Check those rows. If they are right, {prior} keeps the posterior out of the gap."
        if model.prior.words.startswith("weak"):
            cure = "Check those rows, and go by the median."
    warn(
        f"{float(f'{100 * share:.2g}'):g}% of the posterior of {name} lies far from "
        f"the estimate {model.reported(maximum.top)[entry]:.4g}, about "
        f"{np.median(model.reported(typical)[:, entry]):.4g}: {place}. That sets its "
        f"{'mean, sd and interval' if share > FAR_SHARE else 'mean and sd'}. {cure}",
        notes,
    )
    return True


def _gap(model: Model, exploration: Exploration, points: np.ndarray) -> str:
    """The few rows beyond a gap hold the likelihood up there, so they get the largest weights."""
    maximum, design = exploration.maximum, model.design
    sampling = maximum.likelihood.sampling
    of_units: Any = np.mean([*map(maximum.weights, points)], axis=0)
    weights = np.asarray(sampling.row_weights(of_units))
    gains = np.nan_to_num(weights / sampling.row_weights(None), posinf=0)[: sampling.real_rows]
    rows = np.flatnonzero(gains >= min(gains.max() ** 0.5, gains.max()))
    if design is None:
        return f"in the gap between most of the data and {_rows_at(rows)}"
    sign, between = np.sign(design.y[gains.argmax()] - np.median(design.y)), ""
    outermost = np.argsort(-sign * design.y)[: 4 * len(rows) + 1]
    count = np.abs(np.diff(design.y[outermost])).argmax() + 1
    if gains.argmax() in outermost[:count]:
        rows, ends = np.sort(outermost[:count]), design.y[outermost[count - 1 : count + 1]]
        between = f" from {ends.min():.4g} to {ends.max():.4g}"
    those = _rows_at(design.kept[rows])
    return f"in the gap in {design.response}{between}, between most of the data and {those}"


def _rows_at(positions: np.ndarray) -> str:
    return f"{count_rows(len(positions))} (by position, {listing(positions.tolist(), 8)})"


def _warn_of_prior(
    model: Model, exploration: Exploration, draws: np.ndarray, notes: list[str]
) -> None:
    """The posterior lies far from the estimate, or is far narrower than the data alone make it."""
    maximum, errors = exploration.maximum, _errors(model, exploration)
    values, estimate = np.asarray(model.reported(draws)), model.reported(maximum.top)
    moves = np.median(np.abs(_deviations(model, exploration, draws)), axis=0)
    source = "the maximum of the likelihood"
    if model.classical is not None and not maximum.others:
        source, estimate = model.classical.name, model.reported(model.classical.point)
        moves = np.abs(np.median(values, axis=0) - estimate) / errors
    name, entry = _leading(model, moves)
    if moves[entry] > MOVED:
        cure = "Check the data for outlying rows, and the equations against one another."
        if model.prior.kind != "flat":
            cure = "The prior and the data disagree: check the prior and its units, or widen it."
        warn(
            f"The posterior of {name} lies about {np.median(values[:, entry]):.4g}, which is "
            f"{moves[entry]:.1f} standard errors from {source}, {estimate[entry]:.4g}. {cure}",
            notes,
        )
        return
    shares = values.std(axis=0) / errors
    name, entry = _leading(model, 1 / shares)
    if 0 < shares[entry] < NARROWED and not model.borrows and _is_prior_tight(exploration):
        warn(
            f"The prior, and not the data, holds {name} in: its posterior sd is "
            f"{shares[entry] * errors[entry]:.2g}, and the data alone give a standard error of "
            f"{errors[entry]:.2g}. Widen the prior, unless you believe it that firmly.",
            notes,
        )


def _is_prior_tight(exploration: Exploration) -> bool:
    """A sandwich can be too wide for other reasons, such as a double root or heavy ties."""
    maximum, point = exploration.maximum, exploration.modes[0].point
    steps = np.vstack([0 * point, maximum.basis.T, -maximum.basis.T])
    priors = maximum.evaluator.logprior(point + steps)
    return bool(priors.min() < priors[0] - 1)


def _doubtful(model: Model, exploration: Exploration) -> Plateau | None:
    if model.likelihood.sampling.family_name == "adjusted":  # which has a warning of its own
        return None
    found = [each for each in exploration.plateaus if each.is_improper or each.fall < SHALLOW_FALL]
    return max(found, key=lambda each: each.is_improper, default=None)


def _errors(model: Model, exploration: Exploration, place: int = 0) -> np.ndarray:
    """The standard errors of the user's scalars, at the top or at the maximum in that place."""
    maximum = exploration.maximum
    point, basis = maximum.others[place - 1][:2] if place else (maximum.top, maximum.basis)
    changes = model.reported(point + basis.T) - model.reported(point - basis.T)
    errors = np.linalg.norm(changes, axis=0) / 2
    return np.where(errors > 0, errors, np.inf)


def _deviations(model: Model, exploration: Exploration, points: np.ndarray) -> np.ndarray:
    """In standard errors of each scalar, from the nearest of the likelihood's maxima."""
    maximum, values = exploration.maximum, np.asarray(model.reported(points))
    nearest = np.full_like(values, np.inf)
    for place, top in enumerate([maximum.top, *(other.point for other in maximum.others)]):
        own = (values - np.asarray(model.reported(top))) / _errors(model, exploration, place)
        is_nearer = np.abs(own).max(axis=1) < np.abs(nearest).max(axis=1)
        nearest[is_nearer] = own[is_nearer]
    return nearest


def _leading(model: Model, sizes: Any) -> tuple[str, int]:
    """The name and place of the largest. An intercept often only follows the other terms."""
    is_intercept = np.array([name.startswith("Intercept") for name in model.names])
    entry = int(np.argmax(np.nan_to_num(sizes) * np.where(is_intercept, 0.8, 1)))
    return model.names[entry], entry


def _place(model: Model, point: np.ndarray) -> str:
    values = np.asarray(model.reported(point))
    named = [f"{name} = {value:.4g}" for name, value in zip(model.names, values, strict=True)]
    return ", ".join(named[:4] + ["..."] * (len(named) > 4))
