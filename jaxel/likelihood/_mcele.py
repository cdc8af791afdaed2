"""The maximum conditional empirical likelihood estimate of theta2, given theta1."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxel.likelihood._equation import Equation, Moments, Split, as_equation, as_floats, may_jump
from jaxel.likelihood._gauss_newton import NEWTON_STEPS, along_axes, gmm_estimate, secants
from jaxel.likelihood._gmm import ridged_whitener
from jaxel.likelihood._likelihood import Likelihood, build_likelihood
from jaxel.likelihood._sign_change import sign_change
from jaxel.likelihood.designs._keywords import TemperedKeywords
from jaxel.likelihood.dual._lanes import where_needed
from jaxel.likelihood.dual._newton import Status, first_that_holds
from jaxel.likelihood.matrices._linalg import library_call, matmul
from jaxel.runtime._arguments import lists_keywords
from jaxel.runtime._transformations import on_any_mesh
from jaxel.runtime.compiling._modules import arrays_of, with_modules

# The search has succeeded if the weighted moments are below eps to this power of their own size, or
# if a maximum has less than that left to gain.
SOLVED_POWER = 0.5


class Mcele(NamedTuple):
    """The MCELE. Read it by attribute: the order of its fields may change.

    Attributes:
        theta2: The estimate; the guess unless `status` is `CONVERGED`.
        weights: The EL weights under `g` alone. Where `h` has spare equations, those at `theta2`.
        log_ratio: The log ratio of all equations at `(theta1, theta2)`. For smooth `h` with a
            root, that is the log ratio under `g` alone. It is `-inf` unless converged, and for
            equations that jump it may be so even then.
        status: `INFEASIBLE` if `theta1` is outside the support, and `NOT_CONVERGED` if no root
            or maximum was reached from the guess.
    """

    theta2: PyTree
    weights: Float[Array, " rows"]
    log_ratio: Float[Array, ""]
    status: Int[Array, ""]


@lists_keywords
def mcele(
    g: Moments | None,
    h: Moments,
    data: PyTree,
    theta1: PyTree,
    guess: PyTree,
    **sampling: Unpack[TemperedKeywords],
) -> Mcele:
    """Solve `Σ ν_i h(row_i, theta1, theta2) = 0`, with ν the EL weights under `g` alone.

    For EL that root maximises the likelihood over theta2. It is differentiable in `theta1` and
    the data. A ready equation's closed form replaces the root-find, and where `h` has more
    equations than theta2 has entries, the likelihood is maximised directly. Of several roots,
    the one reached from `guess` is returned: `vmap` over guesses to get them all.

    Where `h` jumps, as indicators do, its root is the point at which the sums change sign. For
    typed-in quantile equations that is the ready ones' weighted fit, but its derivatives are NaN.

    Args:
        g: `g(row, theta1)`, or `None` for no equations.
        h: `h(row, theta1, theta2)`.
        data: A pytree of arrays with the rows on the first axis.
        theta1: The value to condition on.
        guess: Where the search starts. It gives theta2 its structure.
        **sampling: The family and the sampling design. See "Shared options" in the manual.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> g, h = (lambda x, mu: x - mu), (lambda x, mu, var: (x - mu) ** 2 - var)
        >>> conditional = jaxel.mcele(g, h, x, 4.0, 1.0)
        >>> print(f"{conditional.theta2:.3f}")
        10.000
    """
    likelihood = build_likelihood(Split(g, h), data, **sampling)
    return with_modules(_mcele(likelihood, arrays_of(theta1), as_floats(guess)))


def parts_of(likelihood: Likelihood) -> tuple[Likelihood | None, Equation | None]:
    """Of a likelihood with split moments: the likelihood under `g` alone, and `h`."""
    split = likelihood.moments
    assert isinstance(split, Split)
    if split.g is None:
        return None, split.h
    return Likelihood(split.g, likelihood.data, likelihood.sampling), split.h


def conditional_estimate(
    likelihood: Likelihood, weights: Float[Array, " rows"], theta1: PyTree, guess: PyTree
) -> tuple[PyTree, Bool[Array, ""]]:
    """The MCELE under the row weights of `g`, and whether it was found. If not, the guess."""
    h = parts_of(likelihood)[1]
    if h is None:
        return guess, jnp.asarray(True)
    start, unravel = ravel_pytree(guess)
    known = h.root(weights, likelihood.data, theta1, guess)
    if known is None:
        # Neither a temperature nor a calibration plays any part in the MCELE.
        plain = replace(likelihood, sampling=likelihood.sampling.untempered(), limit=None)
        estimate, is_found = _search(plain, weights, theta1, guess)
        if may_jump(h, likelihood.data, theta1, guess) and not _spare_equations(
            likelihood, theta1, guess
        ):
            estimate, is_found = _or_sign_change(
                estimate, is_found, (likelihood, weights, theta1, guess)
            )
    else:
        estimate = ravel_pytree(known)[0].astype(start.dtype)
        is_found = jnp.isfinite(estimate).all()
    return unravel(jnp.where(is_found, estimate, stop_gradient(start))), is_found


@on_any_mesh
@jax.jit
def _mcele(likelihood: Likelihood, theta1: PyTree, guess: PyTree) -> Mcele:
    first, h = parts_of(likelihood)
    if h is None:
        raise ValueError("`h` is None, so there is no theta2 to estimate: pass a moment function.")
    sampling = likelihood.sampling
    # With no `g`, one equation that always holds gives the units their plain weights.
    at_guess = h.matrix(likelihood.data, theta1, guess)
    first = first or Likelihood(
        as_equation(_row_itself), jnp.zeros(sampling.rows, at_guess.dtype), sampling
    )
    under_g = first.solve(theta1)
    is_feasible = under_g.status == Status.CONVERGED
    # Outside the support any finite weights will do, and these keep NaN from the derivatives.
    weights = sampling.row_weights(
        jnp.where(is_feasible, under_g.weights, 1), under_g.weights.dtype
    )
    theta2, is_found = conditional_estimate(likelihood, weights, theta1, guess)

    unit_weights, log_ratio = under_g.weights, under_g.log_ratio
    if _spare_equations(likelihood, theta1, guess):
        under_all = likelihood.solve((theta1, theta2))
        unit_weights, log_ratio = under_all.weights, under_all.log_ratio
    elif may_jump(h, likelihood.data, theta1, guess):  # no exact root: Theorem 1 is only a bound
        log_ratio = likelihood((theta1, theta2))
    is_finite = jnp.isfinite(sampling.problem(at_guess).matrix.dense().columns)
    status = first_that_holds(
        (~is_feasible, under_g.status),
        (is_found, Status.CONVERGED),
        (~is_finite.all(), Status.NONFINITE),
        otherwise=Status.NOT_CONVERGED,
    )
    is_converged = status == Status.CONVERGED
    theta2 = jax.tree.map(lambda x, y: jnp.where(is_converged, x, stop_gradient(y)), theta2, guess)
    return Mcele(theta2, unit_weights, jnp.where(is_converged, log_ratio, -jnp.inf), status)


def _row_itself(row: Array, _: PyTree) -> Array:
    return row


def _spare_equations(likelihood: Likelihood, theta1: PyTree, guess: PyTree) -> int:
    """How many more equations `h` has than theta2 has entries. Too few are an error."""
    h = parts_of(likelihood)[1]
    assert h is not None
    equations = h.matrix(likelihood.data, theta1, guess).shape[1]
    size = ravel_pytree(guess)[0].size
    if equations < size:
        raise ValueError(
            f"`h` has {equations} equations for the {size} entries of theta2, so it cannot "
            "determine them: add equations, or move parameters to theta1."
        )
    return equations - size


class _Weighted(NamedTuple):
    """The weighted moments of `h`, as a function of the flat theta2."""

    likelihood: Likelihood
    weights: Float[Array, " rows"]
    theta1: PyTree
    unravel: Callable[[Array], PyTree]

    def terms(self, flat: Array) -> Float[Array, "equations rows"]:
        h = parts_of(self.likelihood)[1]
        assert h is not None
        matrix = h.matrix(self.likelihood.data, self.theta1, self.unravel(flat))
        return (matrix.masked(self.weights != 0).dense().columns * self.weights).astype(flat.dtype)

    def totals(self, points: Array, is_needed: Any = True) -> Float[Array, "*points equations"]:
        return jnp.vectorize(lambda flat: self.terms(flat).sum(axis=1), signature="(s)->(e)")(
            points
        )

    def whitener(self, point: Array, ridge: Any = 0.0, is_needed: Any = True) -> Array:
        terms = self.terms(point)
        return ridged_whitener(matmul(terms, terms.T), ridge)


def _or_sign_change(root: Array, is_root: Bool[Array, ""], given: tuple) -> tuple[Array, Array]:
    """Where no exact `root` was found, the point at which the weighted moments change sign.

    `given` is (likelihood, weights, theta1, guess).
    """

    def search(is_needed: Array, given: tuple, _: tuple) -> tuple[Array, Array]:
        likelihood, weights, theta1, guess = given
        start, unravel = ravel_pytree(guess)
        at, size = _Weighted(likelihood, weights, theta1, unravel), len(start)
        start = along_axes(at, start) if size > 1 else start
        axes = jnp.eye(size, dtype=start.dtype)
        near = gmm_estimate(at, start, axes, is_needed * NEWTON_STEPS)
        white = at.whitener(near.point)
        # Secants this long average over the jumps.
        basis, slopes = secants(at, white, near.point, near.basis, 1 + size**0.5, is_needed)
        scaler = matmul(library_call(jnp.linalg.inv, slopes), white)
        rounding = jnp.finfo(start.dtype).eps * jnp.abs(near.point) / jnp.abs(basis).max(axis=1)
        step, is_found = sign_change(
            lambda step: matmul(scaler, at.totals(near.point + matmul(basis, step))),
            start,
            rounding.max(),
        )
        return near.point + matmul(basis, step), is_found

    entries, fixed = (
        given[0].sampling.rows * len(root) ** 2,
        stop_gradient((given, (root, is_root))),
    )
    changed, is_found = where_needed(search, ~is_root, *fixed, entries)
    return _with_unknown_derivative(
        jnp.where(is_root, root, changed), ~is_root & is_found, given[:-1]
    ), is_found


@jax.custom_jvp
def _with_unknown_derivative(value: Array, is_unknown: Bool[Array, ""], inputs: PyTree) -> Array:
    """A sign change moves with the data, so its indicators' zero derivative would be wrong."""
    return value


