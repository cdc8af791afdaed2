"""The posterior of a regression, with or without instruments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxel.analysis.moments._result import Fit
from jaxel.formulas._encoder import Encoder
from jaxel.results._prediction import STATISTICS, bands, index_of
from jaxel.results._storage import register


@register("regression")
@dataclass(kw_only=True, eq=False)
class Regression(Fit):
    """What `regression` and `iv` return: a `Fit` whose `draws` are shaped (chain, draw, term).

    Attributes:
        terms: The names of the design's columns.
        two_stage: With instruments, the two-stage least squares estimate.
    """

    terms: list[str]
    response: str
    link: str
    two_stage: np.ndarray | None
    encoder: Encoder
    X: np.ndarray

    def predict(
        self, frame: Any = None, *, level: float = 0.95, context: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """The fitted mean's posterior `mean`, `lower` and `upper`, for every row.

        With no frame, the rows are those that were fitted.
        """
        X = self.X if frame is None else self.encoder.transform(frame, context=context)
        return pd.DataFrame(bands(X, self.draws, level, self.link), index_of(frame), STATISTICS)

    def _index(self) -> pd.Index:
        return pd.Index(self.terms, name="term")

    def _extra_columns(self) -> dict[str, Any]:
        classical = {} if self.two_stage is None else {"two_stage": self.two_stage}
        return super()._extra_columns() | classical

    def _title(self) -> str:
        kind = "Regression" if self.two_stage is None else "Instrumental regression"
        link = "" if self.link == "identity" else f", with a {self.link} link"
        return f"{kind} of {self.response} on {len(self.X):,} rows{link}"

    def _arviz_variables(self) -> tuple[dict[str, Any], dict[str, list[str]], dict[str, Any]]:
        return {"beta": self.draws}, {"beta": ["term"]}, {"term": self.terms}
