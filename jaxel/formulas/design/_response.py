"""The response as numbers. Two labels become 0 and 1."""

from typing import Any

import numpy as np

from jaxel.formulas.frames._columns import is_labels
from jaxel.formulas.frames._misread import misread
from jaxel.formulas.terms._encoder import Columns, Encoder
from jaxel.formulas.terms._factors import Evaluated
from jaxel.formulas.terms._matrix import model_matrix
from jaxel.runtime._warnings import listing

# The links of a probability.
BINARY_LINKS = ("logit", "probit")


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
