"""Posterior mass far from the estimate: on a plateau of the likelihood, or in a gap in the data.

Distances are in standard errors of the scalars that the user sees.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, softmax

from jaxel.analysis.pipeline._model import Model
from jaxel.inference._small_sample import widening
from jaxel.inference.search.host._modes import Exploration
from jaxel.inference.search.host._tails import Plateau
from jaxel.runtime._warnings import count_rows, listing, warn

# A draw is far if it lies beyond this many standard errors.
FAR = 10.0
# This share of far draws shows in a 95% interval.
FAR_SHARE = 0.02
# If the log prior at a draw exceeds that at the estimate by this, the prior has pulled it there.
PULL = 2.0
# A posterior has moved if its median lies more than this many standard errors from the estimate.
MOVED = 3.0
# A likelihood that levels off less than this below its top leaves the tails to the prior.
SHALLOW_FALL = 10.0
# Mass lies in a gap only beyond this many standard errors of an estimate from a single row.
# Heavy-tailed errors give a quantile's posterior a long tail too, but one on the scale of the data.
GAP = 6.0
# From this `FarMass.excess` in the search's sample, chance may take that of the draws above 1.
NOTICEABLE = 0.3
# The data rule a gap out if the log ratio there lies this far below its top: a test at 5%.
RULED_OUT = chdtri(1, 0.05) / 2
# The cure where only the prior holds the tails in.
BELIEVE = "Use a proper prior that you believe, and see how the result changes with it."


def has_errors(model: Model, exploration: Exploration) -> bool:
    """Whether standard errors measure distance.

    Ties or lack of identification spoil them, and have their own warnings.
    """
    return not exploration.free_directions and model.tied_jump < MOVED


def standard_errors(model: Model, exploration: Exploration, place: int = 0) -> np.ndarray:
    """The standard errors of the user's scalars, at the top or at the maximum in that place.

    A calibration widens them as it does a 95% interval.
    """
    maximum = exploration.maximum
    point, basis = maximum.others[place - 1][:2] if place else (maximum.top, maximum.basis)
    changes = model.reported(point + basis.T) - model.reported(point - basis.T)
    errors = np.linalg.norm(changes, axis=0) / 2
    if (small_sample := exploration.small_sample) is not None:
        corrected = np.linalg.norm(small_sample.slopes() @ small_sample.root, axis=1)
        errors = np.maximum(errors, corrected * widening(small_sample.degrees_of_scalars))
    errors[list(model.correlations)] = np.inf
    return np.where(errors > 0, errors, np.inf)


def deviations_of(model: Model, exploration: Exploration, points: np.ndarray) -> np.ndarray:
    """How far each scalar lies from the nearest maximum of the likelihood, in standard errors."""
    maximum, values = exploration.maximum, np.asarray(model.reported(points))
    nearest = np.full_like(values, np.inf)
    for place, top in enumerate([maximum.top, *(other.point for other in maximum.others)]):
        deviations = (values - np.asarray(model.reported(top))) / standard_errors(
            model, exploration, place
        )
        is_nearer = np.abs(deviations).max(axis=1) < np.abs(nearest).max(axis=1)
        nearest[is_nearer] = deviations[is_nearer]
    return nearest


def leading(model: Model, sizes: Any) -> tuple[str, int]:
    """The name and place of the scalar with the largest size, for a message.

    An intercept counts for a little less, since it often only follows the other terms.
    """
    is_intercept = np.zeros(len(model.names), bool)
    if model.design is not None and model.design.intercept is not None:
        is_intercept[model.design.intercept :: len(model.terms or model.design.columns)] = True
    entry = int(np.argmax(np.nan_to_num(sizes) * np.where(is_intercept, 0.8, 1)))
    return model.names[entry], entry


class FarMass(NamedTuple):
    """The points of a posterior that lie far from the estimate, with their weights."""

    points: np.ndarray
    weights: np.ndarray
    deviations: np.ndarray
    added: np.ndarray  # what the far mass adds to each scalar's variance, as a multiple of the rest

    @property
    def excess(self) -> float:
        """Above 1, the mass shows in a 95% interval or doubles a variance."""
        return max(self.weights.sum() / FAR_SHARE, self.added.max())

    def typical(self, entry: int) -> np.ndarray:
        """Points at evenly spaced quantiles of that scalar."""
        order = np.argsort(self.deviations[:, entry])
        shares = self.weights.sum() * np.linspace(0.05, 0.95, 15)
        return self.points[order[np.searchsorted(self.weights[order].cumsum(), shares)]]


class Gap(NamedTuple):
    """A gap in the data that holds posterior mass."""

    place: str  # in words
    is_ruled_out: bool  # by the likelihood, so that only the gap's length gives it mass


def check_tails(model: Model, exploration: Exploration, notes: list[str]) -> None:
    """Where the likelihood levels off, the prior alone decides how much mass lies far out."""
    if (plateau := _shallow_plateau(model, exploration)) is None:
        return
    top = exploration.maximum.top
    change = model.reported(top + plateau.step) - model.reported(top)
    name = leading(model, np.abs(change) / standard_errors(model, exploration))[0]
    levels_off = f"Far from the estimate of {name} the log ratio levels off at {-plateau.fall:.1f}"
    if plateau.is_improper and model.prior.kind.is_improper:
        raise ValueError(
            f"{levels_off}, so with a flat prior the posterior is improper. Pass a proper prior."
        )
    holds = "The prior alone holds the tails in, as with weak instruments."
    if plateau.is_improper:
        holds = "The prior does not fall there either, so the posterior is improper."
    elif _has_instruments(model):
        holds = "The instruments are weak, and the prior alone holds the tails in."
    elif model.taus is not None and model.design is not None and model.design.censored:
        holds = (
            "Some quantiles may lie beyond the follow-up, where the prior alone holds them in. A "
            "lower level is better determined."
        )
    warn(f"{levels_off}. {holds} {BELIEVE}", notes)


def warn_of_far_mass(
    model: Model, exploration: Exploration, draws: np.ndarray, notes: list[str]
) -> bool:
    """Warn of mass far from the estimate, and return whether there is enough to matter.

    A share too small to show in the draws can still set the mean, so the search's weights count
    too.
    """
    far: FarMass | None = _far_mass(model, exploration, draws, np.full(len(draws), 1 / len(draws)))
    if not far or far.excess <= 1:
        far = _weighed_far_mass(model, exploration)
    if not far or far.excess <= 1:
        return False
    if _shallow_plateau(model, exploration) or model.likelihood.sampling.family_name == "adjusted":
        return True  # `check_tails` or the family's own check has warned of this already
    (name, entry), share = leading(model, np.sqrt(far.added)), far.weights.sum()
    typical = far.typical(entry)
    place, cure = "on a plateau of the likelihood, where only the prior holds it in", BELIEVE
    if not exploration.plateaus:
        place, cure = _gap(model, exploration, typical), _cure_of_gap(model, exploration, far)
    elif _has_instruments(model):
        place += ", because the instruments are weak"
    warn(
        f"{float(f'{100 * share:.2g}'):g}% of the posterior of {name} lies far from "
        f"the estimate {model.reported(exploration.maximum.top)[entry]:.4g}, about "
        f"{np.median(model.reported(typical)[:, entry]):.4g}: {place}. That sets its "
        f"{'mean, sd and interval' if share > FAR_SHARE else 'mean and sd'}. {cure}",
        notes,
    )
    return True


def gap_with_mass(model: Model, exploration: Exploration) -> Gap | None:
    """The gap in which the search found mass that may show in the draws, if it did."""
    if exploration.plateaus or not has_errors(model, exploration):
        return None
    with np.errstate(all="ignore"):
        if not (far := _weighed_far_mass(model, exploration)) or far.excess < NOTICEABLE:
            return None
        typical = far.typical(leading(model, np.sqrt(far.added))[1])
        return Gap(_gap(model, exploration, typical), _is_ruled_out(exploration, far))


def warn_unless_ruled_out(gap: Gap, notes: list[str]) -> None:
    """Warn if the weak prior keeps the posterior out of a gap where the truth may well lie."""
    if not gap.is_ruled_out:
        warn(
            f"The quantile may lie {gap.place}. Check those rows. If they are right, the data "
            "cannot rule the gap out, and only the weak prior keeps the interval short of it: use "
            "a level farther from the gap, or state a prior that you believe.",
            notes,
        )


def _is_ruled_out(exploration: Exploration, far: FarMass) -> bool:
    maximum = exploration.maximum
    return bool(maximum.evaluator.log_ratio(far.points).max() < maximum.height - RULED_OUT)


def keeps_out_of_gaps(model: Model, exploration: Exploration) -> bool:
    """Whether the search found too little far mass for a warning."""
    with np.errstate(all="ignore"):
        return not (far := _weighed_far_mass(model, exploration)) or far.excess <= 1


def _far_mass(
    model: Model, exploration: Exploration, points: np.ndarray, weights: np.ndarray
) -> FarMass:
    maximum, units = exploration.maximum, model.likelihood.sampling.tally().size
    limit = FAR if exploration.plateaus else max(FAR, GAP * units**0.5)
    deviations = np.nan_to_num(deviations_of(model, exploration, points))
    is_far = (np.abs(deviations).max(axis=1) > limit) & (weights > 0)
    is_near = ~is_far & (weights > 0)
    rest = np.maximum(weights[is_near] @ deviations[is_near] ** 2, 1)
    priors = maximum.evaluator.logprior(np.vstack([maximum.top, points[is_far]]))
    is_far[is_far] = priors[1:] < priors[0] + PULL
    if (small_sample := exploration.small_sample) is not None:
        # With few degrees of freedom Student's t reaches far, and that is no gap in the data.
        least = np.inf if small_sample.alone else maximum.evaluator.limit(points[is_far])
        is_far[is_far] = maximum.evaluator.log_ratio(points[is_far], least) > least
    weights, deviations = weights[is_far], deviations[is_far]
    return FarMass(points[is_far], weights, deviations, weights @ deviations**2 / rest)


def _weighed_far_mass(model: Model, exploration: Exploration) -> FarMass | None:
    """The far mass in the search's importance sample, which exists if it found several parts."""
    sample = exploration.sample
    return sample and _far_mass(model, exploration, sample.points, softmax(sample.log_weights))


