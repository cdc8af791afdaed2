"""Which bounds, if any, settle most steps of a large problem without a full solve."""

from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._working_design import plain_rows
from jaxel.equations._regression import Regression
from jaxel.inference.search._modes import Exploration
from jaxel.likelihood._bounds import Bounds
from jaxel.likelihood._preconditioned import is_worth_preconditioning, preconditioned
from jaxel.likelihood._series import Series, series_of

# A series needs so many rows to be narrow, and with more terms its coefficients are too many.
SERIES_ROWS, SERIES_TERMS = 20_000, 12
# Beyond this tolerance so many steps would be solved in full that a preconditioner is quicker.
SERIES_TOLERANCE = 0.1


def bounds_of(model: Model, exploration: Exploration) -> Bounds | None:
    maximum, point = exploration.maximum, exploration.modes[0].point
    if model.condensed is not None:
        return model.condensed
    # The others are made about one mode, and their proofs need independent equations.
    if len(exploration.modes) > 1 or maximum.rank < model.equations:
        return None
    if (series := _series(model, exploration)) and series.tolerance < SERIES_TOLERANCE:
        return series
    if is_worth_preconditioning(maximum.likelihood, model.equations):
        return preconditioned(maximum.likelihood, point, maximum.evaluator.whitener(point))
    return None


def _series(model: Model, exploration: Exploration) -> Series | None:
    data, sampling = model.likelihood.data, model.likelihood.sampling
    moments = model.likelihood.moments
    if not isinstance(moments, Regression) or moments.inverse_link or moments.offset:
        return None
    if sampling.rows < SERIES_ROWS or model.equations > SERIES_TERMS or model.design is None:
        return None
    if (plain := plain_rows(model.design, sampling)) is None:
        return None
    z = data["z"] * plain.survey_weights[:, None]
    return series_of(data["x"], z, data["y"], plain.counts, exploration.modes[0].point)
