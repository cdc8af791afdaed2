"""Means, variances, and population means that are known."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxel.equations._columns import Key, coefficients, column_key, design, variable
from jaxel.likelihood._equation import Equation
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.likelihood.matrices._matrix import Dense
from jaxel.runtime._arrays import static


def _as_matrix(moments: Float[Array, "rows ..."]) -> Dense:
    return Dense(moments.reshape(len(moments), -1).T)


def _average(weights: Float[Array, " rows"], values: Float[Array, "rows ..."]) -> Array:
    return _as_matrix(values).masked(weights != 0).total(weights)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Mean(Equation):
    of: Key = static()
    is_smooth = has_one_root = True

    def matrix(self, data: PyTree, *theta: PyTree) -> Dense:
        return _as_matrix(variable(data, self.of) - jnp.asarray(theta[-1]))

    def root(self, weights: Array, data: PyTree, theta1: PyTree, guess: PyTree) -> Array | None:
        average = _average(weights, variable(data, self.of))
        return average if average.size == jnp.asarray(guess).size else None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Variance(Equation):
    of: Key = static()
    x: Key = static()
    is_smooth = True

    def _squares(self, data: PyTree, theta1: PyTree) -> Array:
        if self.x is None:
            return (variable(data, self.of) - jnp.asarray(theta1)) ** 2
        x = design(data, self.x)
        fitted = matmul(x, coefficients(theta1, 1, x.shape[1])[0])
        return (variable(data, self.of, "y").reshape(len(x)) - fitted) ** 2

    def matrix(self, data: PyTree, *theta: PyTree) -> Dense:
        if len(theta) != 2:
            raise ValueError(
                "`variance()` needs the mean too: use it as the second part of a split, as in "
                "jaxel.Split(mean(), variance()), with theta = (mean, variance)."
            )
        return _as_matrix(self._squares(data, theta[0]) - jnp.asarray(theta[1]))

    def root(self, weights: Array, data: PyTree, theta1: PyTree, guess: PyTree) -> Array | None:
        average = _average(weights, self._squares(data, theta1))
        return average if average.size == jnp.asarray(guess).size else None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class KnownMeans(Equation):
    means: Array
    of: Key = static()
    is_smooth = True

    def matrix(self, data: PyTree, *theta: PyTree) -> Dense:
        values = variable(data, self.of)
        return _as_matrix(values - self.means.astype(values.dtype))


def mean(of: Key = None) -> Equation:
    """`E[x - theta] = 0`, for a scalar or a vector `x`.

    Args:
        of: The key of `x` in the data, or a list of keys. By default the row is `x`.

    Examples:
        >>> import jaxel
        >>> jaxel.equations.mean()(5.0, 3.0).tolist()
        [2.0]
    """
    return Mean(column_key(of))


def variance(of: Key = None, *, x: Key = None) -> Equation:
    """`E[(value - theta1)² - theta2] = 0`: the second part of a `Split`.

    Args:
        of: The key of the value in the data. By default the row is the value.
        x: The key of a design. With it, `theta1` holds coefficients, the value is the response,
            and `theta2` is the variance of the residuals.

    Examples:
        >>> import jaxel
        >>> from jaxel.equations import mean, variance
        >>> jaxel.Split(mean(), variance())(3.0, (1.0, 1.0)).tolist()
        [2.0, 3.0]
    """
    return Variance(column_key(of), column_key(x))


def known_means(means: ArrayLike, of: Key = None) -> Equation:
    """`E[x - means] = 0`: side information, which involves no parameter.

    Join it to a model with `stack`, or make it the `g` of a `Split` whose `theta1` is `()`.

    Args:
        means: The population means.
        of: The key of `x` in the data, or a list of keys. By default the row is `x`.

    Examples:
        >>> import jaxel
        >>> jaxel.equations.known_means(40.0, of="age")({"age": 43.0}, None).tolist()
        [3.0]
    """
    return KnownMeans(jnp.asarray(means), column_key(of))
