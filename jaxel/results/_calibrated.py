"""What a result keeps of its calibration for few units."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from jaxel.results.files._packing import register


@register("calibrated")
@dataclass(eq=False)
class Calibrated:
    """A result's `small_sample`.

    Attributes:
        degrees: Satterthwaite's degrees of freedom for each row of the summary.
        weight: That of Student's t beside the empirical likelihood, from 1 for few units to 0.
        alone: If the t replaces the empirical likelihood, why; otherwise empty.
    """

    degrees: pd.Series
    weight: float
    alone: str = ""

    @staticmethod
    def beside(parts: Sequence["Calibrated"]) -> "Calibrated":
        """That of quantile levels which were sampled apart."""
        degrees, alone = pd.concat([x.degrees for x in parts]), max(x.alone for x in parts)
        return Calibrated(degrees, max(x.weight for x in parts), alone)

    def __str__(self) -> str:
        ends = (f"{x:.3g}" if x < 100 else f"{x:,.0f}" for x in self.degrees.agg(["min", "max"]))
        degrees = f"{' to '.join(dict.fromkeys(ends))} degrees of freedom"
        alone = f"; Student's t alone, since {self.alone}" if self.alone else ""
        return f"Calibrated for small samples: {degrees}{alone}"
