"""The public log likelihood of a moment function: of all the rows, or of each group of them."""

from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import Array, Float, PyTree

from jaxel.likelihood._equation import Moments
from jaxel.likelihood._grouped import GroupedLikelihood, grouped_likelihood
from jaxel.likelihood._likelihood import Likelihood, build_likelihood
from jaxel.likelihood.designs._blocks import Blocks
from jaxel.likelihood.dual._derivatives import Solution


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """What `log_likelihood` returns: all of a `Likelihood` that is promised to users."""

    _likelihood: Likelihood | GroupedLikelihood

    def __call__(self, theta: PyTree) -> Float[Array, ""]:
        return self._likelihood(theta)

    def solve(self, theta: PyTree) -> Solution:
        """The whole solution at `theta`."""
        return self._likelihood.solve(theta)


def log_likelihood(
    moments: Moments,
    data: PyTree,
    *,
    family: str = "el",
    counts: Any = None,
    survey_weights: Any = None,
    clusters: Any = None,
    strata: Any = None,
    population: Any = None,
    blocks: Blocks | None = None,
    groups: Any = None,
) -> LogLikelihood:
    """The function `theta -> log R`, whose `.solve(theta)` gives the whole `Solution`.

    Outside the support its value is `-inf` and its gradient zero.

    Args:
        moments: `moments(row, theta)`, which returns a scalar or a vector for one row.
        data: A pytree of arrays with the rows on the first axis.
        family: `"el"`, `"etel"` (exponentially tilted) or `"adjusted"`.
        counts: How often each row occurred. Beside a dict or a frame, this and the next four may
            name a column. Beside pandas data, a Series is matched by its index.
        survey_weights: Inverse inclusion probabilities, on any scale.
        clusters: A label for each row. Rows with one label are summed.
        strata: A label for each row, where each stratum was sampled apart. Clusters are nested in
            strata, and each stratum needs two clusters, or else two rows.
        population: For each row, the number of clusters, or else rows, in its stratum of the
            population; or a dict by stratum, or one number for each. It does not weight the rows.
        blocks: For a time series, the length of the moving blocks over which rows are averaged,
            or a pair (length, step between starts).
        groups: For each row, its group's code from 0. The value is then the sum of the groups' own
            log ratios. Every leaf of theta has a first axis of groups, and a row sees its own.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> loglik = jaxel.log_likelihood(lambda row, mu: row - mu, x)
        >>> print(f"{loglik(3.0):.4f}", loglik(11.0))
        -0.3398 -inf
    """
    options = {"counts": counts, "survey_weights": survey_weights, "clusters": clusters}
    options |= {"strata": strata, "population": population}
    if groups is not None:
        options |= {"family": family, "blocks": blocks}
        return LogLikelihood(grouped_likelihood(moments, data, groups, **options))
    return LogLikelihood(build_likelihood(moments, data, family=family, blocks=blocks, **options))
