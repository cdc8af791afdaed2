"""The posterior's mode, its normal approximation there, and that approximation's evidence."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxel.inference._derivatives import (
    Inputs,
    OfFlat,
    Question,
    Rule,
    Square,
    answered,
    flat_function,
    inverse_and_logdet,
    is_resolved,
    moving_mode,
    search,
    value_and_slope,
)
from jaxel.inference.search._ascent import Precision, Probes
from jaxel.inference.search.pure._batches import Batches
from jaxel.inference.search.pure._peaks import find_peaks
from jaxel.kernels._target import LogDensity, Target
from jaxel.kernels.moves._mixture import regular_root
from jaxel.likelihood._equation import Moments
from jaxel.likelihood.matrices._linalg import cholesky_and_inverse, matmul
from jaxel.runtime._arrays import choose
from jaxel.runtime.compiling._program import compiled

# The ascent's precision in float64 and in float32, by a number's bytes.
PRECISIONS = {8: Precision(0.01, 1e-8), 4: Precision(0.2, 1e-4)}
# Newton's steps then take the mode to the last digits.
NEWTON_STEPS = 3
# The mode is a stationary point if the last of them is shorter than this many sds. The kinks of
# moments such as Huber's leave steps of about one over the number of rows.
STATIONARY = 0.03
# The distance from the mode, in sds, at which the log posterior must have fallen.
FAR = 1e3
# If it has fallen by less than this there, the parameter is not identified.
LEVEL = 0.5
# Peaks whose log densities are this close are equally high.
TIE = 1e-3


class Laplace(NamedTuple):
    """What `laplace` returns. Read it by attribute: the order of its fields may change.

    Attributes:
        mode: The highest mode that was found, shaped like the guess.
        covariance: That of the normal approximation, over the parameter as `ravel_pytree`
            flattens it.
        is_found: False if no point had a positive likelihood and prior, if the ascent did not
            settle, or if neither the moments nor the prior identify the parameter. In float32 it
            is false too where rounding would spoil the covariance: centre the data, or use
            float64. The mode is then the guess, and the covariance and the evidence NaN.
        log_evidence: The log of the approximation's integral of likelihood ratio times prior. To
            compare priors, give their densities with their constants.
    """

    mode: PyTree
    covariance: Float[Array, "size size"]
    is_found: Bool[Array, ""]
    log_evidence: Float[Array, ""]


class _Mode(NamedTuple):
    point: Float[Array, " size"]
    root: Square  # of the covariance
    is_stationary: Bool[Array, ""]
    is_found: Bool[Array, ""]


def laplace(
    moments: Moments, data: PyTree, logprior_fn: LogDensity | None, guess: PyTree, **sampling: Any
) -> Laplace:
    """The posterior's mode, covariance and evidence, from a guess that may lie outside the support.

    It is pure: it runs under `jit` and `vmap`. For smooth moments all three are differentiable, by
    the data, the counts, and any number that the moments or the prior close over.

    For smooth moments the covariance is the inverse of the log posterior's negative Hessian. Where
    the moments jump, or the mode lies at an edge or a kink of the prior, there is no Hessian. The
    covariance then comes from the prior and the sandwich, with slopes taken over about two standard
    errors, and the mode is good to a fraction of a standard deviation. At an edge the posterior is
    far from normal, and its sds can be several times smaller. Such a mode has no derivative, which
    raises an error if the moments' code shows a jump, and is otherwise NaN.

    Args:
        moments: `moments(row, theta)`, a ready equation, or a `Split`.
        data: A pytree of arrays with the rows on the first axis.
        logprior_fn: The log prior density of theta, or `None` for a flat prior.
        guess: Any pytree of numbers, or for a `Split` a pair.
        **sampling: `family`, `temperature` and the sampling design, as in `log_likelihood`.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> normal = jaxel.laplace(lambda row, mu: row - mu, x, None, 1000.0)
        >>> print(f"{normal.mode:.2f} {normal.covariance[0, 0]:.2f}", normal.is_found)
        4.00 2.00 True
    """
    posterior = Target.of(moments, data, logprior_fn, **sampling).captured(guess)
    layout, flat = posterior.flatten(guess)
    question = Question(posterior.flat(layout), flat_function(None, layout, flat)[0], flat)
    found, (mode, covariance, log_evidence) = answered(_laplace, RULE, question)
    return Laplace(layout.unflatten(mode), covariance, found.is_found, log_evidence)


@search
@compiled
def _laplace(question: Question) -> tuple[_Mode, tuple[Array, ...]]:
    model, guess = question.model, question.guess
    axes, at = jnp.eye(len(guess), dtype=guess.dtype), Batches(model)
    peaks = find_peaks(at, guess, PRECISIONS[guess.dtype.itemsize], Probes(1, lambda _: FAR * axes))
    best = jnp.argmax(peaks.by_ascent.logdensity >= peaks.by_ascent.logdensity.max() - TIE)
    peak = jax.tree.map(lambda leaf: leaf[best], peaks.by_ascent)
    is_level = (peak.probed > peak.logdensity - LEVEL).any()
    is_found = (peak.logdensity > -np.inf) & peak.is_settled & peak.is_identified & ~is_level

    # A failed ascent may have ended where a black box must not be evaluated.
    point = jnp.where(is_found, peak.point, at.from_guess(guess)[1])
    rough = point, jnp.where(is_found, peak.basis, 0), peak.logdensity
    exact, is_stationary = _polished(model, *rough)
    is_stationary &= peak.is_smooth
    point, root, height = choose(is_stationary, exact, rough)
    is_found &= is_resolved(point, root)
    log_evidence = height + regular_root(root)[2] + len(guess) * np.log(2 * np.pi).item() / 2
    answer = (
        jnp.where(is_found, point, guess),
        *(jnp.where(is_found, part, jnp.nan) for part in (matmul(root, root.T), log_evidence)),
    )
    return _Mode(answer[0], root, is_stationary, is_found), answer


def _polished(model: Target, *rough: Array) -> tuple[tuple[Array, ...], Bool[Array, ""]]:
    """A mode, its covariance's root and its height after Newton's steps, and if those settled."""

    def logposterior(point: Array) -> Array:
        return (model.likelihood(point) + model.logprior(point)).astype(point.dtype)

    def newton(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        point, basis, _height = carry
        height, slope, hessian = _expansion(logposterior, point, basis)
        turn = cholesky_and_inverse(-hessian)[1].T
        root, step = matmul(basis, turn), matmul(slope, turn)
        # A step that fails leaves the point, so that the moments never see a wild one.
        moved = point + matmul(root, step)
        length = jnp.where(model.logprior(moved) > -np.inf, jnp.linalg.norm(step), np.inf)
        point, root = choose(length < 1, (moved, root), (point, basis))
        return (point, root, height), length

    if model.likelihood.moments.is_smooth is False:
        return rough, jnp.asarray(False)
    try:
        exact, lengths = jax.lax.scan(newton, rough, length=NEWTON_STEPS)
    except (TypeError, ValueError, NotImplementedError):  # some step has no second derivative
        return rough, jnp.asarray(False)
    return exact, (lengths[-1] < STATIONARY) & (exact[2] > rough[2] - LEVEL)


def _expansion(logdensity: OfFlat, point: Array, basis: Square) -> tuple[Array, Array, Square]:
    """The log density at `point`, and its slope and Hessian along `basis`."""

    def slope_and_rest(shift: Array) -> tuple[Array, tuple[Array, Array]]:
        height, slope = value_and_slope(lambda x: logdensity(point + matmul(basis, x)), shift)
        return slope, (height, slope)

    hessian, (height, slope) = jax.jacfwd(slope_and_rest, has_aux=True)(jnp.zeros_like(point))
    return height, slope, (hessian + hessian.T) / 2


def _local(inputs: Inputs, _: Inputs, found: _Mode) -> tuple[tuple, tuple]:
    mode = moving_mode(inputs.logposterior, found.point, found.root)
    height, _slope, hessian = _expansion(inputs.logposterior, mode, found.root)
    inverse, logdet = inverse_and_logdet(-hessian)
    answer = mode, matmul(matmul(found.root, inverse), found.root.T), height - logdet / 2
    return answer, (found.is_stationary,) * len(answer)


def _check(inputs: Inputs, _: Inputs) -> dict[str, Any]:
    if inputs.moments.surely_jump:
        raise ValueError(
            "These moments jump, so laplace's mode has no derivative. Smooth them, as "
            "jaxel.equations.quantile does with a `bandwidth`; or, for a derivative by the prior "
            "or the counts, call jaxel.posterior_mean."
        )
    return {}


RULE = Rule(_local, _check)
