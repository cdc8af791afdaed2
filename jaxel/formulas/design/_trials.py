"""A response of `cbind(successes, failures)`, as each row's share and its number of trials."""

from collections.abc import Mapping

import numpy as np

from jaxel.formulas.frames._columns import as_numbers
from jaxel.formulas.frames._complete_rows import CompleteRows
from jaxel.formulas.frames._dataset import Dataset
from jaxel.formulas.terms._encoder import Encoder
from jaxel.formulas.terms._factors import Evaluated
from jaxel.formulas.terms._fitting import fit_encoder
from jaxel.runtime._warnings import count_rows

# A count below zero by no more than this share of the row's trials is rounding, as in
# `size - share * size` with a share in float32.
ROUNDING = 1e-6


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
