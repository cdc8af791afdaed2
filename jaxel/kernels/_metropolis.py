"""The cycle of Metropolis-Hastings moves that the analyses run, as a BlackJAX kernel."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxel.kernels._accept import Outcome
from jaxel.kernels._algorithm import bound_algorithm, flat_prior
from jaxel.kernels._random import subkey
from jaxel.kernels.moves._move import Cycle, CycleState, FlatPosterior, Kind, step
from jaxel.likelihood._equation import Moments, Split
from jaxel.likelihood._layout import Flattened, Layout, require_unknowns
from jaxel.likelihood._likelihood import Likelihood, build_likelihood
from jaxel.runtime._forks import refuse_forked_process
from jaxel.runtime._transformations import on_any_mesh
from jaxel.runtime.compiling._functions import as_pytree, capture_within
from jaxel.runtime.compiling._modules import showing_modules, unknowns_of

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

LogPrior = Callable[[PyTree], Float[Array, ""]]


class MetropolisState(NamedTuple):
    """A position and its log posterior density."""

    position: PyTree
    logdensity: Float[Array, ""]


class MetropolisInfo(NamedTuple):
    """For each move of the step, whether it was accepted, and the `Outcome` that says why not."""

    is_accepted: Bool[Array, " moves"]
    outcome: Int[Array, " moves"]


class TreePosterior(NamedTuple):
    """A likelihood and a prior, of a parameter of any structure."""

    likelihood: Likelihood
    logprior_fn: LogPrior

    @classmethod
    def of(
        cls, moments: Moments, data: PyTree, logprior_fn: LogPrior | None, **sampling: Any
    ) -> "TreePosterior":
        refuse_forked_process()  # flattening the guess would hang before any program could refuse
        if logprior_fn is not None and not callable(logprior_fn):
            raise ValueError(
                f"`logprior_fn` is a {type(logprior_fn).__name__}: pass a function from the "
                "parameter to its log prior density, or None for a flat prior."
            )
        return cls(
            build_likelihood(moments, data, **sampling), as_pytree(logprior_fn or flat_prior)
        )

    def captured(self, guess: PyTree) -> "TreePosterior":
        """The same posterior, whose compiled code serves any with the same steps and shapes."""

        def use(posterior: TreePosterior) -> tuple:
            layout, flat = posterior.flatten(guess)
            theta, likelihood = layout.unflatten(flat), posterior.likelihood
            return likelihood.moments.matrix(likelihood.data, theta), posterior.logprior_fn(theta)

        return capture_within(self, use)

    def flatten(self, theta: PyTree) -> tuple[Layout, Float[Array, " size"]]:
        """The layout of `theta`, and its flat value.

        Python's own numbers take the data's precision.
        """
        layout = Layout.like(theta := unknowns_of(theta))
        require_unknowns(layout.size)
        dtype = jnp.result_type(*jax.tree.leaves((theta, self.likelihood.data)), float)
        return layout, layout.flatten(theta, jnp.promote_types(dtype, jnp.float32))

    def flat(self, layout: Layout) -> FlatPosterior:
        """The same posterior, of the flattened parameter."""
        moments, split = self.likelihood.moments, None
        if isinstance(moments, Split):
            g = moments.g and Flattened(moments.g, layout, "g")
            split = Split(g, moments.h and Flattened(moments.h, layout, "h"))
        likelihood = replace(self.likelihood, moments=Flattened(moments, layout))
        return FlatPosterior(likelihood, Partial(_flat_logprior, self.logprior_fn, layout), split)


@on_any_mesh
def init(position: PyTree, posterior: TreePosterior) -> MetropolisState:
    """The state at `position`. Outside the support its `logdensity` is `-inf`."""
    layout, flat = posterior.flatten(position)
    model = posterior.flat(layout)
    logdensity = jnp.fmax(model.likelihood(flat) + model.logprior(flat), -jnp.inf)
    return showing_modules(MetropolisState(layout.unflatten(flat), logdensity.astype(flat.dtype)))


@on_any_mesh
def kernel(
    rng_key: PRNGKeyArray, state: MetropolisState, posterior: TreePosterior, cycle: Cycle
) -> tuple[MetropolisState, MetropolisInfo]:
    layout, flat = posterior.flatten(state.position)
    model = posterior.flat(layout)

    def move(state: CycleState, index: Array) -> tuple[CycleState, Array]:
        state, record = step(model, cycle, subkey(rng_key, index), state, index)
        return state, record.outcome

    start = CycleState(flat, state.logdensity, unknown_centre(cycle, flat))
    end, outcomes = jax.lax.scan(move, start, jnp.arange(len(cycle.schedule)))
    info = MetropolisInfo(outcomes == Outcome.ACCEPTED, outcomes)
    return showing_modules(MetropolisState(layout.unflatten(end.position), end.logdensity)), info


def metropolis(
    moments: Moments, data: PyTree, logprior_fn: LogPrior | None, *, cycle: Cycle, **sampling: Any
) -> "SamplingAlgorithm":
    """The sampler of `fit` and `sample`, with BlackJAX's `init` and `step`.

    A step is a cycle of eight Metropolis-Hastings moves. `adaptation` chooses and tunes them, among
    independence proposals, a random walk, screened proposals for moments that jump, Hamiltonian
    trajectories and two-step moves. Proposals outside the support are rejected.

    A cycle tuned for one posterior is exact for any other, so inside a Gibbs sweep you may build
    the kernel again for each value of the other blocks. Call `init` again there too.

    Args:
        moments: `moments(row, theta)`, a ready equation, or a `Split`.
        data: A pytree of arrays with the rows on the first axis.
        logprior_fn: The log prior density of theta, or `None` for a flat prior.
        cycle: The moves and their tuning: the one entry of `adaptation`'s parameters.
        **sampling: `family`, `temperature` and the sampling design, as in `log_likelihood`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxel
        >>> model = jaxel.equations.mean(), jnp.array([1.0, 2.0, 3.0, 4.0, 10.0]), None
        >>> warm_up = jaxel.adaptation(jaxel.metropolis, *model)
        >>> (state, parameters), _ = warm_up.run(jax.random.key(0), 0.0)
        >>> state, info = jaxel.metropolis(*model, **parameters).step(jax.random.key(1), state)
        >>> bool(1 < state.position < 10), info.is_accepted.shape
        (True, (8,))
    """
    return bound_algorithm(
        init, kernel, TreePosterior.of(moments, data, logprior_fn, **sampling), cycle
    )


def unknown_centre(cycle: Cycle, positions: Float[Array, "*chains size"]) -> Array:
    """The `centre` of states at which no two-step move has found the MCELE."""
    moves: Any = [move for move in cycle.moves if move.kind is Kind.TWO_STEP]
    size2 = len(moves[0].guess) if moves else 0
    return jnp.full((*positions.shape[:-1], size2), jnp.nan, positions.dtype)


def _flat_logprior(logprior_fn: LogPrior, layout: Layout, flat: Array) -> Float[Array, ""]:
    if jnp.size(value := logprior_fn(layout.unflatten(flat))) != 1:
        raise ValueError(
            f"`logprior_fn` returned shape {jnp.shape(value)}: sum the log densities to a single "
            "number."
        )
    return jnp.reshape(value, ()).astype(flat.dtype)
