"""The two-step Metropolis-Hastings kernel: Algorithm 1 of Chaudhuri, Yin, Chakraborty and Roy."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxel.kernels._accept import Candidate, decide, noting_mcele
from jaxel.kernels._algorithm import algorithm, bound_algorithm
from jaxel.kernels._centres import Centre, CentreRule, FirstStep, first_step, over_roots
from jaxel.kernels._hamiltonian import Hamiltonian, trajectory
from jaxel.kernels._proposals import Proposal
from jaxel.kernels._random import subkey
from jaxel.likelihood._equation import Moments, Split, as_floats
from jaxel.likelihood._likelihood import Likelihood, build_likelihood
from jaxel.likelihood._mcele import parts_of
from jaxel.likelihood.dual._lanes import choose
from jaxel.runtime.compiling._functions import as_pytree
from jaxel.runtime.placement._meshes import on_any_mesh

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

Position = tuple[PyTree, PyTree]  # (theta1, theta2)


class TwoStepState(NamedTuple):
    """A position, its log posterior density, and the centre that its theta1 gives."""

    position: Position
    logdensity: Float[Array, ""]
    centre: PyTree


class TwoStepInfo(NamedTuple):
    """Whether the move was accepted, and the `Outcome` that says why not."""

    is_accepted: Bool[Array, ""]
    outcome: Int[Array, ""]


class TwoStepModel(NamedTuple):
    """The posterior, and how to find the second step's centre."""

    likelihood: Likelihood
    logprior_fn: Callable[[Position], Float[Array, ""]]
    centre: CentreRule


class TwoStepTuning(NamedTuple):
    """The proposals, and how much of theta2's offset from its centre carries over to the next."""

    q1: Proposal | Hamiltonian
    q2: Proposal
    persistence: Float[Array, ""] | float = 0.0


def build_model(
    g: Moments | None,
    h: Moments | None,
    data: PyTree,
    logprior_fn: Callable[[Position], Float[Array, ""]],
    *,
    guess: PyTree,
    centre: Centre | None = None,
    several_roots: bool = False,
    **sampling: Any,
) -> TwoStepModel:
    """The model that `init` and the built kernel take. The arguments are `two_step`'s."""
    rule = CentreRule(as_floats(guess), centre and as_pytree(centre), several_roots)
    return TwoStepModel(
        build_likelihood(Split(g, h), data, **sampling), as_pytree(logprior_fn), rule
    )


def build_tuning(
    q1: Proposal | Hamiltonian, q2: Proposal, persistence: float = 0.0
) -> TwoStepTuning:
    """The tuning that the built kernel takes. The arguments are `two_step`'s."""
    q1 = q1 if isinstance(q1, Hamiltonian) else Proposal(*map(as_pytree, q1))
    return TwoStepTuning(q1, Proposal(*map(as_pytree, q2)), persistence)


@on_any_mesh
def init(position: Position, model: TwoStepModel) -> TwoStepState:
    """The state at `position`. Outside the support its `logdensity` is `-inf`."""
    theta1, theta2 = as_floats(tuple(position))
    logdensity = model.likelihood((theta1, theta2)) + model.logprior_fn((theta1, theta2))
    logdensity = jnp.where(jnp.isnan(logdensity), -jnp.inf, logdensity)
    centre = first_step(model.likelihood, model.centre, theta1).centre
    centre = jax.tree.map(lambda x, like: x.astype(like.dtype), centre, theta2)
    return TwoStepState((theta1, theta2), logdensity, centre)


def build_kernel(*, early_rejection: bool = True) -> Callable:
    """Build `kernel(rng_key, state, model, tuning) -> (state, info)`; all four may be traced."""

    @on_any_mesh
    def kernel(
        rng_key: PRNGKeyArray, state: TwoStepState, model: TwoStepModel, tuning: TwoStepTuning
    ) -> tuple[TwoStepState, TwoStepInfo]:
        # Propose theta1 from q1.
        theta1, log_q1_ratio = propose_theta1(rng_key, state.position[0], model.likelihood, tuning)
        # Find the weights under g alone, and from them the MCELE.
        first = first_step(model.likelihood, model.centre, theta1)
        # Propose theta2 from q2, about the MCELE.
        theta2, centre, log_q2_ratio = propose_theta2(rng_key, state, first, model.centre, tuning)
        # Find the likelihood of the pair, and accept or reject it.
        position = theta1, theta2
        logprior = model.logprior_fn(position)
        candidate = Candidate(position, logprior, log_q1_ratio + log_q2_ratio, first.under_g)
        decision = decide(
            rng_key, model.likelihood, candidate, state.logdensity, early_rejection=early_rejection
        )

        proposed = TwoStepState(position, decision.logdensity, centre)
        info = TwoStepInfo(decision.is_accepted, noting_mcele(decision.outcome, first.is_found))
        return choose(decision.is_accepted, proposed, state), info

    return kernel


