"""The public log likelihood of a moment function: of all the rows, or of each group of them."""

from dataclasses import dataclass
from typing import Any, Unpack

import jax
from jaxtyping import Array, Float, PyTree

from jaxel.likelihood._equation import Moments
from jaxel.likelihood._grouped import GroupedLikelihood, grouped_likelihood
from jaxel.likelihood._likelihood import Likelihood, build_likelihood
from jaxel.likelihood.designs._keywords import TemperedKeywords
from jaxel.likelihood.dual._derivatives import Solution
from jaxel.runtime._arguments import lists_keywords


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


@lists_keywords
def log_likelihood(
    moments: Moments, data: PyTree, *, groups: Any = None, **sampling: Unpack[TemperedKeywords]
) -> LogLikelihood:
    """The function `theta -> log R`, whose `.solve(theta)` gives the whole `Solution`.

    Outside the support its value is `-inf` and its gradient zero.

    Args:
        moments: `moments(row, theta)`, which returns a scalar or a vector for one row.
        data: A pytree of arrays with the rows on the first axis.
        groups: For each row, its group's code from 0. The value is then the sum of the groups' own
            log ratios. Every leaf of theta has a first axis of groups, and a row sees its own.
        **sampling: The family and the sampling design. See "Shared options" in the manual.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> loglik = jaxel.log_likelihood(lambda row, mu: row - mu, x)
        >>> print(f"{loglik(3.0):.4f}", loglik(11.0))
        -0.3398 -inf
    """
    if groups is not None:
        return LogLikelihood(grouped_likelihood(moments, data, groups, **sampling))
    return LogLikelihood(build_likelihood(moments, data, **sampling))
