"""The posterior over models: one set of equations that all models share, and three priors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxel.equations._regression import INVERSE_LINKS, RegressionEquation
from jaxel.kernels._centres import CentreRule
from jaxel.kernels.selection._model_space import (
    Beta,
    Included,
    ModelPosition,
    ModelSpace,
    beta_binomial,
    build_space,
    inverse_gamma,
    laplace_mixture,
)
from jaxel.likelihood._equation import Equation, Split, as_floats
from jaxel.likelihood._likelihood import Likelihood, build_likelihood
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.likelihood.matrices._matrix import Dense
from jaxel.runtime._arrays import array_module
from jaxel.runtime.compiling._functions import as_pytree

# A direction of the design is collinear if its size is below eps to this power of the largest,
# since a Gram matrix then loses it.
COLLINEAR_POWER = 0.5

Flat = Float[Array, "*draws size"]  # the coefficients, then any log variance


class SelectionModel(NamedTuple):
    """The posterior over models. `_replace` can swap a prior for any `jax.tree_util.Partial`."""

    likelihood: Likelihood  # of (beta, variance)
    centre: CentreRule
    guess: Beta
    space: ModelSpace
    model_prior: Callable[[Included, Included], Float[Array, ""]]
    beta_prior: Callable[[Beta, Bool[Array, " columns"]], Float[Array, ""]]
    variance_prior: Callable[[Float[Array, ""]], Float[Array, ""]]
    smoothed: Equation | None = None  # shapes the proposals, where the equations have no slope

    @property
    def has_variance(self) -> bool:
        return self.centre.guess is not None

    def logprior(self, position: ModelPosition) -> Float[Array, ""]:
        included, beta, variance = position
        # A prior that `_replace` put here has not had its full precision from `as_pytree`.
        with jax.default_matmul_precision("highest"):
            logprior = self.model_prior(included, self.space.selectable)
            logprior += self.beta_prior(beta, self.space.selected_columns(included))
            if self.has_variance:
                logprior += jnp.where(variance > 0, self.variance_prior(variance), -jnp.inf)
        return jnp.asarray(logprior, beta.dtype)

    def flat(self, position: ModelPosition) -> Flat:
        if not self.has_variance:
            return position.beta
        xp = array_module(position)
        return xp.concatenate([position.beta, xp.log(position.variance)[..., None]], axis=-1)

    def position(self, included: Any, flat: Any) -> ModelPosition:
        if not self.has_variance:
            return ModelPosition(included, flat)
        variance = array_module(flat).exp(flat[..., -1])
        return ModelPosition(included, flat[..., :-1], variance)

    def log_jacobian(self, flat: Flat) -> Float[Array, "*draws"] | float:
        """What turns the density of a position into that of its flat parameter."""
        return flat[..., -1] if self.has_variance else 0.0

    def entries(self, included: Included) -> Bool[Array, " size"]:
        """Which entries of a flat parameter the model has."""
        return jnp.pad(
            self.space.columns(included), (0, int(self.has_variance)), constant_values=True
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ResidualVariance(Equation):
    """`E[(y - x·beta)² - variance] = 0`."""

    is_smooth = True

    def matrix(self, data: PyTree, *theta: PyTree) -> Dense:
        beta, variance = theta
        return Dense((_residuals(data, beta) ** 2 - variance)[None])

    def root(self, weights: Array, data: PyTree, theta1: PyTree, guess: PyTree) -> Array:
        return jnp.sum(weights * _residuals(data, theta1) ** 2, where=weights != 0)


def build_model(
    X: Any,
    y: Any,
    *,
    link: str = "identity",
    intercept: bool = False,
    offset: Any = None,
    guess: Any = None,
    terms: Sequence[int] | None = None,
    keep: Sequence[int] = (),
    needs: Mapping[int, Sequence[int]] | None = None,
    model_prior: Callable = beta_binomial,
    beta_prior: Callable = laplace_mixture,
    variance_prior: Callable = inverse_gamma,
    **sampling: Any,
) -> SelectionModel:
    """The model that `init` and the built kernel take. The arguments are `reversible_jump`'s."""
    if callable(X):
        if guess is None or jnp.ndim(guess) != 1:
            raise ValueError(
                "A moment function needs `guess`, a vector with an entry for each parameter."
            )
        if intercept or link != "identity" or offset is not None:
            raise ValueError(
                "A moment function takes no `link`, `intercept` or `offset`: put those in the "
                "function, and use `keep`."
            )
        split, data, guess, variance = Split(X, None), y, as_floats(jnp.asarray(guess)), None
    else:
        if link not in INVERSE_LINKS:
            raise ValueError(f"Unknown link {link!r}: choose one of {', '.join(INVERSE_LINKS)}.")
        is_linear = link == "identity"
        _check_shapes(np.shape(X), np.shape(y), is_linear)
        if sampling.get("censored") is not None:
            sampling.setdefault("times", y)
        data = _regression_data(X, y, offset, intercept, is_linear)
        g = RegressionEquation("x", "y", "z", "z", INVERSE_LINKS[link])
        g = replace(g, offset="offset") if "offset" in data else g
        split = Split(g, ResidualVariance() if is_linear else None)
        zeros = np.zeros(data["x"].shape[1], data["x"].dtype)
        guess = zeros if guess is None else jnp.asarray(guess, zeros.dtype).reshape(zeros.shape)
        variance = np.ones((), zeros.dtype) if is_linear else None
    return SelectionModel(
        build_likelihood(split, data, **sampling),
        CentreRule(variance),
        guess,
        build_space(len(guess) - intercept, intercept, terms, keep, needs),
        as_pytree(model_prior),
        as_pytree(beta_prior),
        as_pytree(variance_prior),
    )


