"""What the results of a formula share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxel.formulas._encoder import Encoder
from jaxel.results._report import describe_rows


@dataclass(kw_only=True, eq=False, repr=False)
class FormulaResult:
    """The fields of a result that has a formula.

    Attributes:
        response: The left side of the formula.
        response_labels: For a response of two labels, those coded 0 and 1.
        X: The fitted rows' design matrix.
        frame: The fitted rows' variables.
        offset: The fitted rows' offset.
        row_weights: Each fitted row's count times its survey weight.
        absorbed: The factors whose effects were absorbed.
    """

    response: str
    encoder: Encoder
    X: np.ndarray
    link: str = "identity"
    response_labels: tuple[Any, Any] | None = None
    frame: pd.DataFrame | None = None
    offset: np.ndarray | None = None
    row_weights: np.ndarray | None = None
    absorbed: Any = None

    def _describe_rows(self: Any) -> str:
        return describe_rows(self.rows or len(self.X), self.clusters)

    def _formula_details(self) -> list[str]:
        lines = []
        if self.response_labels is not None:
            other, modelled = self.response_labels
            lines.append(f"Modelled: {self.response} is {modelled} (1), against {other} (0)")
        if self.offset is not None:
            lines.append("The linear predictor includes an offset")
        if self.absorbed:
            lines.append(f"Absorbed effects: {', '.join(map(str, self.absorbed))}")
        return lines
