"""The reversible jump kernel: Algorithm 2 of Chaudhuri, Yin, Chakraborty and Roy."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxel.kernels import _two_step
from jaxel.kernels._accept import Candidate, Outcome, decide
from jaxel.kernels._algorithm import algorithm, bound_algorithm
from jaxel.kernels._centres import first_step
from jaxel.kernels._random import subkey
from jaxel.kernels._two_step import TwoStepInfo, TwoStepModel, TwoStepState
from jaxel.kernels.selection._model import SelectionModel, build_model
from jaxel.kernels.selection._model_space import Beta, Included, ModelPosition
from jaxel.kernels.selection._quadratic import NormalApproximation, fit_of
from jaxel.kernels.selection._surrogate_jump import PathTuning, jumps
from jaxel.kernels.selection._tuning import JumpTuning, build_tuning
from jaxel.runtime._namespaces import choose
from jaxel.runtime._transformations import on_any_mesh

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


NOT_PROPOSED = -1


class ReversibleJumpState(NamedTuple):
    """A position, its log posterior density, and the MCELE of the variance at its `beta`."""

    position: ModelPosition
    logdensity: Float[Array, ""]
    centre: Float[Array, ""] | None


class JumpInfo(NamedTuple):
    """One kind of jump. Its `outcome` is an `Outcome`, or -1 if another kind was proposed."""

    is_proposed: Bool[Array, ""]
    is_accepted: Bool[Array, ""]
    outcome: Int[Array, ""]


class ReversibleJumpInfo(NamedTuple):
    """A sweep's move within the model, and its one jump, under the name of that jump's kind."""

    within: TwoStepInfo
    birth: JumpInfo
    death: JumpInfo
    swap: JumpInfo


class PathInfo(NamedTuple):
    """The adapted kernel's info. Every field has an entry for each of a step's two jumps."""

    within: JumpInfo
    birth: JumpInfo
    death: JumpInfo
    swap: JumpInfo
    change: Int[Array, "jumps terms"]  # proposed: 1 to add a term, and -1 to drop it


class Neighbour(NamedTuple):
    """A proposed model, and the numbers of the bundles of terms that lead to it."""

    included: Included
    fit: NormalApproximation
    dropped: Int[Array, ""]
    added: Int[Array, ""]


@on_any_mesh
def init(position: ModelPosition, model: SelectionModel) -> ReversibleJumpState:
    """The state at `position`. Outside the support its `logdensity` is `-inf`."""
    position, space = _conformed(position, model), model.space
    start = _two_step.init(position[1:], _within(model, position.included))
    logdensity = jnp.where(space.holds(position.included), start.logdensity, -jnp.inf)
    return ReversibleJumpState(position, logdensity, start.centre)


def build_kernel(*, early_rejection: bool = True) -> Callable:
    """Build `kernel(rng_key, state, model, tuning) -> (state, info)`; all four may be traced."""
    return partial(_kernel, early_rejection=early_rejection)  # a closure could not be pickled


@on_any_mesh
def _kernel(
    rng_key: PRNGKeyArray,
    state: ReversibleJumpState,
    model: SelectionModel,
    tuning: JumpTuning | PathTuning,
    *,
    early_rejection: bool,
) -> tuple[ReversibleJumpState, Any]:
    # By default a GPU rounds float32 products, and a draw would not match its density.
    with jax.default_matmul_precision("highest"):
        if isinstance(tuning, PathTuning):
            return _along_paths(rng_key, state, model, tuning)
        return _sweep(rng_key, state, model, tuning, early_rejection)


def _sweep(
    rng_key: PRNGKeyArray,
    state: ReversibleJumpState,
    model: SelectionModel,
    tuning: JumpTuning,
    early_rejection: bool,
) -> tuple[ReversibleJumpState, ReversibleJumpInfo]:
    """The paper's step."""
    two_step = _two_step.build_kernel(early_rejection=early_rejection)
    key_kind, key_within, key_model, key_offset, key_accept = (
        subkey(rng_key, number) for number in range(5)
    )
    included = state.position.included

    # Find the estimate of beta in the current model.
    fit = fit_of(tuning.quadratic, model.space.columns(included))
    # Update beta and the variance within the model, by Algorithm 1.
    inner = TwoStepState(state.position[1:], state.logdensity, state.centre)
    inner, within = two_step(
        key_within, inner, _within(model, included), tuning.within(key_kind, fit)
    )
    (beta, variance), logdensity, centre = inner
    state = ReversibleJumpState(ModelPosition(included, beta, variance), logdensity, centre)

    # Propose a term to add or to drop, and find the estimate of beta in that model.
    new, log_q_model_ratio = _propose_model(key_model, included, fit, model, tuning)
    # Propose u for an added term, and keep beta's offset from the estimate.
    new_beta, log_q_offset_ratio = _propose_beta(key_offset, beta, fit, new, model, tuning)
    # Find the MCELE of the variance there, and keep the variance's offset from it.
    under_g, new_centre, _ = first_step(model.likelihood, model.centre, new_beta)
    new_variance = variance + (new_centre - centre) if model.has_variance else None
    # Find the likelihood, and accept or reject. The map's Jacobian is 1.
    position = ModelPosition(new.included, new_beta, new_variance)
    log_q_ratio = log_q_model_ratio + log_q_offset_ratio
    candidate = Candidate(position[1:], model.logprior(position), log_q_ratio, under_g)
    decision = decide(
        key_accept, model.likelihood, candidate, logdensity, early_rejection=early_rejection
    )

    proposed = ReversibleJumpState(position, decision.logdensity, new_centre)
    change = new.included.astype(jnp.int8) - included
    info = ReversibleJumpInfo(within, *_by_kind(change, decision.outcome)[1:])
    return choose(decision.is_accepted, proposed, state), info


