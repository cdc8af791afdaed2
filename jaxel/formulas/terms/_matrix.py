"""The model matrix of evaluated factors: formulaic codes the levels and multiplies them out."""

import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers import NAAction
from formulaic.parser.types import Factor, Term

from jaxel.formulas.frames._labels import folded, quoted_together
from jaxel.formulas.syntax._names import Factors, spell
from jaxel.formulas.terms._factors import Evaluated
from jaxel.runtime._limits import available_bytes
from jaxel.runtime._warnings import count_rows, listing

# formulaic names each factor by a number between two private-use characters, which no level holds.
# So the marks can be swapped for the real names in its column labels.
_MARK = re.compile("\ue000(\\d+)\ue001")
# Building, checking and solving hold at most this many arrays the size of the model matrix.
MATRIX_COPIES = 6
# The most that rows times columns squared may be. That is the cost of one Newton step, of which a
# run takes some 100,000.
MAX_STEP_COST = 1e12
# A matrix with fewer entries is always built, since later checks can say more about its faults.
SMALL_MATRIX = 1e7


def model_matrix(
    terms: list[Factors],
    evaluated: Mapping[str, Evaluated],
    levels: dict[str, list[Any]],
    variables: dict[str, str],
    rows: int,
) -> tuple[np.ndarray, list[list[str]]]:
    """The matrix, and the names of each term's columns. `C(..., levels=)` updates `levels`."""
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    names = [spell(factor, variables) for factor in factors]
    marks = {factor: f"\ue000{position}\ue001" for position, factor in enumerate(factors)}
    coded = {factor: name for factor, name in zip(factors, names, strict=True) if factor in levels}
    products = [[Factor(marks[key], eval_method="lookup") for key in term] for term in terms]
    spec = ModelSpec(
        formula=SimpleFormula(
            [Term(product or [Factor("1", eval_method="literal")]) for product in products],
            _ordering="none",
        ),
        na_action=NAAction.IGNORE,
        output="numpy",
        encoder_state={
            marks[factor]: (Factor.Kind.CATEGORICAL, {"categories": levels[factor]})
            for factor in coded
        },
    )
    try:
        with warnings.catch_warnings():
            # formulaic only warns of unknown levels, which we refuse below
            warnings.simplefilter("ignore")
            matrix = spec.get_model_matrix(
                pd.DataFrame(index=range(rows)),
                context={marks[factor]: evaluated[factor].values for factor in factors},
            )
    except (ValueError, TypeError, KeyError, IndexError) as error:
        raise ValueError(
            f"Cannot code the levels of {listing(coded.values())}: {error} "
            "Check the contrasts and the reference level."
        ) from error
    fitted: Any = matrix.model_spec
    for factor, name in coded.items():
        levels[factor] = list(fitted.encoder_state[marks[factor]][1]["categories"])
        require_known(name, evaluated[factor].labels, levels[factor])
    columns = [
        [_MARK.sub(lambda mark: names[int(mark[1])], column) for column in of_term]
        for _, _, of_term in fitted.structure
    ]
    return np.array(matrix.__wrapped__, dtype=np.float64, order="C"), columns


def term_widths(
    terms: list[Factors], evaluated: Mapping[str, Evaluated], levels: Mapping[str, list[Any]]
) -> list[int]:
    """About how many columns each term has, found without building them."""
    present = set(map(frozenset, terms))

    def width(factor: str, term: Factors) -> int:
        if (numbers := evaluated[factor].numbers) is not None:
            return numbers.shape[1]
        return len(levels[factor]) - (frozenset(term) - {factor} in present)

    return [math.prod(width(factor, term) for factor in term) for term in terms]


def require_known(name: str, labels: Any, levels: list[Any]) -> None:
    known = set(levels)
    if unseen := [label for label in labels.dropna().unique().tolist() if label not in known]:
        alike = [level for level in levels if folded(str(level)) == folded(str(unseen[0]))]
        cure = "Recode or drop those rows."
        if alike and isinstance(alike[0], str) and isinstance(unseen[0], str):
            pair = quoted_together([unseen[0], alike[0]])
            cure = f"{pair} differ only in case, spaces, zeros or Unicode form: recode the first."
        raise ValueError(
            f"{name!r} has levels that the model does not: {listing(unseen)}. Its levels are "
            f"{listing(levels, 12)}. {cure}"
        )


def require_room(rows: int, widths: Mapping[str, int]) -> None:
    """Refuse a model matrix that is too large. `widths` holds each term's number of columns."""
    columns = sum(widths.values())
    if rows * columns < SMALL_MATRIX:
        return
    needed, available = 8 * MATRIX_COPIES * rows * columns, available_bytes()
    if columns > rows:
        cause = "That is more columns than rows"
    elif needed > available:
        cause = (
            f"That needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            "are available"
        )
    elif rows * columns**2 > MAX_STEP_COST:
        cause = (
            f"The matrix alone takes {8 * rows * columns / 1e9:,.1f} GB of memory, and a fit "
            "would take days"
        )
    else:
        return
    widest = max(widths, key=widths.__getitem__)
    raise ValueError(
        f"The model would have about {columns:,} columns on {count_rows(rows)}, {widths[widest]:,} "
        f"of them from {widest}. {cause}. Use fewer levels or terms. In regression, iv and "
        "estimate, a factor whose effects are only controls can be passed as absorb=."
    )
