"""Check a posterior against what else is known of it, before and after it is sampled."""

from typing import Any

import numpy as np

from jaxel.inference.search._approximation import DISTANCES, far_levels
from jaxel.inference.search._modes import Exploration
from jaxel.runtime._warnings import warn

# A likelihood that levels off less than this below its top leaves the tails to the prior.
SHALLOW_FALL = 10.0
# The log of the posterior's share, beside the mode's, at which a far tail matters.
TAIL_SHARE = np.log(0.01)


def check_before(model: Any, exploration: Exploration, notes: list[str]) -> None:
    """Where the likelihood levels off, the prior alone decides how much mass lies far out."""
    maximum, logprior, names = exploration.maximum, exploration.logprior, model.names
    at_mode, prior_kind = exploration.modes[0].logdensity - maximum.height, model.prior.kind
    doubtful = []
    for entry, points, falls in far_levels(maximum):
        priors = np.array([logprior(point) for point in points])
        is_improper = priors[-1] + np.log(DISTANCES[-1]) >= priors[-2] + np.log(DISTANCES[-2])
        is_improper &= priors[-1] > -np.inf
        if is_improper and prior_kind == "flat":
            raise ValueError(
                f"Far from the estimate of {names[entry]} the log ratio levels off at "
                f"{-falls[-1]:.1f}, so with a flat prior the posterior is improper. Pass a proper "
                "prior."
            )
        share = np.nanmax(priors - falls + np.log(DISTANCES)) - at_mode
        if is_improper or falls[-1] < SHALLOW_FALL or share > TAIL_SHARE:
            doubtful.append((falls[-1], names[entry], is_improper))
    if doubtful and maximum.likelihood.sampling.family_name != "adjusted":
        fall, name, is_improper = min(doubtful)
        holds = "The prior does not fall there either, so the posterior is improper."
        if not is_improper:
            holds = "The prior alone holds the tails in, as with weak instruments."
        warn(
            f"Far from the estimate of {name} the log ratio levels off at {-fall:.1f}. {holds} "
            "Use a proper prior that you believe, and see how the result changes with it.",
            notes,
        )


def check_after(
    model: Any, exploration: Exploration, theta: np.ndarray, logdensity: Any, notes: list[str]
) -> dict[str, Any]:
    """The result's fields `modes` and `problem`."""
    return {"modes": None, "problem": None}
