"""The likelihood that Student's t gives an estimate, which a calibrated one never falls below."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxel.likelihood.matrices._linalg import matmul
from jaxel.runtime._arrays import static


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class StudentLimit:
    """A mixture of normal likelihoods about one centre, each stretched along the same directions.

    A chi-squared stretch makes a normal into Student's t. Each direction is stretched by its own
    degrees of freedom, at the same quantile as the others. `SmallSample` builds it.
    """

    chart: Callable[[Array], Array]  # a pytree: the flat parameter in the coordinates of `centre`
    centre: Float[Array, " coordinates"]
    axes: Float[Array, "directions coordinates"]
    whitener: Float[Array, "directions directions"]
    stretches: Float[Array, "components directions"]
    log_heights: Float[Array, " components"]
    is_alone: bool = static(False)  # whether it replaces the log ratio, and is not only its floor

    def __call__(self, flat: Float[Array, " size"]) -> Float[Array, ""]:
        offsets = matmul(self.axes, self.chart(flat) - self.centre) / self.stretches
        terms = self.log_heights - jnp.sum(matmul(offsets, self.whitener.T) ** 2, axis=1) / 2
        top = jax.lax.stop_gradient(terms.max())
        return top + jnp.log(jnp.exp(terms - top).sum())

    def padded(self, spare: int) -> "StudentLimit":
        """The same limit, which ignores `spare` further entries. The chart must change nothing."""
        if not spare:
            return self
        arrays = {
            name: np.pad(getattr(self, name), (0, spare)) for name in ("centre", "axes", "whitener")
        }
        arrays["stretches"] = np.pad(self.stretches, ((0, 0), (0, spare)), constant_values=1)
        return replace(self, **jax.device_put(arrays))
