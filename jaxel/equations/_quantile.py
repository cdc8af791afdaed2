"""Quantiles, and quantile regression with or without instruments."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxel.equations._check_loss import weighted_quantile_fit
from jaxel.equations._columns import Key, coefficients, column_key, design, design_key, variable
from jaxel.likelihood._equation import Equation
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.likelihood.matrices._matrix import Dense, Matrix, PartlySeen, factored, row_products
from jaxel.runtime._arrays import static


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Quantile(Equation):
    taus: Float[Array, " taus"]
    bandwidth: Float[Array, ""] | None = None
    x: Key = static()
    y: Key = static()
    z: Key = static()

    @property
    def is_smooth(self) -> bool:
        return self.bandwidth is not None

    @property
    def has_one_root(self) -> bool:
        return self.z is None

    @property
    def design_key(self) -> Hashable:
        if self.z is None and self.x is None and self.y is not None:
            return "ones"
        return design_key(self.x if self.z is None else self.z)

    @property
    def term_keys(self) -> tuple[Hashable, Hashable] | None:
        is_usual = self.x is None and self.y is None and self.z in (None, "z")
        return ("x", self.z or "x") if is_usual and len(self.taus) == 1 else None

    def _variables(self, data: PyTree) -> tuple[Array, Array]:
        has_parts = isinstance(data, Mapping | tuple | list)
        y = variable(data, self.y, "y" if has_parts else None)
        is_marginal = not has_parts or (self.x is None and self.y is not None)
        x = jnp.ones((len(y), 1), y.dtype) if is_marginal else design(data, self.x)
        return x, y.reshape(len(x))

    def _below(self, data: PyTree, theta: PyTree) -> tuple[Float[Array, "taus rows"], Array]:
        """Whether each row lies below each line, and the columns that multiply that."""
        x, y = self._variables(data)
        residuals = y - matmul(coefficients(theta, len(self.taus), x.shape[1]), x.T)
        if self.bandwidth is None:
            # A comparison alone would count a NaN as a row above the line.
            below = jnp.where(
                jnp.isnan(residuals), jnp.nan, (residuals < 0).astype(residuals.dtype)
            )
        else:
            below = jax.nn.sigmoid(-residuals / self.bandwidth.astype(residuals.dtype))
        return below, x if self.z is None else design(data, self.z)

    def matrix(self, data: PyTree, *theta: PyTree) -> Matrix:
        below, instruments = self._below(data, theta[-1])
        taus = self.taus.astype(below.dtype)
        return factored(below - taus[:, None], instruments, None if self.is_smooth else taus)

    def root(self, weights: Array, data: PyTree, theta1: PyTree, guess: PyTree) -> Array | None:
        if self.is_smooth or self.z is not None:
            return None
        x, y = self._variables(data)
        fit = jax.vmap(weighted_quantile_fit, in_axes=(None, None, None, 0))
        return fit(x, y, jnp.maximum(weights, 0), self.taus.astype(y.dtype))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CensoredQuantile(Quantile):
    """`z (w 1{an event below the line} - τ)`, in the rows that are followed as far as their line.

    The weights w are the sampling design's, which must have censoring. The data hold `is_event`,
    and `is_followed` with a column for each level.
    """

    first: int = static(0)  # the column of `is_followed` that belongs to the first of `taus`

    def matrix(self, data: PyTree, *theta: PyTree) -> Any:
        below, instruments = self._below(data, theta[-1])
        is_followed = data["is_followed"].T[self.first : self.first + len(self.taus)]
        parts = below * data["is_event"], -self.taus.astype(below.dtype)[:, None]
        return PartlySeen(*(Dense(row_products(x * is_followed, instruments.T)) for x in parts))

    def root(self, weights: Array, data: PyTree, theta1: PyTree, guess: PyTree) -> None:
        """None is known, since `weights` leave out the censored rows, which count here."""

    @classmethod
    def of(cls, plain: Any, first: int = 0) -> "CensoredQuantile":
        return cls(plain.taus, plain.bandwidth, plain.x, plain.y, plain.z, first)


def quantile(
    taus: ArrayLike | Sequence[float] = 0.5,
    x: Key = None,
    y: Key = None,
    *,
    z: Key = None,
    bandwidth: float | None = None,
) -> Equation:
    """`E[(1{y < x·theta_τ} - τ) x] = 0` for each τ, with theta shaped (taus, terms).

    Where the row is a single number, or `y` is named and `x` is not, theta holds plain quantiles.

    Args:
        taus: One level or several, strictly between 0 and 1.
        x: The key of the design, as in `linear`.
        y: The key of the response.
        z: The key of instruments, which replace the last `x` in the equation.
        bandwidth: Replace the indicator by a logistic step of this scale, in the units of `y`.
            The equations are then differentiable, and their target is a smoothed quantile.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> jaxel.equations.quantile([0.25, 0.75])(1.0, jnp.array([0.0, 2.0])).tolist()
        [-0.25, 0.25]
    """
    is_traced = isinstance(taus, jax.core.Tracer)
    if bandwidth is not None and not isinstance(bandwidth, jax.core.Tracer) and not bandwidth > 0:
        raise ValueError(f"The bandwidth is {bandwidth}: give a positive one, or None.")
    width = None if bandwidth is None else jnp.asarray(bandwidth, float)
    levels = (
        jnp.ravel(jnp.asarray(taus, float)) if is_traced else jax.device_put(checked_levels(taus))
    )
    return Quantile(levels, width, column_key(x), y, column_key(z))


def checked_levels(taus: ArrayLike | Sequence[float]) -> np.ndarray:
    try:
        levels = np.ravel(np.asarray(taus, float))
    except (TypeError, ValueError):
        raise ValueError(f"The taus are {taus!r}: give a number or a list of numbers.") from None
    if not len(levels) or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"The taus are {levels.tolist()}: give levels strictly between 0 and 1, such as "
            "0.9 for the 90th percentile."
        )
    if len(set(levels)) < len(levels):
        raise ValueError(f"The taus {levels.tolist()} repeat a level: give each one once.")
    return levels