@_with_unknown_derivative.defjvp
def _nan_where_unknown(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    changes = [
        leaf.sum() for leaf in jax.tree.leaves(tangents[2]) if leaf.dtype != jax.dtypes.float0
    ]
    unknown = jnp.where(primals[1], jnp.nan, 0) * sum(changes)
    return _with_unknown_derivative(*primals), tangents[0] + unknown.astype(primals[0].dtype)


def _search(
    likelihood: Likelihood, weights: Array, theta1: PyTree, guess: PyTree
) -> tuple[Array, Bool[Array, ""]]:
    """Find the flat theta2: a root of `h`, or where there can be none, the likelihood's maximum."""
    from jaxel.likelihood import _roots  # Optimistix takes a third of a second to import

    start, unravel = ravel_pytree(stop_gradient(guess))
    tolerance = jnp.finfo(start.dtype).eps ** SOLVED_POWER
    given = likelihood, weights, theta1
    fixed = stop_gradient(given)

    def weighted(flat: Array, given: tuple) -> Array:
        likelihood, weights, theta1 = given
        return _Weighted(likelihood, weights, theta1, unravel).terms(flat)

    def sizes(flat: Array) -> Array:
        size = jnp.abs(weighted(flat, fixed)).sum(axis=1)
        return jnp.where(size > 0, size, 1)

    units = sizes(start)
    root = _roots.least_squares(lambda x: weighted(x, fixed).sum(axis=1) / units, start)
    if not _spare_equations(likelihood, theta1, guess):
        # A moment that is equal in all rows vanishes in each at its root, so its size there needs a
        # floor.
        size = sizes(root) + tolerance * units
        is_root = (jnp.abs(weighted(root, fixed).sum(axis=1)) <= tolerance * size).all()
        return _roots.as_root(lambda x: weighted(x, given).sum(axis=1), root, is_root), is_root

    def loss(flat: Array, given: tuple) -> Array:
        return -given[0]((given[2], unravel(flat))).astype(start.dtype)

    # The GMM fit is near the maximum, and its standard errors are the units in which to search.
    def floored_whitener(flat: Array) -> Array:
        terms = weighted(flat, fixed) / units[:, None]
        values, vectors = jnp.linalg.eigh(matmul(terms, terms.T))
        return (vectors / jnp.sqrt(jnp.maximum(values, tolerance * values[-1]))).T / units

    whiten = floored_whitener(root)

    def score(flat: Array) -> Array:
        return matmul(whiten, weighted(flat, fixed).sum(axis=1))

    near = _roots.least_squares(score, root)
    errors = jnp.linalg.inv(jnp.linalg.qr(jax.jacfwd(score)(near), mode="r"))
    step = _roots.minimum(lambda z: loss(near + matmul(errors, z), fixed), jnp.zeros_like(near))
    best = near + matmul(errors, step)
    value, slope = jax.value_and_grad(loss)(best, fixed)
    is_maximum = jnp.isfinite(value) & (jnp.sum(matmul(slope, errors) ** 2) <= tolerance)
    return _roots.as_root(lambda x: jax.grad(loss)(x, given), best, is_maximum), is_maximum