def _check_shapes(x_shape: tuple[int, ...], y_shape: tuple[int, ...], is_linear: bool) -> None:
    if len(x_shape) != 2 or not x_shape[1] or y_shape != x_shape[:1]:
        raise ValueError(
            f"X has shape {x_shape} and y {y_shape}: they must be (rows, columns) and (rows,)."
        )
    rows, columns = x_shape
    if columns > (most := rows - 2 - is_linear):
        raise ValueError(
            f"{columns} candidate columns are too many for {rows} rows, since every model carries "
            f"an equation for each: use at most {max(most, 0)}."
        )


def _regression_data(X: Any, y: Any, offset: Any, intercept: bool, is_linear: bool) -> dict:
    """The data, with instruments `z` that span a constant and all columns, in or out."""
    # NumPy where it can serve, so that nothing is compiled for each number of rows.
    xp = array_module(X, y, offset)
    X, y = xp.asarray(X), xp.asarray(y)
    dtype = jnp.result_type(X, y, float)
    x = xp.pad(X.astype(dtype), ((0, 0), (1, 0)), constant_values=1)
    # a row that is not finite still has a NaN residual
    finite = xp.where(xp.isfinite(x).all(axis=1, keepdims=True), x, 0)
    sizes = xp.linalg.norm(finite, axis=0)
    basis, singular, _ = xp.linalg.svd(finite / xp.where(sizes > 0, sizes, 1), False)
    # The likelihood depends only on the columns' span. Collinear directions are set to exactly
    # zero, which the solver's quick steps can handle.
    z = xp.where(singular > singular[0] * jnp.finfo(dtype).eps ** COLLINEAR_POWER, basis, 0)
    data = {"x": x if intercept else x[:, 1:], "y": y.astype(dtype), "z": z}
    if offset is None:
        return data
    if np.shape(offset) != y.shape:
        raise ValueError(f"`offset` has shape {np.shape(offset)}: give one value for each row.")
    offset = xp.asarray(offset, dtype)
    return data | ({"y": data["y"] - offset} if is_linear else {"offset": offset})


def _residuals(data: PyTree, beta: Beta) -> Float[Array, " rows"]:
    return data["y"] - matmul(beta, data["x"].T)
