"""What a selection needs of its design."""

import numpy as np

from jaxel.analysis.pipeline._checks import (
    check_groups,
    check_response,
    check_sampling_design,
    require_unbroken_series,
)
from jaxel.formulas.design._design import RegressionDesign
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime._placement import require_memory_for_solves
from jaxel.runtime._warnings import listing, warn

# Wild values are at most this share of the rows.
WILD_SHARE = 0.1
# They lie this many times as far from the median as all the others. The largest of a lognormal
# sample is about twice the next.
WILD_RATIO = 30


def check_design(
    design: RegressionDesign,
    link: str,
    tau: float | None,
    if_rare: str,
    notes: list[str],
) -> None:
    """Refuse a design that selection cannot use. `if_rare` says what follows from a rare level."""
    (rows, terms), has_variance = design.X.shape, link == "identity" and tau is None
    if design.family == "adjusted":
        raise ValueError(
            "Adjusted EL is bounded below, so it cannot rule a model out, and the prior would "
            'swamp it: use family="el" or "etel".'
        )
    if terms + has_variance >= rows:
        raise ValueError(
            f"{terms - 1} candidate columns are too many for {rows} rows, since every model "
            f"carries an equation for each: use at most {max(rows - 2 - has_variance, 0)}."
        )
    require_unbroken_series(design)
    with analysis_scope():
        sampling = sampling_design(rows, **design.sampling_options)
        check_sampling_design(sampling, terms + has_variance, notes)
        require_memory_for_solves(rows, terms + has_variance)
    check_response(design, link)
    is_used = design.row_weights > 0
    is_constant = np.ptp(design.X[is_used], axis=0) == 0
    is_constant[design.intercept] = False
    if constant := [design.columns[place] for place in np.flatnonzero(is_constant)]:
        raise ValueError(f"{listing(constant)} is constant, so it explains nothing. Leave it out.")
    check_groups(design, link, if_rare, notes)
    columns = dict(zip(design.columns, design.X.T, strict=True))
    if tau is None:  # a quantile does not follow a wild response
        columns[design.response] = design.y
    for name, values in columns.items():
        _warn_of_wild_values(name, values, design, notes)


def _warn_of_wild_values(
    name: str, values: np.ndarray, design: RegressionDesign, notes: list[str]
) -> None:
    counts = design.row_counts
    distances = abs(values - np.quantile(values, 0.5, weights=counts, method="inverted_cdf"))
    order = np.argsort(-distances)
    order = order[counts[order] > 0]
    far, beyond = distances[order], np.cumsum(counts[order])
    is_gap = (far[:-1] > WILD_RATIO * far[1:]) & (far[1:] > 0)
    if len(gaps := np.flatnonzero(is_gap & (beyond[:-1] <= WILD_SHARE * beyond[-1]))):
        others = f", and is far out in {gaps[-1]} more" if gaps[-1] else ""
        warn(
            f"{name} is {values[order[0]]:g} in row {design.kept[order[0]]}{others}, while all "
            f"other rows lie within {far[gaps[-1] + 1]:g} of its median. Means and sds follow such "
            "rows, and so will the choice of terms. If the value is a code for a missing one, or "
            "a mistake, drop it; otherwise transform the column.",
            notes,
        )
