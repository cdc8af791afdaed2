"""The reversible jump kernel: Algorithm 2 of Chaudhuri, Yin, Chakraborty and Roy.

`_sweep` is that algorithm, line by line. The default step goes beyond the paper, and is in
`_surrogate_jump.py`.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxel.kernels import _two_step
from jaxel.kernels._accept import Candidate, Outcome, decide
from jaxel.kernels._algorithm import algorithm, bound_algorithm
from jaxel.kernels._proposals import Proposal, normal, truncated_normal
from jaxel.kernels._random import subkey
from jaxel.kernels._two_step import TwoStepModel, TwoStepState, TwoStepTuning, first_step
from jaxel.kernels.selection._model import SelectionModel, build_model
from jaxel.kernels.selection._model_space import Included, ModelPosition, ModelSpace
from jaxel.kernels.selection._quadratic import (
    Quadratic,
    expansion,
    fit_of,
    least_squares,
)
from jaxel.kernels.selection._surrogate_jump import Moves, PathTuning, first_tuning, jumps
from jaxel.runtime._arrays import choose
from jaxel.runtime._transformations import on_any_mesh

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

# The `outcome` of a kind of move that was not proposed.
NOT_PROPOSED = -1


class ReversibleJumpState(NamedTuple):
    """A position, its log posterior density, and the MCELE of the variance at its `beta`.

    Only the paper's step reads the MCELE. The others leave it NaN, until `init` finds it again.
    """

    position: ModelPosition
    logdensity: Float[Array, ""]
    centre: Float[Array, ""] | None


class JumpInfo(NamedTuple):
    """One kind of move. Its `outcome` is an `Outcome`, or -1 if no such move was proposed."""

    is_proposed: Bool[Array, "*jumps"]
    is_accepted: Bool[Array, "*jumps"]
    outcome: Int[Array, "*jumps"]


class ReversibleJumpInfo(NamedTuple):
    """A step's move within the model, and its jump under the name of that jump's kind.

    With an adapted tuning, every field has an entry for each of the step's two jumps.
    """

    within: JumpInfo
    birth: JumpInfo
    death: JumpInfo
    swap: JumpInfo


class PaperTuning(NamedTuple):
    """The quadratic that gives each model its estimate, and the paper's sds of its proposals."""

    quadratic: Quadratic
    beta_sd: Float[Array, ""] | float = 0.03
    variance_sd: Float[Array, ""] | float = 1.0
    offset_sd: Float[Array, ""] | float = 0.05  # of u


JumpTuning = PaperTuning | PathTuning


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
    tuning: JumpTuning,
    *,
    early_rejection: bool,
) -> tuple[ReversibleJumpState, ReversibleJumpInfo]:
    state, moves = step(rng_key, state, model, tuning, early_rejection)
    outcomes = [jnp.where(is_of, moves.outcome, NOT_PROPOSED) for is_of in moves.kinds()]
    if isinstance(tuning, PaperTuning) or tuning.is_sweep:  # a move within the model, then a jump
        outcomes = [outcomes[0][0], *(outcome[1] for outcome in outcomes[1:])]
    return state, ReversibleJumpInfo._make(
        JumpInfo(outcome != NOT_PROPOSED, outcome == Outcome.ACCEPTED, outcome)
        for outcome in outcomes
    )


def step(
    rng_key: PRNGKeyArray,
    state: ReversibleJumpState,
    model: SelectionModel,
    tuning: JumpTuning,
    early_rejection: bool = True,
) -> tuple[ReversibleJumpState, Moves]:
    """One step of either tuning, for the kernel and for warm-up."""
    # By default a GPU rounds float32 products, and a draw would not match its density.
    with jax.default_matmul_precision("highest"):
        if isinstance(tuning, PaperTuning):
            return _sweep(rng_key, state, model, tuning, early_rejection)
        state = state._replace(centre=None if state.centre is None else jnp.nan * state.centre)
        return jumps(rng_key, state, model, tuning, early_rejection)


def _sweep(
    rng_key: PRNGKeyArray,
    state: ReversibleJumpState,
    model: SelectionModel,
    tuning: PaperTuning,
    early_rejection: bool,
) -> tuple[ReversibleJumpState, Moves]:
    """The paper's step. Coefficients that are out are zero, so one path serves birth and death."""
    two_step = _two_step.build_kernel(early_rejection=early_rejection)
    key_within, key_model, key_u, key_accept = (subkey(rng_key, number) for number in range(4))
    included, space = state.position.included, model.space

    # Line 2: the estimate of beta in the current model. Where the paper's least squares does not
    # apply, as under a link, it is the GMM estimate.
    fit = fit_of(tuning.quadratic, space.columns(included))
    # Line 3: update beta and the variance within the model, by Algorithm 1.
    q1, q2 = _normal_in(fit.is_in, tuning.beta_sd), truncated_normal(tuning.variance_sd, 0.0)
    inner = TwoStepState(state.position[1:], state.logdensity, state.centre)
    inner, within = two_step(key_within, inner, _within(model, included), TwoStepTuning(q1, q2))
    (beta, variance), logdensity, centre = inner
    state = ReversibleJumpState(ModelPosition(included, beta, variance), logdensity, centre)

    # Lines 4 to 7, and 15: propose a term, and add it if it is out or drop it if it is in.
    new_included, log_q_model_ratio = _propose_model(key_model, included, space, beta.dtype)
    # Lines 8 and 16: the estimate of beta in that model.
    new_fit = fit_of(tuning.quadratic, space.columns(new_included))
    # Line 9: propose u for a term that is added. That of a dropped term is its present offset.
    is_added, is_dropped = new_fit.is_in & ~fit.is_in, fit.is_in & ~new_fit.is_in
    offset, log_q_u_ratio = _propose_u(
        key_u, beta - fit.estimate, is_added, is_dropped, tuning.offset_sd
    )
    # Lines 10 and 17: beta keeps its offset from the estimate.
    new_beta = jnp.where(new_fit.is_in, new_fit.estimate + offset, 0)
    # Lines 11 and 18: the variance keeps its offset from its MCELE. Other models have no variance.
    under_g, new_centre, _ = first_step(model.likelihood, model.centre, new_beta)
    new_variance = variance + (new_centre - centre) if model.has_variance else None
    # Lines 12, 13, 19 and 20: find the likelihood, and accept or reject. The Jacobian is 1.
    position = ModelPosition(new_included, new_beta, new_variance)
    log_q_ratio = log_q_model_ratio + log_q_u_ratio
    candidate = Candidate(position[1:], model.logprior(position), log_q_ratio, under_g)
    decision = decide(
        key_accept, model.likelihood, candidate, logdensity, early_rejection=early_rejection
    )

    proposed = ReversibleJumpState(position, decision.logdensity, new_centre)
    change = new_included.astype(jnp.int8) - included
    moves = Moves(jnp.stack([0 * change, change]), jnp.stack([within.outcome, decision.outcome]))
    return choose(decision.is_accepted, proposed, state), moves


