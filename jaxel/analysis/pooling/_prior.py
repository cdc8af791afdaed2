"""The prior of a pooled model: the coefficients' as in any formula, and that of the sds."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxel.analysis.pipeline._prior import (
    FLAT,
    Prior,
    PriorKind,
    is_distribution,
    read_prior,
)
from jaxel.analysis.pipeline._term_prior import WeakPrior, term_prior
from jaxel.analysis.pooling._coordinates import PooledCoordinates, spreads_of
from jaxel.formulas.design._design import RegressionDesign
from jaxel.formulas.syntax._names import spelt_as
from jaxel.runtime._warnings import listing

# An sd's default prior is half a Student t with these degrees of freedom, and so is proper.
SD_DF = 3
# The scale of an sd's default prior, as a multiple of the residuals' spread. The prior is then
# nearly flat over all that the data allow.
SD_SCALE = 2.5
# The header's words for an sd's default prior.
DEFAULT_WORDS = f"half Student t, {SD_SCALE:g} times as wide as the residuals"
# The header's words under a link, where an sd has the unit of the linear predictor.
LINK_WORDS = f"half Student t with a scale of {SD_SCALE:g}"


class PooledPrior(NamedTuple):
    """The user's prior, in its two parts."""

    coefficients: Any
    sds: dict[str, Any]

    @classmethod
    def of(cls, prior: Any, sd_names: list[str]) -> "PooledPrior":
        """Part a dict's entries for the sds from those for the coefficients."""
        if not isinstance(prior, Mapping):
            return cls(prior, {})
        coefficients, sds = {}, {}
        for key, choice in prior.items():
            if (name := spelt_as(key, sd_names)) not in sd_names and "|" not in str(key):
                coefficients[key] = choice
            elif name not in sd_names or not is_distribution(choice):
                raise ValueError(
                    f"The prior for {key!r} cannot be used. Give a NumPyro distribution for any of "
                    f"{listing(sd_names, 12)}. The prior of the "
                    "correlations is always uniform."
                )
            else:
                sds[name] = choice
        return cls(coefficients, sds)

    def read(
        self,
        design: RegressionDesign,
        names: list[str],
        coordinates: PooledCoordinates,
        start: np.ndarray,
        weak: Callable[[], WeakPrior],
        notes: list[str],
        default_words: str = DEFAULT_WORDS,
    ) -> tuple[Prior, np.ndarray]:
        """The prior of the working coordinates, and `start` moved into its support."""
        first, start = coordinates.spread_count, start.copy()
        of_beta, start[first:] = term_prior(
            self.coefficients, design, coordinates.coefficients, start[first:], weak, FLAT, notes
        )
        words, stated = [of_beta.words], None
        places = np.array([names.index(name) for name in sorted(self.sds)], int)
        if self.sds:
            sds = coordinates.spreads(start)[places]
            guess = dict(zip(sorted(self.sds), sds, strict=True))
            stated, _, inside = read_prior(self.sds, None, guess, notes)
            if (inside <= 0).any():
                name = names[places[inside.argmin()]]
                raise ValueError(f"The prior for {name} must allow positive values: change it.")
            is_logged = coordinates.has_residual & (places == first - 1)
            is_squared = coordinates.has_dispersion & (places == first - 1)
            ratios = (inside / sds) ** np.where(is_squared, 0.5, 1)
            start[places] = np.where(
                is_logged, start[places] + np.log(ratios), start[places] * ratios
            )
            words.append(stated.words)
        if len(self.sds) < coordinates.has_residual + sum(map(sum, coordinates.blocks)):
            words.append(f"{'other ' * bool(self.sds)}sds {default_words}")
        is_default = ~np.isin(np.arange(first), places)
        parts = of_beta.logdensity, stated and stated.logdensity, places, is_default
        kind = PriorKind.PARTLY_FLAT if of_beta.kind.is_improper else PriorKind.UNKNOWN
        return Prior(Partial(_logdensity, coordinates, *parts), kind, "; ".join(words)), start


def _logdensity(
    coordinates: PooledCoordinates,
    of_beta: Callable,
    of_sds: Callable | None,
    places: Array,
    is_default: Array,
    flat: Array,
) -> Array:
    """The log prior, up to a constant.

    A stated prior needs no Jacobian where its sd is linear in the working one.
    """

    def half_t(place: int, sd: Array) -> Array:
        return is_default[place] * -(SD_DF + 1) / 2 * jnp.log1p((sd / SD_SCALE) ** 2 / SD_DF)

    total, is_allowed = of_beta(flat[coordinates.spread_count :]), jnp.asarray(True)
    for place, spread in enumerate(spreads_of(coordinates.blocks)):
        if spread.is_sd:
            total += half_t(place, flat[place])
            is_allowed &= flat[place] > 0
        else:
            # These powers make the correlation matrix uniform (Lewandowski, Kurowicka and Joe).
            total += (spread.block.stop - 1 - spread.column) * jnp.log(
                jnp.abs(jnp.cos(flat[place]))
            )
            is_allowed &= jnp.abs(flat[place]) < jnp.pi / 2
    if coordinates.has_residual:
        log_sd = flat[coordinates.spread_count - 1]
        total += half_t(coordinates.spread_count - 1, jnp.exp(log_sd)) + log_sd
    if coordinates.has_dispersion:
        last = coordinates.spread_count - 1
        total += jnp.log(jnp.where(is_default[last], 1, jnp.abs(flat[last])))
    if of_sds is not None:
        total += of_sds(jnp.stack(coordinates.each_spread(flat))[places])
    return jnp.where(is_allowed, total, -jnp.inf)
