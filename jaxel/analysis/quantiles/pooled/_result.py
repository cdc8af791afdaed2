"""The posterior of a pooled quantile regression, and the draws of its groups' effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from jaxtyping import Float

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.quantiles._result import QuantileRegression
from jaxel.analysis.quantiles.pooled._group_ratios import GroupRatios
from jaxel.results._coefficients import Coefficients
from jaxel.results._groups import Conditional, Groups
from jaxel.results._pooled import PooledResult
from jaxel.results.files._packing import register


@register("group_quantiles")
@dataclass(kw_only=True, eq=False)
class GroupQuantiles:
    """What it takes to draw the groups' effects. The ratios and centres are in working units."""

    ratios: list[GroupRatios]  # by level
    centres: Float[np.ndarray, "levels groups terms"]
    coefficients: AffineCoordinates
    scale: float  # the response's working unit

    def roots(self, points: np.ndarray) -> list[np.ndarray]:
        return [points[..., -1, None, None]]

    def given(self, points: np.ndarray, leaves: np.ndarray) -> Conditional:
        """Each effect is drawn, and so has no spread left."""
        effects = np.empty((*points.shape[:2], len(leaves), 1))
        for level, (ratios, centres) in enumerate(zip(self.ratios, self.centres, strict=True)):
            beta = self.coefficients.flatten(points[:, level, :-1]).T
            sds = points[:, level, -1] / self.scale
            for place, group in enumerate(leaves):
                effects[:, level, place, 0] = ratios.draws(group, centres[group] @ beta, sds)
        return Conditional(self.scale * effects, np.zeros((*effects.shape, 1)))


def joined_levels(parts: Sequence[Groups]) -> Groups:
    """The groups of one result, from those of levels that were sampled apart."""
    models: list[Any] = [part.model for part in parts]
    ratios, centres = [x.ratios[0] for x in models], np.concatenate([x.centres for x in models])
    unpooled = np.concatenate([part.factors[0].unpooled for part in parts])
    return replace(
        parts[0],
        factors=[replace(parts[0].factors[0], unpooled=unpooled)],
        model=replace(models[0], ratios=ratios, centres=centres),
    )


@register("pooled_quantreg")
@dataclass(kw_only=True, eq=False)
class PooledQuantiles(PooledResult, QuantileRegression):
    """What `quantreg` returns for a formula with a term such as `(1 | school)`.

    Each level has effects and an sd of its own, and is sampled on its own.
    """

    def influence(self) -> NoReturn:
        """It is not offered, and the error says what to fit instead."""
        name = self.groups.factors[0].name
        raise ValueError(
            f"With (1 | {name}) the groups' own quantiles enter through a correction that is "
            "simulated from all of them, so none can be left out alone. For each group's "
            "influence on the coefficients, leave that term out and pass the groups as clusters=."
        )

    def _coefficients(self) -> Coefficients:
        coefficients, name = super()._coefficients(), self.groups.factors[0].name
        apart = (
            f"with (1 | {name}) each level is sampled on its own. To compare levels, leave that "
            f"term out and pass clusters={name!r}."
        )
        return coefficients._replace(apart=coefficients.apart and apart)

    def _title(self) -> str:
        return f"Partially pooled quantile regression of {self.response}{self._describe_rows()}"

    def _arviz_variables(self) -> tuple[dict[str, Any], dict[str, list[str]], dict[str, Any]]:
        return self._with_group_variables(*super()._arviz_variables())