@algorithm(init=init, build_kernel=build_kernel, build_model=build_model, build_tuning=build_tuning)
def reversible_jump(
    X: Any,
    y: Any,
    *,
    tuning: PathTuning | None = None,
    paper: bool = False,
    prior_scale: float = 1.0,
    early_rejection: bool = True,
    **options: Any,
) -> "SamplingAlgorithm":
    """The reversible jump kernel over a `ModelPosition`, with BlackJAX's `init` and `step`.

    A step is a two-step move within the model, then a jump that adds, drops or swaps a term. In
    every model the residual has mean zero and is orthogonal to all columns, in or out. Proposals
    outside the support are rejected, and `info.within`, `.birth`, `.death` and `.swap` say why.

    With the `tuning` that `adaptation` finds, it is the sampler of `select` and `dag`, and mixes
    many times faster. A step is then two jumps, each of which may change any number of terms.

    To pass data, priors or tuning as traced arguments, use the parts:
    `reversible_jump.build_model(X, y, **options)`, `.build_tuning(model, paper=, prior_scale=)`,
    `.init(position, model)` and `.build_kernel()`.

    Args:
        X: The standardised candidates, shaped (rows, columns). Or your own smooth
            `moments(row, beta)`, whose vector `beta` is zero in the terms that are out.
        y: The response, standardised if the link is the identity. With moments, the data.
        tuning: The one entry of `adaptation`'s parameters.
        paper: Use the paper's moves and step sizes, in place of those taken from the data.
        prior_scale: About how large `beta_prior` expects a coefficient to be. It shapes the
            proposals, and not the posterior.
        early_rejection: Stop a solve once it proves rejection. The draws are the same either way.
        **options: The model, which by default is the paper's:

            - `link`: `"identity"`; or `"logit"`, `"probit"` or `"log"`, which have no variance.
            - `intercept`: Put one, with a flat prior, first in `beta`.
            - `offset`: A value for each row, added to the linear predictor.
            - `guess`: Where the search for an estimate starts. Your own moments need it.
            - `terms`: Each column's term, numbered from 0. By default each column is a term.
            - `keep`: The numbers of the terms that are in every model.
            - `needs`: A dict from a term's number to the numbers of the terms that it needs.
            - `model_prior(included, selectable)`, `beta_prior(beta, is_in)` and
              `variance_prior(variance)`: Log densities. `beta_prior` is that of the entries
              where `is_in`, with its normalising constant, which differs between models.
            - `family`, `temperature` and the sampling design: See `log_likelihood`. With `X` and
              `y`, `censored` is true in the rows where `y` is only a lower bound.

    Examples:
        >>> import jax, numpy as np, jaxel
        >>> X = np.random.default_rng(0).normal(size=(80, 3))
        >>> kernel = jaxel.reversible_jump(X[:, :2], 0.8 * X[:, 0] + 0.6 * X[:, 2])
        >>> state = kernel.init(jaxel.ModelPosition([True, False], [0.8, 0.0], 0.36))
        >>> state, info = kernel.step(jax.random.key(0), state)
        >>> bool(state.position.included[0])
        True
    """
    model = build_model(X, y, **options)
    if paper and tuning is not None:
        raise ValueError("The paper's moves are not adapted: drop `paper=True` or `tuning`.")
    chosen = tuning or build_tuning(model, paper=paper, prior_scale=prior_scale)
    return bound_algorithm(init, _KERNELS[early_rejection], model, chosen)


