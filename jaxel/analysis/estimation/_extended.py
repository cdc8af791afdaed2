"""Extended empirical likelihood (Tsao and Wu, 2013).

The contour on which `-2 log R = W` is stretched about the estimate by `1 + W / 2n`, which carries
the support to the whole space. With more equations than parameters W is not zero at the estimate.
"""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array
from scipy.optimize import brentq

from jaxel.inference.search.host._maximum import Maximum
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.dual._families import FAMILIES
from jaxel.runtime.compiling._program import compiled


class Extension:
    """The stretch about `maximum`. A `rise` is that of `-2 log R` from its least value."""

    def __init__(self, maximum: Maximum) -> None:
        self.least = -2 * maximum.height
        self.units = float(_units(maximum.likelihood, maximum.top))

    def stretch(self, rise: Any) -> Any:
        return 1 + (self.least + rise) / (2 * self.units)

    def rise(self, plain_rise: Callable[[float], float]) -> float:
        """The extended rise at a hypothesis.

        `plain_rise(share)` is EL's, that share of the way to it.
        """

        def excess(rise: float) -> float:
            # The plain rise is infinite outside the support, so the root-finder gets it capped.
            return min(max(plain_rise(1 / self.stretch(rise)), 0) - rise, 1 + rise)

        low, high = 0.0, self.units
        while excess(high) > 0:
            low, high = high, 16 * high
        return brentq(excess, low, high, xtol=1e-10, rtol=1e-10)


def plain_family(family: str) -> str:
    """The family whose likelihood is solved."""
    if family != "extended" and family not in FAMILIES:
        raise ValueError(f"Unknown family {family!r}: choose {', '.join(FAMILIES)} or extended.")
    return "el" if family == "extended" else family


@compiled
def _units(likelihood: Likelihood, point: Array) -> Array:
    """How many independent rows, clusters or blocks there are."""
    return likelihood.of_units(point).all_counts().sum() * likelihood.sampling.worth
