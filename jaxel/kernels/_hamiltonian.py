"""A Hamiltonian trajectory as the first step, on the likelihood under `g` alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood._mcele import parts_of
from jaxel.likelihood._reach import Reach, confined, is_black_box
from jaxel.runtime.compiling._functions import as_pytree


class Hamiltonian(NamedTuple):
    step_size: Float[Array, ""] | float
    steps: Int[Array, ""] | int
    inverse_mass_matrix: Array | None
    logprior_fn: Callable[[PyTree], Array] | None


def hamiltonian(
    step_size: float,
    steps: int,
    inverse_mass_matrix: Any = None,
    logprior_fn: Callable[[PyTree], Array] | None = None,
) -> Hamiltonian:
    """A leapfrog trajectory, for use as `q1` where `g` is smooth.

    It follows the likelihood under `g` alone. The kernel's ratio corrects for all that this leaves
    out, so the posterior stays exact.

    Args:
        step_size: The leapfrog step.
        steps: The number of leapfrog steps.
        inverse_mass_matrix: A vector or a matrix over the flattened theta1, as in BlackJAX.
        logprior_fn: A function of theta1 to add to the likelihood along the trajectory.

    Examples:
        >>> import jaxel
        >>> q1 = jaxel.proposals.hamiltonian(step_size=0.3, steps=4)
    """
    mass = None if inverse_mass_matrix is None else jnp.asarray(inverse_mass_matrix)
    return Hamiltonian(step_size, steps, mass, logprior_fn and as_pytree(logprior_fn))


def trajectory_under_g(
    rng_key: PRNGKeyArray, q1: Hamiltonian, likelihood: Likelihood, theta1: PyTree
) -> tuple[PyTree, Float[Array, ""]]:
    """`trajectory` on the first part of a split likelihood."""
    under_g = parts_of(likelihood)[0]
    if under_g is None or under_g.moments.is_smooth is False:
        raise ValueError("A Hamiltonian first step needs a smooth `g`: use a random walk.")
    if q1.logprior_fn is not None and is_black_box(under_g, theta1):
        under_g = confined(under_g, q1.logprior_fn, Reach(theta1))
    return trajectory(rng_key, q1, under_g, theta1)


def trajectory(
    rng_key: PRNGKeyArray, q1: Hamiltonian, likelihood: Callable[[PyTree], Array], theta1: PyTree
) -> tuple[PyTree, Float[Array, ""]]:
    """The end of the trajectory, and the log ratio of its momentum densities.

    Outside the support the force is zero, so leapfrog stays reversible and keeps volume there.
    """
    from blackjax.mcmc import integrators, metrics  # slow to import, and few analyses need it

    flat = ravel_pytree(theta1)[0]
    mass = jnp.ones_like(flat) if q1.inverse_mass_matrix is None else q1.inverse_mass_matrix
    metric = metrics.default_metric(mass.astype(flat.dtype))

    def logdensity(theta1: PyTree) -> Array:
        return likelihood(theta1) + (0 if q1.logprior_fn is None else q1.logprior_fn(theta1))

    leapfrog = integrators.velocity_verlet(logdensity, metric.kinetic_energy)
    momentum = metric.sample_momentum(rng_key, theta1)
    start = integrators.new_integrator_state(logdensity, theta1, momentum)
    step_size = jnp.asarray(q1.step_size, flat.dtype)
    end = jax.lax.fori_loop(0, q1.steps, lambda _, state: leapfrog(state, step_size), start)
    return end.position, metric.kinetic_energy(momentum) - metric.kinetic_energy(end.momentum)
