"""A quantile regression's classical estimate, as a sum of its units' influence."""

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float
from scipy.linalg import block_diag

from jaxel.analysis.pipeline._coordinates import AffineCoordinates, scalars_of
from jaxel.analysis.pipeline._linearised import information_rows, strength_of
from jaxel.analysis.quantiles._moves import NormalLimit
from jaxel.analysis.quantiles._restrictions import Sharing
from jaxel.inference.host_search._maximum import Maximum
from jaxel.inference.small_sample._small_sample import Linearised, scored, unit_moments
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._censoring import Censoring


def linearised_quantiles(
    likelihood: Likelihood,
    coordinates: AffineCoordinates,
    normal: NormalLimit,
    jacobians: Float[np.ndarray, "levels instruments terms"],
    statistic: float | None,
    _: Maximum | None,
) -> Linearised:
    """`coordinates` are those of every level's own coefficients, with none shared.

    Leverage is that of least squares, since few units show too little of each one's density.
    """
    likelihood = scored(likelihood)
    sampling, x = likelihood.sampling, likelihood.data["x"]
    weights, z = sampling.row_weights(None), likelihood.data.get("z", x)
    fitted = z @ np.linalg.solve((z.T * weights) @ z, (z.T * weights) @ x)
    if (is_followed := likelihood.data.get("is_followed")) is None:
        leverage = information_rows(sampling, fitted)
    else:
        # Every followed row bears on the line, whether or not it is censored, and no other does.
        fewest = is_followed[:, [is_followed.sum(axis=0).argmin()]]
        leverage = information_rows(sampling.without(Censoring), fitted * fewest)
    inverse = block_diag(*np.linalg.pinv(jacobians))
    is_shared = len(normal.point) < len(normal.sharing)
    shared = {"chart": Partial(Sharing.unflatten, Sharing(normal.sharing)), "span": normal.sharing}
    return Linearised(
        centre=normal.sharing @ normal.point,
        influence=-unit_moments(likelihood)(normal.point) @ inverse.T,
        scalars=Partial(scalars_of, coordinates),
        height=-(statistic or 0.0) / 2,
        strength=strength_of(likelihood, x, z, fitted),
        **leverage,
        **(shared if is_shared else {}),
    )
