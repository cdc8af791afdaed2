"""The two-step Metropolis-Hastings kernel: Algorithm 1 of Chaudhuri, Yin, Chakraborty and Roy.

`_kernel` and `propose` are that algorithm, line by line. Comments mark what goes beyond the paper,
whose code is in `_centres.py`, `_hamiltonian.py` and `_tries.py`.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxel.kernels._accept import Candidate, decide, noting_mcele
from jaxel.kernels._algorithm import algorithm, bound_algorithm
from jaxel.kernels._centres import Centre, CentreRule, LinearCentre, over_roots
from jaxel.kernels._hamiltonian import Hamiltonian, trajectory_under_g
from jaxel.kernels._proposals import Proposal, either
from jaxel.kernels._random import subkey, uniforms
from jaxel.kernels._target import flat_prior
from jaxel.kernels._tries import Tries, pick_of_tries
from jaxel.likelihood._equation import Moments, Split, as_floats
from jaxel.likelihood._likelihood import Likelihood, build_likelihood, dual_at, row_weights_of
from jaxel.likelihood._mcele import parts_of
from jaxel.likelihood._reach import is_black_box
from jaxel.likelihood.dual._newton import Dual
from jaxel.likelihood.dual._solver import Steps
from jaxel.runtime._arrays import choose
from jaxel.runtime._transformations import on_any_mesh
from jaxel.runtime.compiling._functions import as_pytree
from jaxel.runtime.compiling._modules import held_like, showing_modules, unknowns_of, with_modules

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

Position = tuple[PyTree, PyTree]  # (theta1, theta2)

# The share of moves that are local steps, where a tuning has them.
LOCAL_SHARE = 0.2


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
    q2: Proposal | Tries
    persistence: Float[Array, ""] | float = 0.0
    local: tuple[Proposal, Proposal] | None = None  # the q1 and q2 of local steps


class FirstStep(NamedTuple):
    """What follows from theta1 alone."""

    under_g: Dual | None
    centre: PyTree
    is_found: Bool[Array, ""]  # if false, the guess stands in for the centre


class TwoStepProposal(NamedTuple):
    position: Position
    log_correction: Float[Array, ""]  # log q(back) - log q(forth)
    first: FirstStep  # at the proposed theta1
    present_centre: PyTree


@on_any_mesh
def init(position: Position, model: TwoStepModel) -> TwoStepState:
    """The state at `position`. Outside the support its `logdensity` is `-inf`."""
    theta1, theta2 = as_floats(tuple(position))
    theta2 = held_like(theta2, model.centre.guess)
    logdensity = model.likelihood((theta1, theta2)) + model.logprior_fn((theta1, theta2))
    logdensity = jnp.where(jnp.isnan(logdensity), -jnp.inf, logdensity)
    centre = first_step(model.likelihood, model.centre, theta1).centre
    centre = jax.tree.map(lambda x, like: x.astype(like.dtype), centre, theta2)
    return showing_modules(TwoStepState((theta1, theta2), logdensity, centre))


def build_kernel(*, early_rejection: bool = True) -> Callable:
    """Build `kernel(rng_key, state, model, tuning) -> (state, info)`; all four may be traced."""
    return partial(_kernel, early_rejection=early_rejection)  # a closure could not be pickled


@on_any_mesh
def _kernel(
    rng_key: PRNGKeyArray,
    state: TwoStepState,
    model: TwoStepModel,
    tuning: TwoStepTuning,
    *,
    early_rejection: bool,
) -> tuple[TwoStepState, TwoStepInfo]:
    (theta1, theta2), logdensity, centre = unknowns_of(with_modules(tuple(state)))
    theta2, centre = (held_like(part, model.centre.guess) for part in (theta2, centre))
    state = TwoStepState((theta1, theta2), logdensity, centre)

    # Lines 2 and 6 to 8: propose theta1, and then theta2 about its MCELE.
    position, log_correction, first, _ = propose(rng_key, state, model, tuning)
    # Lines 3 and 4: stay if `g` is infeasible at theta1, which `decide` reads from `under_g`.
    # Lines 9 and 10: otherwise find the likelihood of the pair, and accept or reject it.
    candidate = Candidate(position, model.logprior_fn(position), log_correction, first.under_g)
    if is_black_box(model.likelihood, position):
        candidate = candidate._replace(present=state.position)
    decision = decide(
        rng_key, model.likelihood, candidate, state.logdensity, early_rejection=early_rejection
    )

    proposed = TwoStepState(position, decision.logdensity, first.centre)
    info = TwoStepInfo(decision.is_accepted, noting_mcele(decision.outcome, first.is_found))
    return showing_modules(choose(decision.is_accepted, proposed, state)), info


def propose(
    rng_key: PRNGKeyArray,
    state: TwoStepState,
    model: TwoStepModel,
    tuning: TwoStepTuning,
    *,
    has_centre: bool = True,
) -> TwoStepProposal:
    """Both steps, for the kernel and for the move in a cycle.

    In a cycle other moves intervene, so `has_centre=False` finds the state's centre anew.
    """
    (likelihood, _, rule), present = model, state.position[0]
    tuning = sometimes_local(rng_key, tuning, state.logdensity.dtype)  # never, in the paper

    # Line 2: propose theta1 from q1.
    theta1, log_q1_ratio = propose_theta1(rng_key, present, likelihood, tuning)
    if is_confined := is_black_box(likelihood, state.position):
        # Beyond the paper: moments with a loop or a callback run only where the prior allows.
        may_go = _may_swap(model, state.position, (theta1, state.position[1]))
        theta1 = choose(may_go, theta1, present)
    # Lines 6 and 7: find the weights under `g` alone, and from them the MCELE.
    if has_centre:
        first = first_step(likelihood, rule, theta1)
    else:
        before, first = _both_first_steps(likelihood, rule, present, theta1)
        state = state._replace(centre=before.centre)
    centre = jax.tree.map(lambda x, like: x.astype(like.dtype), first.centre, state.centre)
    # Line 8: propose theta2 from q2, about the MCELE.
    theta2, log_q2_ratio = propose_theta2(rng_key, state, theta1, centre, model, tuning)
    if is_confined:  # the way back must pass the same test, or the move would not be reversible
        may_go &= _may_swap(model, state.position, (present, theta2))
        log_q2_ratio = jnp.where(may_go, log_q2_ratio, -jnp.inf)

    first = first._replace(centre=centre)
    return TwoStepProposal((theta1, theta2), log_q1_ratio + log_q2_ratio, first, state.centre)


def propose_theta1(
    rng_key: PRNGKeyArray, current: PyTree, likelihood: Likelihood, tuning: TwoStepTuning
) -> tuple[PyTree, Float[Array, ""]]:
    """Line 2, and `log q1(back) - log q1(forth)`, from the whole move's key."""
    q1, rng_key = tuning.q1, subkey(rng_key, 1)
    if isinstance(q1, Hamiltonian):  # the paper's q1 has a density
        return trajectory_under_g(rng_key, q1, likelihood, current)
    proposed = q1.sample(rng_key, current)
    # Both ways are one batch, so that the density is compiled once.
    ends = jax.tree.map(lambda *leaves: jnp.stack(leaves), current, proposed)
    back, forth = jax.vmap(q1.logdensity)(ends, jax.tree.map(lambda leaf: leaf[::-1], ends))
    return proposed, back - forth


