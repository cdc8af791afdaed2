"""What a selection needs of its design."""

from typing import Any

import jax
import numpy as np

from jaxel.analysis.pipeline._design_checks import (
    check_groups,
    check_response,
    require_unbroken_series,
    row_weights,
)
from jaxel.analysis.pipeline._sampling_checks import check_sampling_design
from jaxel.formulas._formula import Design
from jaxel.formulas._text import listing
from jaxel.likelihood.designs._design import sampling_design
from jaxel.runtime._memory import require_memory_for_solves
from jaxel.runtime._warnings import warn

# Values are wild if they are at most this share of the rows, and this many times as far from the
# median as all the others. The largest of a lognormal sample is about twice the next.
WILD_SHARE, WILD_RATIO = 0.1, 30


def check_design(
    design: Design, link: str, sampling: dict[str, Any], if_rare: str, notes: list[str]
) -> None:
    """`if_rare` says what follows from a level with few rows."""
    (rows, terms), is_linear = design.X.shape, link == "identity"
    if sampling["family"] == "adjusted":
        raise ValueError(
            "Adjusted EL is bounded below, so it cannot rule a model out, and the prior would "
            'swamp it: use family="el" or "etel".'
        )
    if terms + is_linear >= rows:
        raise ValueError(
            f"{terms - 1} candidate columns are too many for {rows} rows, since every model "
            f"carries an equation for each: use at most {max(rows - 2 - is_linear, 0)}."
        )
    require_unbroken_series(design, sampling["blocks"])
    with jax.enable_x64(True):
        check_sampling_design(sampling_design(rows, **sampling), terms + is_linear, notes)
        require_memory_for_solves(rows, terms + is_linear)
    check_response(design, link)
    is_used = row_weights(design.extras, rows) > 0
    is_constant = np.ptp(design.X[is_used], axis=0) == 0
    is_constant[design.intercept] = False
    if constant := [design.columns[place] for place in np.flatnonzero(is_constant)]:
        raise ValueError(f"{listing(constant)} is constant, so it explains nothing. Leave it out.")
    check_groups(design, link, if_rare, notes)
    _warn_of_wild_values(design, is_used, notes)


def _warn_of_wild_values(design: Design, is_used: np.ndarray, notes: list[str]) -> None:
    counts = design.extras.get("counts")
    counts = np.ones(is_used.sum()) if counts is None else counts[is_used]
    columns = np.column_stack([design.y, design.X])[is_used].T
    for name, values in zip([design.response, *design.columns], columns, strict=True):
        distances = abs(values - np.quantile(values, 0.5, weights=counts, method="inverted_cdf"))
        order = np.argsort(-distances)
        far, beyond = distances[order], np.cumsum(counts[order])
        is_gap = (far[:-1] > WILD_RATIO * far[1:]) & (far[1:] > 0)
        if (is_gap := is_gap & (beyond[:-1] <= WILD_SHARE * beyond[-1])).any():
            wild = order[: np.flatnonzero(is_gap)[-1] + 1]
            warn(
                f"{name} is {values[wild[0]]:g} in row {design.kept[is_used][wild[0]]}"
                + f", and as far out in {len(wild) - 1} more" * (len(wild) > 1)
                + f", while all other rows lie within {far[len(wild)]:g} of its median. Means and "
                "sds follow such rows, and so will the choice of terms. If the value is a code "
                "for a missing one, or a mistake, drop it; otherwise transform the column.",
                notes,
            )