@algorithm(init=init, build_kernel=build_kernel, build_model=build_model, build_tuning=build_tuning)
def two_step(
    g: Moments | None,
    h: Moments | None,
    data: PyTree,
    logprior_fn: Callable[[Position], Float[Array, ""]],
    *,
    guess: PyTree,
    q1: Proposal | Hamiltonian,
    q2: Proposal,
    centre: Centre | None = None,
    several_roots: bool = False,
    persistence: float = 0.0,
    early_rejection: bool = True,
    **sampling: Any,
) -> "SamplingAlgorithm":
    """The two-step kernel over `position = (theta1, theta2)`, with BlackJAX's `init` and `step`.

    It proposes theta1, then theta2 about its MCELE, and so follows a curved support. Proposals
    outside the support are rejected, and `info.outcome` says why. `adaptation` finds `guess`, `q1`
    and `q2` for you.

    To pass data or tuning as traced arguments, use the parts: `two_step.build_model(...)`,
    `.build_tuning(q1, q2)`, `.init(position, model)` and `.build_kernel()`.

    Args:
        g: `g(row, theta1)`, or `None` for no equations.
        h: `h(row, theta1, theta2)`.
        data: A pytree of arrays with the rows on the first axis.
        logprior_fn: The log prior density of a position.
        guess: Starts every root-find, and stands in for the MCELE where none is found.
        q1: The first proposal, centred on the current theta1.
        q2: The second proposal, centred on the MCELE at the proposed theta1.
        centre: `centre(weights, data, theta1)` replaces the root-find. It may be approximate, but
            must be deterministic. The weights are those of `g` times any survey weights.
        several_roots: `guess`, or the value of `centre`, stacks several along a leading axis.
            Each move picks one at random, and the ratio uses the mixture over all.
        persistence: Centre `q2` on the MCELE plus this share of theta2's current offset from its
            own. 0 is the paper's move; 1 is a random walk, which frees a chain far out in a tail.
        early_rejection: Stop a solve once it proves rejection. The draws are the same either way.
        **sampling: `family` and the sampling design, as in `log_likelihood`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxel
        >>> from jaxel.equations import mean, variance
        >>> kernel = jaxel.two_step(
        ...     mean(), variance(), jnp.array([1.0, 2.0, 3.0, 4.0, 10.0]), lambda position: 0.0,
        ...     guess=1.0, q1=jaxel.proposals.normal(1.0), q2=jaxel.proposals.normal(2.0),
        ... )
        >>> state, info = kernel.step(jax.random.key(0), kernel.init((4.0, 10.0)))
        >>> bool(jnp.isfinite(state.logdensity))
        True
    """
    model = build_model(
        g, h, data, logprior_fn, guess=guess, centre=centre, several_roots=several_roots, **sampling
    )
    tuning = build_tuning(q1, q2, persistence)
    if several_roots and persistence != 0:
        raise ValueError("With several roots theta2 has no one offset to keep: use persistence=0.")
    return bound_algorithm(init, _KERNELS[early_rejection], model, tuning)


# Built once, so that two algorithms of the same shapes share their compiled code.
_KERNELS = {early: build_kernel(early_rejection=early) for early in (True, False)}


def propose_theta1(
    rng_key: PRNGKeyArray, current: PyTree, likelihood: Likelihood, tuning: TwoStepTuning
) -> tuple[PyTree, Float[Array, ""]]:
    """The first step and `log q1(back) - log q1(forth)`, from the whole move's key."""
    q1, rng_key = tuning.q1, subkey(rng_key, 1)
    if isinstance(q1, Hamiltonian):
        under_g = parts_of(likelihood)[0]
        if under_g is None or under_g.moments.is_smooth is False:
            raise ValueError("A Hamiltonian first step needs a smooth `g`: use a random walk.")
        return trajectory(rng_key, q1, under_g, current)
    proposed = q1.sample(rng_key, current)
    return proposed, q1.logdensity(current, proposed) - q1.logdensity(proposed, current)


def propose_theta2(
    rng_key: PRNGKeyArray,
    state: TwoStepState,
    first: FirstStep,
    rule: CentreRule,
    tuning: TwoStepTuning,
) -> tuple[PyTree, PyTree, Float[Array, ""]]:
    """The second step, its centre and `log q2(back) - log q2(forth)`, from the whole move's key."""
    q2, current = over_roots(tuning.q2) if rule.several_roots else tuning.q2, state.position[1]
    centre = jax.tree.map(lambda x, like: x.astype(like.dtype), first.centre, state.centre)

    def aim(centre: PyTree, theta2: PyTree, its_centre: PyTree) -> PyTree:
        # The paper aims at the centre itself, which is a persistence of 0.
        def shifted(new_centre: Array, value: Array, old_centre: Array) -> Array:
            return new_centre + (tuning.persistence * (value - old_centre)).astype(new_centre.dtype)

        return jax.tree.map(shifted, centre, theta2, its_centre)

    forth = aim(centre, current, state.centre)
    proposed = q2.sample(subkey(rng_key, 2), forth)
    back = aim(state.centre, proposed, centre)
    return proposed, centre, q2.logdensity(current, back) - q2.logdensity(proposed, forth)