def first_step(
    likelihood: Likelihood, rule: CentreRule, theta1: PyTree, only: Steps | None = None
) -> FirstStep:
    """Lines 6 and 7, with a solve that takes `only` those steps."""
    # Line 6: the weights ν under `g` alone. The solve starts from zero, since a start taken from
    # the chain would make the centre depend on the chain's past.
    if (under_g := parts_of(likelihood)[0]) is None:
        dual, weights = (
            None,
            likelihood.sampling.row_weights(None, ravel_pytree(rule.guess)[0].dtype),
        )
    else:
        dual = dual_at(under_g, theta1, only=only)
        weights = row_weights_of(under_g, theta1, dual)
    # Line 7: the MCELE, which is the root of `h` under those weights. Beyond the paper, the rule
    # may give any point near it that depends on theta1 alone.
    return FirstStep(dual, *rule.at(likelihood, weights, theta1))


def propose_theta2(
    rng_key: PRNGKeyArray,
    state: TwoStepState,
    theta1: PyTree,
    centre: PyTree,
    model: TwoStepModel,
    tuning: TwoStepTuning,
) -> tuple[PyTree, Float[Array, ""]]:
    """Line 8, and `log q2(back) - log q2(forth)`, from the whole move's key."""
    (likelihood, logprior_fn, rule), persistence = model, tuning.persistence
    current, rng_key = state.position[1], subkey(rng_key, 2)
    q2: Any = tuning.q2
    q2 = over_roots(q2) if rule.several_roots else q2  # the paper has one root

    def aim(is_back: Any, theta2: PyTree) -> PyTree:
        # The paper aims at the centre itself, which is a persistence of 0.
        def shifted(new_centre: Array, old_centre: Array, value: Array) -> Array:
            return new_centre + (persistence * (value - old_centre)).astype(new_centre.dtype)

        centres = choose(is_back, (state.centre, centre), (centre, state.centre))
        return jax.tree.map(shifted, *centres, theta2)

    if isinstance(q2, Tries):  # the paper makes one try
        return pick_of_tries(
            rng_key, q2, likelihood, logprior_fn, state.position, theta1, aim, persistence
        )
    proposed = q2.sample(rng_key, forth := aim(False, current))
    return proposed, q2.logdensity(current, aim(True, proposed)) - q2.logdensity(proposed, forth)


