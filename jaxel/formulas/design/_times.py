"""A censored response: the times at which it was seen, and what its censoring may depend on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxel.formulas.frames._columns import is_labels
from jaxel.formulas.frames._complete_rows import CompleteRows
from jaxel.formulas.frames._row_options import RowOptions, row_weights
from jaxel.formulas.terms._encoder import Encoder

# A transform is taken to have levelled off if it is unchanged this many ranges beyond the longest
# time.
FAR = 1e6
# The `censoring` that may depend on the terms, through a Cox model.
COX = "cox"
# The `censoring` that does not, which has Kaplan and Meier's weights.
INDEPENDENT = "independent"
# Independent censoring with the equations of release 0.2, which serve only to resume its
# checkpoints. They weight every event in a quantile's equations, and never restrict a mean.
RELEASED = "released"


class Censored(NamedTuple):
    """How a censored response is analysed. All but the model depend on the follow-up."""

    model: str
    ends_by: tuple[str, ...] = ()  # the terms whose levels or bands have baselines of their own
    unrestricted: np.ndarray | None = None  # the response, if a mean's has been cut at a limit
    is_followed: np.ndarray | None = None  # (levels, rows): those in a quantile's equations


def censoring_model(
    censoring: Any, row_options: RowOptions, columns: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """The fields of a design that follow from the option `censoring`, and the terms' columns."""
    censoring = COX if censoring is None else censoring
    if not isinstance(censoring, str) or censoring not in (COX, INDEPENDENT):
        given = repr(censoring) if np.ndim(censoring) == 0 else "an array"
        raise ValueError(
            f'`censoring` is {given}: pass "{COX}", the default, or "{INDEPENDENT}". The rows that '
            "are censored go in `censored`."
        )
    if (censored := row_options.get("censored")) is None:
        if censoring != COX:
            raise ValueError("`censoring` says how rows were censored: pass `censored` too.")
        return {}
    if row_options.get("censored_by") is not None:
        _require_events(row_options)
    if censoring == COX:
        varying = [column for column in columns.values() if np.ptp(column)]
        terms = np.reshape(varying, (len(varying), len(censored))).T
        row_options = row_options | {"censoring_terms": terms}
    return {"row_options": row_options, "censored": Censored(censoring)}


def _require_events(row_options: RowOptions) -> None:
    """Refuse groups so small that they would leave the censoring out of account."""
    codes, labels = pd.factorize(np.asarray(row_options["censored_by"]))
    is_used = row_weights(row_options, len(codes)) > 0
    is_event = is_used & ~np.asarray(row_options["censored"])
    rows, events = np.bincount(codes, is_used), np.bincount(codes, is_event)
    if len(short := np.flatnonzero((rows > 0) & (events < 2))):
        others = f", as do {len(short) - 1:,} more" if len(short) > 1 else ""
        raise ValueError(
            f"The group {labels.tolist()[short[0]]!r} of `censored_by` has fewer than two "
            f"uncensored rows{others}, too few for a baseline of its own. Merge groups, or put a "
            "number in the formula, on whose terms the censoring may depend anyway."
        )


def censoring_times(
    encoder: Encoder, y: np.ndarray, rows: CompleteRows, cautions: list[str]
) -> RowOptions:
    """The options `times` and `censored`. The response is the time, unless it hides the order."""
    response, inside = encoder.name(encoder.factors[0]), rows.has_weight
    (name, *others), censored = encoder.variables.values(), rows.row_options["censored"]
    assert censored is not None
    column = rows.columns[name]
    is_transform = not others and not is_labels(column) and column.dtype.kind != "b"
    times = pd.to_numeric(column).to_numpy(float) if is_transform else y
    order = np.argsort(times[inside])
    steps = np.diff(y[inside][order])[np.diff(times[inside][order]) > 0]
    if np.isin(times[inside], (0, 1)).all():
        raise ValueError(
            f"`censored` needs times, and {response} is only true or false, which hides when each "
            "row was last seen. Write it from one column of times, as in I(time > 10)."
        )
    if (steps > 0).all():
        return {"times": y}
    if (steps < 0).all():
        cautions.append(
            f"{response} falls as {name} rises, and `censored` says that {response} is a lower "
            f"bound. So {name} is taken as an upper bound, as below a limit of detection. If "
            f"{name} is a time that was cut short, model it by a rising transform instead."
        )
        return {"times": y}
    # A response such as `I(time > 10)` stops changing at some time. A row that lasts that long has
    # a known response, and so is not censored.
    is_final = y == y[inside][order[-1]]
    last_change = times[inside & ~is_final].max(initial=-np.inf)
    is_known = (
        inside & (times > last_change) & _stays(encoder, column[inside], y[inside][order[-1]])
    )
    cap = times[is_known].min(initial=np.inf)
    return {"times": np.minimum(times, cap), "censored": censored & ~is_known}


def _stays(encoder: Encoder, times: pd.Series, value: float) -> bool:
    """Whether the response keeps its value at the longest time far beyond it."""
    (name,) = encoder.variables.values()
    span = times.max() - times.min()
    far = pd.Series([times.max() + span * (FAR if times.dtype.kind in "iuf" else 1)])
    try:
        (far_value,) = encoder.evaluate_as_fitted(
            encoder.factors, {name: far}, 1, encoder.borrowed
        ).values()
    except ValueError:
        return False
    return far_value.numbers is not None and bool(far_value.numbers[0, 0] == value)