def _propose_model(
    rng_key: PRNGKeyArray, included: Included, space: ModelSpace, dtype: Any
) -> tuple[Included, Float[Array, ""]]:
    """A neighbouring model, all being equally likely, and `log q(back) - log q(forth)`.

    The paper flips one column. Here a term may have several, and may bring the terms that it needs.
    """
    bundles, neighbours = space.bundles[:-1], jax.vmap(space.can_flip, (None, 0))
    forth = neighbours(included, bundles)
    proposed = included ^ jax.random.choice(rng_key, bundles, p=forth / forth.sum())
    log_ratio = jnp.log(forth.sum(dtype=dtype) / neighbours(proposed, bundles).sum(dtype=dtype))
    # Where every term is kept there is nowhere to go.
    return jnp.where(forth.any(), proposed, included), jnp.where(forth.any(), log_ratio, -jnp.inf)


def _propose_u(
    rng_key: PRNGKeyArray, offset: Array, is_added: Array, is_dropped: Array, sd: Array | float
) -> tuple[Array, Float[Array, ""]]:
    """Beta's `offset` with u in the added columns, and `log q_U(back) - log q_U(forth)`."""
    forth, back, zero = _normal_in(is_added, sd), _normal_in(is_dropped, sd), jnp.zeros_like(offset)
    u = forth.sample(rng_key, zero)
    return offset + u, back.logdensity(offset, zero) - forth.logdensity(u, zero)


def _normal_in(is_in: Bool[Array, " columns"], sd: Array | float) -> Proposal:
    """A normal proposal that moves only the entries where `is_in`."""
    return Proposal(
        lambda key, centre: jnp.where(is_in, normal(sd).sample(key, centre), centre),
        lambda value, centre: jnp.sum(stats.norm.logpdf(value, centre, sd), where=is_in),
    )


def _within(model: SelectionModel, included: Included) -> TwoStepModel:
    """The posterior of (beta, variance) in one model."""
    return TwoStepModel(
        model.likelihood,
        lambda theta: model.logprior(ModelPosition(included, *theta)),
        model.centre,
    )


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


def build_tuning(
    model: SelectionModel, *, paper: bool = False, prior_scale: float = 1.0
) -> JumpTuning:
    """The tuning that the built kernel takes. The arguments are `reversible_jump`'s."""
    return _from_data(model, precision_of(prior_scale), paper)


def precision_of(prior_scale: float) -> float:
    if not isinstance(prior_scale, jax.core.Tracer) and not 0 < prior_scale < jnp.inf:
        raise ValueError(f"`prior_scale` is {prior_scale}: it must be finite and positive.")
    return 1 / prior_scale**2


@on_any_mesh
@jax.jit(static_argnames="paper")
def _from_data(model: SelectionModel, prior_precision: float, paper: bool) -> JumpTuning:
    return tuning_from(expansion(model, prior_precision), model, prior_precision, paper)


def tuning_from(
    quadratic: Quadratic, model: SelectionModel, prior_precision: Array | float, paper: bool
) -> JumpTuning:
    """The tuning before any warm-up, from the model's `expansion`."""
    if paper:
        return PaperTuning(least_squares(model) if model.has_variance else quadratic)
    return first_tuning(quadratic, model.space, prior_precision)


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

    A step is a move within the model, then a jump that may add, drop or swap terms. In every model
    the residual has mean zero and is orthogonal to all columns, in or out. Proposals outside the
    support are rejected, and `info.within`, `.birth`, `.death` and `.swap` say why.

    With the `tuning` that `adaptation` finds, it is the sampler of `select` and `dag`, and mixes
    faster. A step is then two jumps, and the info has an entry for each.

    To pass data, priors or tuning as traced arguments, use the parts:
    `reversible_jump.build_model(X, y, **options)`, `.build_tuning(model, paper=, prior_scale=)`,
    `.init(position, model)` and `.build_kernel()`.

    Args:
        X: The standardised candidates, shaped (rows, columns). Or your own smooth
            `moments(row, beta)`, whose vector `beta` is zero in the terms that are out.
        y: The response, standardised if the link is the identity. With moments, the data.
        tuning: The one entry of `adaptation`'s parameters.
        paper: Use the paper's moves and step sizes: a two-step move, and then a flip of one term.
            By default the proposals come from a quadratic approximation to the posterior.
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