def sometimes_local(rng_key: PRNGKeyArray, tuning: TwoStepTuning, dtype: Any) -> TwoStepTuning:
    """The tuning of one move. The choice ignores the state, so the move stays reversible."""
    if tuning.local is None:
        return tuning
    is_local = uniforms(subkey(rng_key, 3), (), dtype) < LOCAL_SHARE
    q1, q2 = tuning.q1, either(is_local, tuning.local[1], tuning.q2)
    if not isinstance(q1, Hamiltonian):  # a trajectory is local already
        q1 = either(is_local, tuning.local[0], q1)
    return TwoStepTuning(q1, q2, jnp.where(is_local, 1.0, tuning.persistence))


def _both_first_steps(
    likelihood: Likelihood, rule: CentreRule, present: PyTree, proposed: PyTree
) -> tuple[FirstStep, FirstStep]:
    """`first_step` at two values of theta1, together and by quick steps, which compile soonest.

    Where those steps prove nothing the weights are the plain ones, so the move stays exact.
    """
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), present, proposed)
    steps = jax.vmap(partial(first_step, likelihood, rule, only="quick"))(both)
    return jax.tree.map(lambda leaf: leaf[0], steps), jax.tree.map(lambda leaf: leaf[1], steps)


def _may_swap(model: TwoStepModel, position: Position, swapped: Position) -> Bool[Array, ""]:
    """Whether the prior allows `position` with one part swapped, or excludes `position` itself."""
    return (model.logprior_fn(swapped) > -jnp.inf) | ~(model.logprior_fn(position) > -jnp.inf)


def build_model(
    g: Moments | None,
    h: Moments | None,
    data: PyTree,
    logprior_fn: Callable[[Position], Float[Array, ""]] | None,
    *,
    guess: PyTree,
    centre: Centre | LinearCentre | None = None,
    several_roots: bool = False,
    **sampling: Any,
) -> TwoStepModel:
    """The model that `init` and the built kernel take. The arguments are `two_step`'s."""
    if centre is not None and not isinstance(centre, LinearCentre):
        centre = as_pytree(centre)
    rule = CentreRule(as_floats(guess), centre, several_roots)
    return TwoStepModel(
        build_likelihood(Split(g, h), data, **sampling), as_pytree(logprior_fn or flat_prior), rule
    )


