"""What quantile regression needs of the levels and the rows."""

from typing import NamedTuple

import numpy as np

from jaxel.analysis.pipeline._checks import check_response, groups_of
from jaxel.formulas.design._design import RegressionDesign, informative_rows
from jaxel.runtime._warnings import warn

# With fewer rows than this expected beyond a quantile, for each term, intervals under-cover.
TAIL_ROWS = 5
# A value of the response that holds this share of the rows is an atom that a quantile can sit on.
ATOM_SHARE = 0.1
# A residual this small, in units of the residuals' scale, lies on the fit.
ON_FIT = 1e-7
# A column nears 0 if, on the rows where it is least, it is below this share of its usual size.
NEAR_ZERO = 0.15
# The errors vanish with such a column only if on those rows they are below this share of theirs.
VANISHED = 0.2
# Vanishing errors also keep step with the column: their share is below this many times its own.
IN_STEP = 2.5


class Ties(NamedTuple):
    warning: str  # empty if there are too few to matter
    jump: float  # how far ties make the equations jump, in standard errors; at most 0 if harmless


def check_rows(design: RegressionDesign, taus: np.ndarray, together: int) -> None:
    """Refuse a level without a row below, above and between the `together` quantiles of one fit."""
    if design.response_labels is not None:
        raise ValueError(
            f"{design.response} holds labels, which have no quantiles: use jaxel.regression with "
            'link="logit".'
        )
    check_response(design, "identity")
    for group in groups_of(design):
        if group.distinct <= together:
            raise ValueError(
                f"{group.name} has too few {group.kind} for {together} taus: {group.distinct}, and "
                f"at least {together + 1} are needed. Merge it with another level, drop its rows, "
                "or use fewer taus."
            )


def warn_of_tails(design: RegressionDesign, taus: np.ndarray, notes: list[str]) -> None:
    tails = np.minimum(taus, 1 - taus).round(12)  # as 1 - 0.9 is a little under 0.1
    rows, wanted = design.row_counts.sum(), TAIL_ROWS * len(design.columns)
    if (is_thin := rows * tails < wanted).any():
        warn(
            f"Thin tails at tau = {taus[is_thin].tolist()}: about {rows * tails.min():.1f} rows "
            f"lie beyond the quantile, and {wanted} are wanted for {len(design.columns)} terms. "
            "Intervals there are too narrow. Use less extreme taus, fewer terms or more rows.",
            notes,
        )
        return
    for variable, sizes in design.levels.items():
        level = min((level for level in sizes if sizes[level]), key=sizes.__getitem__)
        if sizes[level] * tails.min() < TAIL_ROWS / 2:
            warn(
                f"Thin tails in level {level!r} of {variable}: of its {sizes[level]:g} rows, "
                f"about {sizes[level] * tails.min():.1f} lie beyond the most extreme "
                "quantile. Its intervals are too narrow. Merge it with another level.",
                notes,
            )


def warn_of_vanishing_errors(
    design: RegressionDesign, residuals: np.ndarray, is_used: np.ndarray, notes: list[str]
) -> None:
    """Warn if the errors shrink to nothing as a term does.

    The few rows nearest 0 then pin the intercept, whose posterior is not near normal at any sample
    size.
    """
    sizes, count = np.abs(residuals[is_used]), max(int(is_used.sum() ** 0.5), 10)
    if design.intercept is None or len(sizes) < 5 * count:
        return
    for name, column in zip(design.columns, design.X.T, strict=True):
        values = np.abs(column[is_used])
        nearest = np.argpartition(values, count)[:count]
        if len(np.unique(values[nearest])) < count / 2:
            continue
        share = np.median(values[nearest]) / np.median(values)
        limit = min(VANISHED, IN_STEP * share) * np.median(sizes)
        if share < NEAR_ZERO and np.median(sizes[nearest]) < limit:
            warn(
                f"The errors vanish where {name} is 0, so the few rows nearest there decide the "
                "intercepts, whose intervals are too narrow: a 95% one covers about 90%. Slopes "
                f"are not affected. For a level that all rows inform, use center({name}).",
                notes,
            )
            return


def warn_of_ties(
    design: RegressionDesign,
    taus: np.ndarray,
    residuals: np.ndarray,
    notes: list[str],
    is_event: np.ndarray | None = None,
) -> Ties:
    """Warn of heavy ties. Those on a fitted quantile make its equations jump past zero.

    Under censoring, only the rows that count as events can do that.
    """
    counts = design.row_counts * (informative_rows(design) if is_event is None else is_event)
    is_on_fit = np.abs(residuals) <= ON_FIT
    rows, on_fit = counts.sum(), is_on_fit @ counts
    # The jump matters once it rivals the sampling error of the count below the quantile.
    excess = on_fit - len(design.columns) - np.maximum(np.sqrt(rows * taus * (1 - taus)) / 2, 1)
    values, codes = np.unique(design.y, return_inverse=True)
    repeats = np.bincount(codes, counts)
    cure = "If the values are rounded, jitter them by the rounding step"
    cure += "." if design.groupings else ", or pass bandwidth=."
    if excess.max() > 0:
        worst = excess.argmax()
        finding = f"{on_fit[worst]:g} rows lie exactly on the fitted {taus[worst]:g} quantile"
        if len(shared := np.unique(design.y[is_on_fit[worst] & (counts > 0)])) == 1:
            finding = (
                f"the {taus[worst]:g} quantile sits on the value {shared[0]:g}, which "
                f"{repeats[values == shared[0]][0]:g} of {rows:g} rows share"
            )
            cure = (
                f"If {shared[0]:g} is a true mass, such as a floor, report it as the quantile, fit "
                f'levels beyond it, or model its chance with link="logit". {cure}'
            )
    elif repeats.max() > max(ATOM_SHARE * rows, 2):
        finding = f"{repeats.max():g} of {rows:g} rows have the value {values[repeats.argmax()]:g}"
    else:
        return Ties("", 0.0)
    message = (
        f"Heavy ties in {design.response}: {finding}. The equations assume a continuous response, "
        f"so the posterior may lie beside the true quantile, and its interval miss it. {cure}"
    )
    warn(message, notes)
    return Ties(message, float(np.max(excess / np.sqrt(rows * taus * (1 - taus)))))
