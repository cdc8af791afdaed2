"""What quantile regression needs of the levels and the rows."""

import numpy as np

from jaxel.analysis.pipeline._design_checks import (
    check_response,
    groups_of,
    require_unbroken_series,
    row_weights,
)
from jaxel.formulas._formula import Design, require_full_rank
from jaxel.likelihood.designs._design import Blocks
from jaxel.runtime._warnings import warn

# With fewer rows than this expected beyond a quantile, for each term, intervals under-cover.
TAIL_ROWS = 5
# A value of the response that holds this share of the rows is an atom that a quantile can sit on.
ATOM_SHARE = 0.1


def check_rows(design: Design, taus: np.ndarray, blocks: Blocks | None) -> None:
    """Each level needs a row below, above and between the fitted quantiles."""
    require_unbroken_series(design, blocks)
    require_full_rank(design)
    check_response(design, "identity")
    for group in groups_of(design):
        if group.units <= len(taus):
            raise ValueError(
                f"{group.name} has too few {group.kind} for {len(taus)} taus: {group.units}, and "
                f"at least {len(taus) + 1} are needed. Merge it with another level, drop its rows, "
                "or use fewer taus."
            )


def warn_of_tails(design: Design, taus: np.ndarray, notes: list[str]) -> None:
    counts = design.extras.get("counts")
    rows = (row_weights(design.extras, len(design.y)) > 0).sum() if counts is None else counts.sum()
    tails = np.minimum(taus, 1 - taus)
    wanted = TAIL_ROWS * len(design.columns)
    if (is_thin := rows * tails < wanted).any():
        warn(
            f"Thin tails at tau = {taus[is_thin].tolist()}: about {rows * tails.min():.1f} rows "
            f"lie beyond the quantile, and {wanted} are wanted for {len(design.columns)} terms. "
            "Intervals there are too narrow. Use less extreme taus, fewer terms or more rows.",
            notes,
        )
        return
    for variable, rows_by_level in design.levels.items() if counts is None else ():
        level = min(rows_by_level, key=rows_by_level.__getitem__)
        if rows_by_level[level] * tails.min() < TAIL_ROWS / 2:
            warn(
                f"Thin tails in level {level!r} of {variable}: of its {rows_by_level[level]} rows, "
                f"about {rows_by_level[level] * tails.min():.1f} lie beyond the most extreme "
                "quantile. Its intervals are too narrow. Merge it with another level.",
                notes,
            )


def warn_of_ties(design: Design, taus: np.ndarray, estimate: np.ndarray, notes: list[str]) -> None:
    """Ties on a fitted quantile make its equations jump past zero."""
    rows, terms = design.X.shape
    residuals = design.y - estimate @ design.X.T
    on_fit = np.abs(residuals) <= 1e-7 * np.abs(residuals).mean(axis=1, keepdims=True)
    # The jump matters once it rivals the sampling error of the count below the quantile.
    is_tied = on_fit.sum(axis=1) - terms > np.maximum(np.sqrt(rows * taus * (1 - taus)) / 2, 1)
    values, repeats = np.unique(design.y, return_counts=True)
    if is_tied.any():
        found = f"{on_fit.sum(axis=1).max()} rows lie exactly on a fitted quantile"
    elif repeats.max() > max(ATOM_SHARE * rows, 2):
        found = f"{repeats.max()} of {rows} rows have the value {values[repeats.argmax()]:g}"
    else:
        return
    warn(
        f"Heavy ties in {design.response}: {found}. The equations assume a continuous response, "
        "so the posterior may lie beside the true quantile. If the values are rounded, jitter "
        "them by the rounding step, or pass bandwidth=.",
        notes,
    )
