"""The response as numbers.

Two labels become 0 and 1, and `cbind(successes, failures)` each row's share and number of trials.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxel.formulas.frames._columns import as_numbers, is_labels, misread
from jaxel.formulas.frames._complete_rows import CompleteRows
from jaxel.formulas.frames._dataset import Dataset
from jaxel.formulas.terms._encoder import Columns, Encoder
from jaxel.formulas.terms._factors import Evaluated
from jaxel.formulas.terms._fitting import fit_encoder
from jaxel.formulas.terms._matrix import model_matrix
from jaxel.runtime._warnings import count_rows, listing

# The links of a probability.
BINARY_LINKS = ("logit", "probit")
# A count below zero by no more than this share of the row's trials is rounding, as in
# `size - share * size` with a share in float32.
ROUNDING = 1e-6


def require_in_range(name: str, y: np.ndarray, link: str) -> None:
    """Refuse a response that a link other than the identity cannot fit."""
    if y.min() < 0 or (link in BINARY_LINKS and y.max() > 1):
        allowed = "lie between 0 and 1" if link in BINARY_LINKS else "not be negative"
        raise ValueError(
            f"{name} runs from {y.min():g} to {y.max():g}, and with link={link!r} it must "
            f"{allowed}. Recode it, or change the link."
        )


def require_codable(encoder: Encoder, columns: Columns) -> None:
    """Refuse a column of many labels at once, before it is taken for a factor."""
    name = encoder.variables.get(encoder.factors[0])
    if name is not None and is_labels(column := columns[name]) and column.nunique() != 2:
        if problem := misread(column):
            raise ValueError(f"Column {name!r} {problem}.")
        raise ValueError(_not_two(name, column.unique().tolist()))


def coded_response(encoder: Encoder, value: Evaluated) -> tuple[np.ndarray, tuple[Any, Any] | None]:
    """The response, and its labels for 0 and 1. As in a factor, the reference level is 0."""
    (factor,) = encoder.factors
    name = encoder.name(factor)
    if value.labels is None:
        if value.numbers is None or value.numbers.shape[1] != 1:
            raise ValueError(f"The response {name} must be one number a row. Code it as such.")
        return np.array(value.numbers[:, 0], dtype=np.float64), None
    if len(encoder.levels[factor]) != 2:
        raise ValueError(_not_two(name, encoder.levels[factor]))
    contrast, _ = model_matrix(
        [(), (factor,)], {factor: value}, encoder.levels, encoder.variables, len(value.labels)
    )
    if contrast.shape[1] != 2:
        raise ValueError(_not_two(name, encoder.levels[factor]))
    is_one = contrast[:, 1] == contrast[:, 1].max()
    zero, one = value.labels.iloc[[is_one.argmin(), is_one.argmax()]].tolist()
    return is_one.astype(np.float64), (zero, one)


def _not_two(name: str, labels: list[Any]) -> str:
    return (
        f"The response {name!r} holds labels ({listing(labels)}), and must be one number a row or "
        "have exactly two labels. Recode it, or compare it with one label, as in I(y == 'yes')."
    )


def has_trials(response: Encoder) -> bool:
    return len(response.terms) == 2


def trials_name(response: Encoder) -> str:
    successes, failures = (response.name(factor) for (factor,) in response.terms)
    return f"cbind({successes}, {failures})"


def with_trials(rows: CompleteRows, response: Encoder, dataset: Dataset) -> CompleteRows:
    """The rows that have a trial. Refuses a negative number of successes or of failures."""
    if rows.row_options.get("censored") is not None:
        raise ValueError(
            f"`censored` needs a response of times, and {trials_name(response)} counts trials. "
            "Leave `censored` out, or put each row's time left of the '~'."
        )
    inside = rows.in_domain()
    outcomes = _outcomes(response, fit_encoder(response, inside, dataset, []))
    for kind, (factor,), numbers in zip(
        ("successes", "failures"), response.terms, outcomes, strict=True
    ):
        if (is_negative := numbers < 0).any():
            raise ValueError(
                f"{trials_name(response)} has a negative number of {kind}: {response.name(factor)} "
                f"is below zero in {dataset.where(inside.kept[is_negative])}. Correct those rows "
                "or, if the columns are in the wrong places, write cbind(successes, trials - "
                "successes)."
            )
    is_empty = ~outcomes.any(axis=0)
    if is_empty.all():
        raise ValueError(f"{trials_name(response)} has no trials in any row. Check the data.")
    return rows.leaving_out(is_empty, f"{count_rows(int(is_empty.sum()))} with no trials")


def shares_and_trials(
    response: Encoder, values: Mapping[str, Evaluated]
) -> tuple[np.ndarray, np.ndarray]:
    successes, failures = outcomes = _outcomes(response, values)
    trials = successes + failures
    if (outcomes < 0).any() or not trials.all():  # only outside a survey's domain
        raise ValueError(f"{trials_name(response)} gives some rows no share.")
    return successes / trials, trials


def _outcomes(response: Encoder, values: Mapping[str, Evaluated]) -> np.ndarray:
    """The successes and the failures, shaped (2, rows)."""
    columns = []
    for (factor,) in response.terms:
        name, value = response.name(factor), values[factor]
        if value.labels is not None:
            as_numbers(name, value.labels)  # raises, with the cause
        if value.numbers is None or value.numbers.shape[1] != 1:
            raise ValueError(f"In {trials_name(response)}, {name} must be one number a row.")
        columns.append(value.numbers[:, 0])
    outcomes = np.array(columns, dtype=np.float64)
    is_rounding = (outcomes < 0) & (outcomes >= -ROUNDING * outcomes.sum(axis=0))
    return np.where(is_rounding, 0.0, outcomes)
