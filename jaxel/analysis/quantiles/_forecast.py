"""Say at the start when a joint run will take long, or is unlikely to converge."""

import math

from jaxel.analysis.pipeline._model import Model
from jaxel.runtime._placement import is_accelerator, workers
from jaxel.runtime._warnings import warn

# Steps to convergence, over all chains, where the likelihood is smooth; and the rate at which they
# grow with its raggedness, levels · terms**1.5 / √rows. Both are fitted to Engel's and wage data.
SMOOTH_STEPS, GROWTH = 2200, 0.65
# Beyond this raggedness the longest default run is too short.
MOST_RAGGED = 6.5
# One core's seconds a step, for each row, level, and term times (terms + 12).
STEP_SECONDS = 1e-9
MANY_MINUTES = 5


def warn_if_slow(model: Model) -> None:
    """Of exact equations at several levels, which the other two routes make quick."""
    assert model.taus is not None and model.design is not None
    levels, terms = len(model.taus), len(model.design.columns)
    if levels == 1 or model.likelihood.moments.is_smooth:
        return
    rows = len(model.design.y)
    raggedness = levels * terms**1.5 / rows**0.5
    solved = (model.condensed or model).likelihood.sampling.rows
    steps = SMOOTH_STEPS * math.exp(GROWTH * min(raggedness, MOST_RAGGED))
    minutes = steps * STEP_SECONDS * solved * levels * terms * (terms + 12) / min(workers(), 4) / 60
    if raggedness > MOST_RAGGED:
        outlook = f"is unlikely to converge, with {rows / model.equations:.0f} rows an equation"
    elif minutes > MANY_MINUTES and not is_accelerator():
        outlook = f"may take about {minutes:.0f} minutes"
    else:
        return
    warn(
        f"The exact joint run of {levels} levels and {terms} terms {outlook}. For a quick one pass "
        'bandwidth="auto", which smooths the equations, or joint=False, which samples each level '
        "on its own."
    )
