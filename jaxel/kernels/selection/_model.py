"""The posterior over models: one set of equations that all models share, and three priors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxel.equations._regression import INVERSE_LINKS, Regression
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
from jaxel.likelihood._equation import Equation, Split, as_floats, as_pytree
from jaxel.likelihood._likelihood import Likelihood, build_likelihood
from jaxel.likelihood._matrices import Dense, matmul

# A direction below eps**0.5 of the largest is collinear: its square is lost in a Gram matrix.
COLLINEAR_POWER = 0.5


class SelectionModel(NamedTuple):
    """The posterior. `_replace` swaps a prior for any `jax.tree_util.Partial`, traced or not."""

    likelihood: Likelihood  # of (beta, variance)
    centre: CentreRule
    guess: Beta
    space: ModelSpace
    model_prior: Callable[[Included, Included], Float[Array, ""]]
    beta_prior: Callable[[Beta, Bool[Array, " columns"]], Float[Array, ""]]
    variance_prior: Callable[[Float[Array, ""]], Float[Array, ""]]

    @property
    def has_variance(self) -> bool:
        return self.centre.guess is not None

    def logprior(self, position: ModelPosition) -> Float[Array, ""]:
        included, beta, variance = position
        logprior = self.model_prior(included, self.space.selectable)
        logprior += self.beta_prior(beta, self.space.selected_columns(included))
        if self.has_variance:
            logprior += jnp.where(variance > 0, self.variance_prior(variance), -jnp.inf)
        return jnp.asarray(logprior, beta.dtype)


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
        if guess is None or jnp.ndim(guess) != 1 or intercept or link != "identity":
            raise ValueError(
                "A moment function needs `guess`, a vector with an entry for each parameter, and "
                "takes neither `link` nor `intercept`: put those in the function, and use `keep`."
            )
        split, data, guess, variance = Split(X, None), y, as_floats(jnp.asarray(guess)), None
    else:
        if link not in INVERSE_LINKS:
            raise ValueError(f"Unknown link {link!r}: choose one of {', '.join(INVERSE_LINKS)}.")
        X, y, is_linear = jnp.asarray(X), jnp.asarray(y), link == "identity"
        _check_shapes(X.shape, y.shape, is_linear)
        data, zeros, one = _regression_data(X, y, intercept=intercept)
        g = Regression("x", "y", "z", "z", INVERSE_LINKS[link])
        split = Split(g, ResidualVariance() if is_linear else None)
        guess = zeros if guess is None else jnp.asarray(guess, zeros.dtype).reshape(zeros.shape)
        variance = one if is_linear else None
    return SelectionModel(
        build_likelihood(split, data, **sampling),
        CentreRule(variance),
        guess,
        build_space(len(guess) - intercept, intercept, terms, keep, needs),
        *map(as_pytree, (model_prior, beta_prior, variance_prior)),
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


@jax.jit(static_argnames="intercept")
def _regression_data(X: Array, y: Array, *, intercept: bool) -> tuple[dict, Array, Array]:
    """The data, with instruments `z` that span a constant and all columns, in or out."""
    dtype = jnp.result_type(X, y, float)
    x = jnp.pad(X.astype(dtype), ((0, 0), (1, 0)), constant_values=1)
    is_finite = jnp.isfinite(x).all(axis=1, keepdims=True)
    finite = jnp.where(is_finite, x, 0)  # such a row still has NaN for a residual
    sizes = jnp.linalg.norm(finite, axis=0)
    basis, singular, _ = jnp.linalg.svd(finite / jnp.where(sizes > 0, sizes, 1), False)
    # The likelihood depends on the span alone, and the solver is quickest when what is left over
    # is exactly zero.
    z = jnp.where(singular > singular[0] * jnp.finfo(dtype).eps ** COLLINEAR_POWER, basis, 0)
    data = {"x": x if intercept else x[:, 1:], "y": y.astype(dtype), "z": z}
    return data, jnp.zeros(data["x"].shape[1], dtype), jnp.ones((), dtype)


def _residuals(data: PyTree, beta: Beta) -> Float[Array, " rows"]:
    return data["y"] - matmul(beta, data["x"].T)
