"""What a result keeps of its calibration for few units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from jaxel.results.files._packing import register


@register("calibrated")
@dataclass(eq=False)
class Calibrated:
    """A result's `small_sample`.

    Attributes:
        degrees: Satterthwaite's degrees of freedom for each row of the summary.
        weight: That of Student's t beside the empirical likelihood, from 1 for few units to 0.
        freedom: The degrees of freedom of a plain average over the units.
        alone: If the t replaces the empirical likelihood, why; otherwise empty.
        crossed: With two clusterings, the number of clusters in the one that has fewer.
    """

    degrees: pd.Series
    weight: float
    freedom: float
    alone: str = ""
    crossed: int | None = None

    @staticmethod
    def beside(parts: Sequence["Calibrated"]) -> "Calibrated":
        """That of quantile levels which were sampled apart."""
        degrees, alone = pd.concat([x.degrees for x in parts]), max(x.alone for x in parts)
        return replace(parts[0], degrees=degrees, weight=max(x.weight for x in parts), alone=alone)

    @property
    def range(self) -> str:
        """The least and the most degrees of freedom, such as "3.5 to 9"."""
        ends = (f"{x:.1f}" if x < 100 else f"{x:,.0f}" for x in self.degrees.agg(["min", "max"]))
        return " to ".join(dict.fromkeys(end.removesuffix(".0") for end in ends))

    def __str__(self) -> str:
        crossed = f" and {self.crossed:,} clusters that cross the others" if self.crossed else ""
        alone = f"; Student's t alone, since {self.alone}" if self.alone else ""
        return f"Calibrated for small samples{crossed}: {self.range} degrees of freedom{alone}"