def _cure_of_gap(model: Model, exploration: Exploration, far: FarMass) -> str:
    """The advice for mass in a gap.

    The weak prior has heavy tails, so it is tried before it is advised.
    """
    if model.weakened is not None and _is_ruled_out(exploration, far):
        weak, likelihood = model.weakened(), exploration.maximum.likelihood
        if keeps_out_of_gaps(weak, weak.explore(likelihood, np.random.default_rng(0))):
            return 'Check those rows. If they are right, prior="weak" keeps the posterior out.'
    return (
        "Check those rows. If they are right, the data cannot rule the gap out: go by the median "
        "and the interval, or state a normal prior that does."
    )


def _has_instruments(model: Model) -> bool:
    return model.design is not None and model.design.Z is not None


def _gap(model: Model, exploration: Exploration, points: np.ndarray) -> str:
    """Words for where the gap lies.

    The few rows beyond it are those with the largest EL weights.
    """
    maximum, design = exploration.maximum, model.design
    if model.groups is not None:
        return "in the gap between most of the groups and a few outlying ones"
    sampling = maximum.likelihood.sampling
    of_units: Any = np.mean([*map(maximum.weights, points)], axis=0)
    weights = np.asarray(sampling.row_weights(of_units))
    gains = np.nan_to_num(weights / sampling.row_weights(None), posinf=0)[: sampling.real_rows]
    rows = np.flatnonzero(gains >= min(gains.max() ** 0.5, gains.max()))
    if design is None:
        return f"in the gap between most of the data and {_rows_at(rows)}"
    sign, between = np.sign(design.y[gains.argmax()] - np.median(design.y)), ""
    outermost = np.argsort(-sign * design.y)[: 4 * len(rows) + 1]
    gaps = np.diff(design.y[outermost])
    count = np.abs(gaps).argmax() + 1
    if gains.argmax() in outermost[:count]:
        rows, ends = np.sort(outermost[:count]), design.y[outermost[count - 1 : count + 1]]
        between = f" from {ends.min():.4g} to {ends.max():.4g}"
    those = _rows_at(design.kept[rows])
    return f"in the gap in {design.response}{between}, between most of the data and {those}"


def _rows_at(positions: np.ndarray) -> str:
    return f"{count_rows(len(positions))} (by position, {listing(positions.tolist(), 8)})"


def _shallow_plateau(model: Model, exploration: Exploration) -> Plateau | None:
    # adjusted EL always levels off, and has its own warning
    if model.likelihood.sampling.family_name == "adjusted":
        return None
    shallow = [
        plateau
        for plateau in exploration.plateaus
        if plateau.is_improper or plateau.fall < SHALLOW_FALL
    ]
    return max(shallow, key=lambda plateau: plateau.is_improper, default=None)
