"""Say at the start when a joint run will take long, or is unlikely to converge.

The constants are fitted to a dozen runs on Engel's, the wage and simulated data. The *departure* is
equations² / units, in proportion to which the log ratio departs from a quadratic.
"""

import math
from typing import NamedTuple

from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._shortcuts import merged_rows
from jaxel.driver._posterior import run_lengths
from jaxel.likelihood.designs._padding import padded_size
from jaxel.runtime._devices import is_accelerator, workers
from jaxel.runtime._warnings import warn

# No run of exact equations converges in fewer steps than this, summed over its chains.
LEAST_STEPS = 7000
# Beyond that least, exact equations need this many steps, times `exp(GROWTH · departure)`.
EXACT_STEPS = 2800
# The rise in the log of the steps for each unit of departure. The surrogate's error has a variance
# of about a third of equations² / rows. That ratio is 2.7 for 9 levels of 10 terms on 3,000 rows,
# which converge, and 5.6 for 13 levels, which do not.
GROWTH = 0.7
# From this many exact equations on, a run also needs `LEAST_UNITS_EACH`.
MANY_EQUATIONS = 20
# With fewer units than this an equation, nearly every proposal leaves no row between two lines.
LEAST_UNITS_EACH = 8
# Smoothed equations take this many steps, and as many more for each unit of departure.
SMOOTHED_STEPS = 2000
# The departure at which a step of smoothed equations costs twice as much.
DOUBLING = 2.5
# One core's seconds for a step of exact equations, for each row and equation.
EXACT_SECONDS = 12e-9
# One core's seconds for a step of smoothed equations, for each row and equation.
SMOOTHED_SECONDS = 6e-9
# A run that is forecast to take longer than this draws a warning.
MANY_MINUTES = 5
# From this many rows on, heavy ties make an exact run too slow to start unasked.
SLOW_ROWS = 50_000
# If ties make the equations jump by this many standard errors, every step needs a long solve.
WIDE_JUMP = 20


class Forecast(NamedTuple):
    minutes: float  # on this machine's CPU
    will_converge: bool  # within the longest default run


def forecast(model: Model) -> Forecast:
    assert model.taus is not None
    sampling, levels, equations = model.likelihood.sampling, len(model.taus), model.equations
    departure = equations**2 / sampling.units
    chains, _, most_draws = run_lengths(padded_size(sampling.rows) * equations)
    if model.likelihood.moments.is_smooth:
        steps = SMOOTHED_STEPS * (1 + departure)
        seconds = SMOOTHED_SECONDS * (1 + (departure / DOUBLING) ** 2)
    else:
        if not model.moves:  # the general moves are slowed by the likelihood's raggedness too
            departure = max(departure, levels * (equations / levels) ** 1.5 / sampling.units**0.5)
        if equations >= MANY_EQUATIONS and sampling.units < LEAST_UNITS_EACH * equations:
            departure = math.inf
        steps = max(LEAST_STEPS, EXACT_STEPS * math.exp(min(GROWTH * departure, 100)))
        seconds = EXACT_SECONDS
    seconds *= (model.condensed or model).likelihood.sampling.rows * equations
    most = chains * most_draws
    return Forecast(min(steps, most) * seconds / min(workers(), chains) / 60, steps <= most)


def refuse_slow_ties(model: Model) -> None:
    """Refuse an exact run on very many, heavily tied rows, which no shortcut can make quick."""
    is_slow = model.likelihood.sampling.rows >= SLOW_ROWS and model.tied_jump > WIDE_JUMP
    if is_slow and not model.likelihood.moments.is_smooth and merged_rows(model) is None:
        raise ValueError(
            f"{model.likely_cause} With this many rows the exact run would also take very long: "
            "to have it nonetheless, pass draws=."
        )


def warn_if_slow(model: Model) -> None:
    """Warn if a joint run of several levels will be slow, and name the quicker routes."""
    assert model.taus is not None and model.design is not None
    levels, terms = len(model.taus), len(model.design.columns)
    if levels == 1:
        return
    minutes, will_converge = forecast(model)
    if not will_converge:
        units_per_equation = model.likelihood.sampling.units / model.equations
        kind = model.likelihood.sampling.tally().kind
        outlook = f"is unlikely to converge, with {units_per_equation:.0f} {kind} an equation"
    elif minutes > MANY_MINUTES and not is_accelerator():
        outlook = f"may take about {minutes:.0f} minutes"
    else:
        return
    route, cures = "smoothed", "Use fewer levels, or pass"
    if not model.likelihood.moments.is_smooth:
        route, cures = "exact", 'Pass bandwidth="auto", which smooths the equations, or'
    warn(
        f"The {route} joint run of {levels} levels and {terms} terms {outlook}. {cures} "
        "joint=False, which samples each level on its own and is quickest.",
        model.notes,
    )
