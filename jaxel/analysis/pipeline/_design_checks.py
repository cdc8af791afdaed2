"""What every regression needs of its rows: enough in each level, and a response that fits."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxel.formulas._formula import Design
from jaxel.formulas._frames import Extras
from jaxel.likelihood.designs._design import Blocks
from jaxel.results._prediction import INVERSE_LINKS
from jaxel.runtime._warnings import warn

# Residuals this small beside the response are rounding: the fit is perfect.
PERFECT_FIT = 1e-12
# With fewer rows, all residuals of a level share one sign by chance in over 1 of 250 data sets.
FEW_UNITS = 9


class Group(NamedTuple):
    """Rows that some equation involves and no others: a level, or where a column is unusual."""

    name: str
    rows: np.ndarray
    units: int
    kind: str  # "rows" or "clusters"


def row_weights(extras: Extras, rows: int) -> np.ndarray:
    given = [extras.get(name) for name in ("counts", "survey_weights")]
    return np.prod([np.ones(rows), *(each for each in given if each is not None)], axis=0)


def groups_of(design: Design) -> Iterator[Group]:
    is_used, clusters = row_weights(design.extras, len(design.y)) > 0, design.extras.get("clusters")

    def group(name: str, rows: np.ndarray) -> Group:
        rows = rows & is_used
        if clusters is None:
            return Group(name, rows, int(rows.sum()), "rows")
        return Group(name, rows, len(np.unique(clusters[rows])), "clusters")

    for variable, labels in design.labels.items():
        for level in design.levels[variable]:
            if (rows := labels == level)[is_used].any():
                yield group(f"Level {level!r} of {variable}", rows)
    for name, column in zip(design.columns, design.X.T, strict=True):
        # A column that stands apart from one value in few rows is a rare level by another name.
        is_apart = column != np.median(column[is_used])
        if 0 < is_apart[is_used].sum() <= is_used.sum() / 2:
            yield group(f"The column {name}", is_apart)


def require_unbroken_series(design: Design, blocks: Blocks | None) -> None:
    if blocks is not None and np.ptp(design.kept) >= len(design.kept):
        raise ValueError(
            "Rows with missing values lie inside the series, and `blocks` would join their "
            "neighbours as if adjacent. Fill the gaps, or drop those rows yourself."
        )


def check_response(design: Design, link: str) -> None:
    if link not in INVERSE_LINKS:
        raise ValueError(f"Unknown link {link!r}: choose one of {', '.join(INVERSE_LINKS)}.")
    is_used = row_weights(design.extras, len(design.y)) > 0
    X, y, name = design.X[is_used], design.y[is_used], design.response
    if link != "identity" and (y.min() < 0 or (link == "logit" and y.max() > 1)):
        allowed = "lie between 0 and 1" if link == "logit" else "not be negative"
        raise ValueError(
            f"{name} runs from {y.min():g} to {y.max():g}, and with link={link!r} it must "
            f"{allowed}. Recode it, or change the link."
        )
    if not np.ptp(y):
        raise ValueError(f"{name} is constant, so there is nothing to explain. Check the data.")
    X = X / np.maximum(np.abs(X).max(axis=0), np.finfo(float).tiny)
    fit = np.linalg.lstsq(X, y)[0]
    if len(y) > X.shape[1] and np.abs(y - X @ fit).mean() <= PERFECT_FIT * np.abs(y).mean():
        is_copied = np.abs(fit) > PERFECT_FIT**0.5 * np.abs(fit).max()
        copied = [column for column, used in zip(design.columns, is_copied, strict=True) if used]
        raise ValueError(
            f"{name} is an exact linear function of {', '.join(copied)}. A perfect fit leaves "
            "no residuals to weigh: remove the term that copies the response."
        )


def check_groups(design: Design, link: str, consequence: str, notes: list[str]) -> None:
    """A group's residuals must balance, which takes two of opposite signs."""
    rare: list[Group] = []
    for group in groups_of(design):
        y = design.y[group.rows]
        if group.units < 2:
            raise ValueError(
                f"{group.name} occurs in only one of the {group.kind}, whose residual would have "
                "to be exactly zero, so every model is infeasible. Merge it with another level, "
                "or drop it."
            )
        if not np.ptp(y) and (link != "identity" and y[0] == 0 or link == "logit" and y[0] == 1):
            raise ValueError(
                f"{group.name} has {design.response} = {y[0]:g} in every row, so no finite "
                "coefficient fits it and every model is infeasible. Merge it with another level, "
                "or drop its rows."
            )
        if group.units < FEW_UNITS and not any((group.rows == each.rows).all() for each in rare):
            rare.append(group)
    if rare:
        listed = "; ".join(f"{each.name} has only {each.units} {each.kind}" for each in rare)
        warn(f"{listed}. {consequence} Merge rare levels.", notes)
