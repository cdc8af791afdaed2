"""The posterior from which a quantile regression's units are left out, from its result."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline.influence._kept import KeptUnits
from jaxel.analysis.pipeline.influence._posteriors import Drawn
from jaxel.analysis.pipeline.influence._rows import KeptRows
from jaxel.analysis.quantiles._linearised import linearised_quantiles
from jaxel.analysis.quantiles._moves import NormalLimit
from jaxel.equations._quantile import CensoredQuantile, quantile
from jaxel.inference.small_sample._small_sample import Linearised
from jaxel.likelihood._likelihood import Likelihood

if TYPE_CHECKING:
    from jaxel.analysis.quantiles._result import QuantileRegression


def drawn_levels(
    result: "QuantileRegression",
    kept: KeptUnits,
    rows: KeptRows,
    places: Int[np.ndarray, " levels"],
) -> Drawn:
    """The levels at these places, which were sampled together."""
    taus, draws = result.taus[places], result.draws[:, :, places]
    y = result.y if result.offset is None else result.y - result.offset
    data = {"x": rows.x, "y": y[rows.sources], "z": rows.z}
    moments = quantile(taus, z="z", bandwidth=result.bandwidth)
    if result.is_followed is not None:
        is_followed = result.is_followed[places][:, rows.sources].T
        data |= {"is_followed": is_followed, "is_event": kept.working["is_event"]}
        moments = CensoredQuantile.of(moments)
    matrix = np.kron(np.eye(len(taus)), rows.basis)
    coordinates = AffineCoordinates.of(np.zeros(draws.shape[2:]), matrix)
    draws = draws.reshape(-1, *draws.shape[2:])
    estimate = draws.mean(axis=0) if result.is_collinear else result.estimate[places]
    top = coordinates.flatten(estimate)

    def jacobian(place: int, fit: np.ndarray) -> np.ndarray:
        assert result.collection is not None
        is_shown = ~result.collection.is_stand_in
        weights = rows.sampling.row_weights(None)[is_shown]
        slopes = weights * result._row_equations(fit, weights, place).slopes
        return (rows.z[is_shown].T * slopes) @ rows.x[is_shown]

    def linearise(likelihood: Likelihood) -> Linearised:
        unused: Any = None
        normal = NormalLimit(taus, np.eye(len(top)), top, unused, unused)
        jacobians = np.stack([*map(jacobian, places, estimate)])
        statistic = result.statistic if result.df else 0.0
        linear = linearised_quantiles(likelihood, coordinates, normal, jacobians, statistic, None)
        if not result.shared:
            return linear
        # Each free coefficient moves its own level, and a shared one moves them all.
        numbers = np.arange(len(top)).reshape(estimate.shape)
        numbers = np.where(np.isin(result.terms, result.shared), numbers[0], numbers).ravel()
        span = np.linalg.solve(matrix, numbers[:, None] == np.unique(numbers))
        return linear._replace(span=span)

    return Drawn(
        Likelihood(moments, data, rows.sampling),
        linearise,
        coordinates.flatten(draws),
        draws.reshape(len(draws), -1),
        result.small_sample,
        top if result.df else None,
    )