def build_tuning(
    q1: Proposal | Hamiltonian,
    q2: Proposal | Tries,
    persistence: float = 0.0,
    local: tuple[Proposal, Proposal] | None = None,
) -> TwoStepTuning:
    """The tuning that the built kernel takes. The arguments are `two_step`'s."""

    def traceable(proposal: Proposal) -> Proposal:
        return Proposal(*map(as_pytree, proposal))

    if local is not None:
        if not isinstance(local, tuple | list) or [*map(type, local)] != [Proposal] * 2:
            raise ValueError("`local` is a pair of proposals: pass (q1, q2), or None.")
        local = traceable(local[0]), traceable(local[1])
    q1 = q1 if isinstance(q1, Hamiltonian) else traceable(q1)
    return TwoStepTuning(q1, q2 if isinstance(q2, Tries) else traceable(q2), persistence, local)


@algorithm(init=init, build_kernel=build_kernel, build_model=build_model, build_tuning=build_tuning)
def two_step(
    g: Moments | None,
    h: Moments | None,
    data: PyTree,
    logprior_fn: Callable[[Position], Float[Array, ""]] | None,
    *,
    guess: PyTree,
    q1: Proposal | Hamiltonian,
    q2: Proposal | Tries,
    local: tuple[Proposal, Proposal] | None = None,
    centre: Centre | LinearCentre | None = None,
    several_roots: bool = False,
    persistence: float = 0.0,
    early_rejection: bool = True,
    **sampling: Any,
) -> "SamplingAlgorithm":
    """The two-step kernel over `position = (theta1, theta2)`, with BlackJAX's `init` and `step`.

    It proposes theta1, then theta2 about its MCELE, and so follows a curved support. Proposals
    outside the support are rejected, and `info.outcome` says why. `adaptation` finds `guess`, `q1`
    and `q2` for you, and `local` and a cheap `centre` where the moments jump.

    To pass data or tuning as traced arguments, use the parts: `two_step.build_model(...)`,
    `.build_tuning(q1, q2)`, `.init(position, model)` and `.build_kernel()`.

    Args:
        g: `g(row, theta1)`, or `None` for no equations.
        h: `h(row, theta1, theta2)`.
        data: A pytree of arrays with the rows on the first axis.
        logprior_fn: The log prior density of a position, or `None` for a flat prior.
        guess: Starts every root-find, and stands in for the MCELE where none is found.
        q1: The first proposal, centred on the current theta1.
        q2: The second proposal, centred on the MCELE at the proposed theta1.
        local: Another `(q1, q2)`, of short steps, which a fifth of the moves use, with a
            persistence of 1. They free a chain from a place that `q1` and `q2` seldom propose.
        centre: `centre(weights, data, theta1)` replaces the root-find. It may be approximate, but
            must be deterministic. The weights are those of `g` times any survey weights.
        several_roots: `guess`, or the value of `centre`, stacks several along a leading axis.
            Each move picks one at random, and the ratio uses the mixture over all.
        persistence: Centre `q2` on the MCELE plus this share of theta2's current offset from its
            own. 0 is the paper's move; 1 is a random walk, which frees a chain far out in a tail.
        early_rejection: Stop a solve once it proves rejection. The draws are the same either way.
        **sampling: `family`, `temperature` and the sampling design, as in `log_likelihood`.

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
    tuning = build_tuning(q1, q2, persistence, local)
    if several_roots and persistence != 0:
        raise ValueError("With several roots theta2 has no one offset to keep: use persistence=0.")
    return bound_algorithm(init, _KERNELS[early_rejection], model, tuning)


# Built once, so that two algorithms of the same shapes share their compiled code.
_KERNELS = {early: build_kernel(early_rejection=early) for early in (True, False)}
