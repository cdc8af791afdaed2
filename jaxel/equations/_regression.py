"""Regression and instruments: a residual times a design that all chains share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, PyTree

from jaxel.equations._columns import Key, coefficients, column_key, design, design_key, variable
from jaxel.likelihood._equation import Equation
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.likelihood.matrices._matrix import Matrix, factored
from jaxel.runtime._arrays import static

# Up to this many sds the normal hazard is a direct ratio, which even float32 can hold.
FAR_TAIL = 8
# Beyond `FAR_TAIL`, this many terms of Laplace's continued fraction give the hazard to 15 digits.
FRACTION_TERMS = 14


# JAX's own `sigmoid` and `exp` are jitted, and so an equation that held them could not be pickled.
def _sigmoid(predictor: Array) -> Array:
    return jax.nn.sigmoid(predictor)


def _exp(predictor: Array) -> Array:
    return jnp.exp(predictor)


# From the linear predictor to the mean, by the link's name.
INVERSE_LINKS = {"identity": None, "logit": _sigmoid, "log": _exp, "probit": ndtr}


def residuals(y: Array, predictor: Array, inverse_link: Callable[[Array], Array] | None) -> Array:
    """What multiplies the design in the score equation of the GLM with this link."""
    if inverse_link is not ndtr:
        return y - (predictor if inverse_link is None else inverse_link(predictor))
    # The probit's residual is φ (y - Φ) / (Φ (1 - Φ)). Each side of zero gets a form with no 0 / 0.
    is_positive = predictor >= 0
    sign, likely = jnp.where(is_positive, 1, -1), jnp.where(is_positive, y, 1 - y)
    distance = sign * predictor
    density, hazard = norm.pdf(distance), _normal_hazard(distance)
    return sign * (likely * density / (1 - density / hazard) - (1 - likely) * hazard)


def _normal_hazard(x: Array) -> Array:
    """`φ / (1 - Φ)`. JAX's `erfcx` would do, but in 0.10 it is zero just before it overflows."""
    is_far = x > FAR_TAIL
    near, far = jnp.where(is_far, FAR_TAIL, x), jnp.where(is_far, x, FAR_TAIL)
    fraction = far
    for term in range(FRACTION_TERMS, 0, -1):
        fraction = far + term / fraction
    return jnp.where(is_far, fraction, norm.pdf(near) / ndtr(-near))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class RegressionEquation(Equation):
    x: Key = static()
    y: Key = static()
    z: Key = static()
    z_role: str = static("x")  # which part of the data multiplies the residual
    inverse_link: Callable[[Array], Array] | None = static()
    offset: Key = static()  # added to the linear predictor
    trials: Key = static()  # multiplies the residual of a share
    is_smooth = True

    @property
    def has_one_root(self) -> bool:
        return self.z_role == "x"

    @property
    def design_key(self) -> Hashable:
        return design_key(self.z, self.z_role)

    @property
    def term_keys(self) -> tuple[Hashable, Hashable] | None:
        return (self.x, self.z) if (self.x, self.z) == ("x", "z") else None

    def matrix(self, data: PyTree, *theta: PyTree) -> Matrix:
        x = design(data, self.x)
        predictor = matmul(coefficients(theta[-1], 1, x.shape[1]), x.T)
        if self.offset is not None:
            predictor += variable(data, self.offset).reshape(len(x))
        y = variable(data, self.y, "y").reshape(len(x))
        errors = residuals(y, predictor, self.inverse_link)
        if self.trials is not None:
            errors *= variable(data, self.trials).reshape(len(x))
        return factored(errors, design(data, self.z, self.z_role))

    def root(self, weights: Array, data: PyTree, theta1: PyTree, guess: PyTree) -> Array | None:
        x, z = design(data, self.x), design(data, self.z, self.z_role)
        if self.inverse_link is not None or x.shape != z.shape:
            return None
        y = variable(data, self.y, "y").reshape(len(x), 1)
        if self.offset is not None:
            y -= variable(data, self.offset).reshape(y.shape)
        x, y, z = (jnp.where(weights[:, None] != 0, part, 0) for part in (x, y, z))
        # An orthonormal z spans the same equations, and the condition of x is not squared.
        weighted = jnp.linalg.qr(z)[0].T * weights
        return jnp.linalg.solve(matmul(weighted, x), matmul(weighted, y))


def linear(x: Key = None, y: Key = None) -> Equation:
    """`E[(y - x·theta) x] = 0`: least squares, with nothing assumed of the errors.

    Args:
        x: The key of the design in the data, or a list of keys. By default the data are a tuple
            `(x, y)` or a dict with those keys. For an intercept, include a column of ones.
        y: The key of the response.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> jaxel.equations.linear()((jnp.array([1.0, 2.0]), 5.0), jnp.ones(2)).tolist()
        [2.0, 4.0]
    """
    return RegressionEquation(column_key(x), y, column_key(x))


def logistic(x: Key = None, y: Key = None) -> Equation:
    """`E[(y - sigmoid(x·theta)) x] = 0`. The arguments are those of `linear`.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> jaxel.equations.logistic()((jnp.array([1.0, 2.0]), 1.0), jnp.zeros(2)).tolist()
        [0.5, 1.0]
    """
    return RegressionEquation(column_key(x), y, column_key(x), inverse_link=_sigmoid)


def poisson(x: Key = None, y: Key = None) -> Equation:
    """`E[(y - exp(x·theta)) x] = 0`, whatever the dispersion. The arguments are those of `linear`.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> jaxel.equations.poisson()((jnp.array([1.0, 2.0]), 3.0), jnp.zeros(2)).tolist()
        [2.0, 4.0]
    """
    return RegressionEquation(column_key(x), y, column_key(x), inverse_link=_exp)


def instrumental(x: Key = None, y: Key = None, z: Key = None) -> Equation:
    """`E[(y - x·theta) z] = 0`, where `z` holds the instruments and the exogenous columns of `x`.

    By default the data are a tuple `(x, y, z)` or a dict with those keys.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> jaxel.equations.instrumental()((2.0, 5.0, jnp.array([1.0, 3.0])), 1.0).tolist()
        [3.0, 9.0]
    """
    return RegressionEquation(column_key(x), y, column_key(z), "z")