# Built once, so that two algorithms of the same shapes share their compiled code.
_KERNELS = {early: build_kernel(early_rejection=early) for early in (True, False)}


def _along_paths(
    rng_key: PRNGKeyArray, state: ReversibleJumpState, model: SelectionModel, tuning: PathTuning
) -> tuple[ReversibleJumpState, PathInfo]:
    """The adapted step, beyond the paper: births and deaths on a surrogate, judged by one solve."""
    paths = tuning.drawn_paths(rng_key)
    state, (changes, outcomes) = jumps(rng_key, state, model, tuning.surrogate, paths)
    # These jumps need no MCELE, so they leave it unknown until `init` finds it again.
    state = state._replace(centre=jax.tree.map(lambda centre: jnp.nan * centre, state.centre))
    return state, PathInfo._make([*_by_kind(changes, outcomes), changes])


def _within(model: SelectionModel, included: Included) -> TwoStepModel:
    """The posterior of (beta, variance) in one model."""
    return TwoStepModel(
        model.likelihood,
        lambda theta: model.logprior(ModelPosition(included, *theta)),
        model.centre,
    )


def _propose_model(
    rng_key: PRNGKeyArray,
    included: Included,
    fit: NormalApproximation,
    model: SelectionModel,
    tuning: JumpTuning,
) -> tuple[Neighbour, Float[Array, ""]]:
    def chances(included: Included, fit: NormalApproximation) -> Float[Array, "bundles bundles"]:
        weights = jnp.where(
            model.space.neighbours(included), tuning.weights(model, included, fit), 0
        )
        return weights / weights.sum()

    forth = chances(included, fit)
    pick = jax.random.choice(rng_key, forth.size, p=forth.ravel())
    dropped, added = jnp.divmod(pick, len(forth))
    proposed = included ^ model.space.bundles[dropped] ^ model.space.bundles[added]
    its_fit = fit_of(tuning.quadratic, model.space.columns(proposed))
    log_ratio = jnp.log(chances(proposed, its_fit)[added, dropped] / forth[dropped, added])
    # Where every term is kept there is nowhere to go.
    log_ratio = jnp.where(forth[dropped, added] > 0, log_ratio, -jnp.inf)
    return Neighbour(proposed, its_fit, dropped, added), log_ratio


def _propose_beta(
    rng_key: PRNGKeyArray,
    beta: Beta,
    fit: NormalApproximation,
    new: Neighbour,
    model: SelectionModel,
    tuning: JumpTuning,
) -> tuple[Beta, Float[Array, ""]]:
    """Undo the birth of the dropped term, and give birth to the added one."""
    slots = model.space.slots
    death, birth = tuning.birth(fit, slots[new.dropped]), tuning.birth(new.fit, slots[new.added])
    offset = beta - fit.estimate
    old_u = offset.at[slots[new.dropped]].get(mode="fill", fill_value=0)
    zero = jnp.zeros_like(old_u)
    u = birth.q.sample(rng_key, zero)
    offset += jnp.sum(birth.shear * u - death.shear * old_u, axis=1)
    log_ratio = death.q.logdensity(old_u, zero) - birth.q.logdensity(u, zero)
    return jnp.where(new.fit.is_in, new.fit.estimate + offset, 0), log_ratio


def _by_kind(change: Int[Array, "*jumps terms"], outcome: Int[Array, "*jumps"]) -> list[JumpInfo]:
    """Each jump's outcome under its kind: a move within the model, a birth, a death or a swap."""
    kind = (change > 0).any(axis=-1) + 2 * (change < 0).any(axis=-1)
    outcomes = [jnp.where(kind == code, outcome, NOT_PROPOSED) for code in range(4)]
    return [
        JumpInfo(outcome != NOT_PROPOSED, outcome == Outcome.ACCEPTED, outcome)
        for outcome in outcomes
    ]


def _conformed(position: ModelPosition, model: SelectionModel) -> ModelPosition:
    """The position in the model's dtype, with zeros for the columns that are out."""
    included, beta, variance = ModelPosition(*position)
    included, beta = jnp.asarray(included, bool), jnp.asarray(beta, model.guess.dtype)
    terms, columns = model.space.membership.shape
    if included.shape != (terms,) or beta.shape != (columns,):
        raise ValueError(
            f"The position has `included` of shape {included.shape} and `beta` of shape "
            f"{beta.shape}: this model needs ({terms},) and ({columns},)."
        )
    if model.has_variance and variance is None:
        raise ValueError("A linear model's position needs a variance: give it as the third entry.")
    variance = jnp.asarray(variance, beta.dtype).reshape(()) if model.has_variance else None
    return ModelPosition(included, jnp.where(model.space.columns(included), beta, 0), variance)
