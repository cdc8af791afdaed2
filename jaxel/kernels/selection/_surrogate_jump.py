"""A jump between any two models, for the price of one solve.

A path of births and deaths runs on the surrogate, where they need no solve, and one
Metropolis-Hastings step on the posterior accepts or rejects its end (Liu's surrogate transitions).
The path is reversible for a known density: the surrogate's probability of the model, times a
Student t about that model's estimate. So the chain is exact however poor the surrogate is.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxel.kernels._accept import Candidate, decide_by
from jaxel.kernels._random import normals, subkey, t_logdensity, uniforms
from jaxel.kernels.selection._model import Flat, SelectionModel
from jaxel.kernels.selection._model_space import Included
from jaxel.kernels.selection._surrogate import ModelSurrogate
from jaxel.runtime._namespaces import choose

# The degrees of freedom of the Student t. EL posteriors have heavier tails than a normal.
DF = 6
# The longest path, in tries for each term.
MAX_TRIES = 3

# The surrogate's precision, bordered by its slope, under the sweep operator (Goodnight, 1979). For
# the entries that are in, it holds minus their covariance, and in its last row their estimate.
Swept = Float[Array, "size+1 size+1"]
# The reversible jump's state, a named tuple with a `position` and a `logdensity`.
State = TypeVar("State", bound=Any)


class Path(NamedTuple):
    """The settings of one jump."""

    tries: Float[Array, ""]  # births and deaths tried, for each selectable term
    power: Float[Array, ""]  # on the surrogate's probabilities; below 1, unlikely models are tried
    renewal: Float[Array, ""]  # the share of the offset's variance that is drawn afresh


class PathTuning(NamedTuple):
    """What warm-up learns. A step takes one row of the `paths`, at random."""

    surrogate: ModelSurrogate
    paths: Path  # with leading axes (rows, jumps)

    def drawn_paths(self, rng_key: PRNGKeyArray) -> Path:
        row = len(self.paths.tries) * uniforms(subkey(rng_key, 0), (), self.paths.tries.dtype)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[row.astype(int)], self.paths)


class _Point(NamedTuple):
    included: Included
    swept: Swept
    offset: Flat  # from the model's estimate
    log_weight: Float[Array, ""]  # the model's log weight, without its evidence
    log_gain: Float[Array, ""]  # the change in the model's log probability since the path began
    log_narrowing: Float[Array, ""]  # the change in the log of the Student t's normalising constant


def jumps(
    rng_key: PRNGKeyArray,
    state: State,
    model: SelectionModel,
    surrogate: ModelSurrogate,
    paths: Path,
) -> tuple[State, tuple[Int[Array, "paths terms"], Int[Array, " paths"]]]:
    """Jump once for each of the stacked `paths`, and give what each proposed and its `Outcome`.

    A proposal is 1 for each term that it adds, and -1 for each that it drops.
    """

    def jump(carry: tuple, inputs: tuple[Array, Path]) -> tuple[tuple, tuple[Array, Array]]:
        (state, swept), (drawn, path) = carry, inputs
        included, theta = state.position.included, model.flat(state.position)
        end, new_theta, log_q_ratio = _propose(
            drawn[1:], included, theta, swept, model, surrogate, path
        )
        position = model.position(end.included, new_theta)
        log_q_ratio += model.log_jacobian(new_theta) - model.log_jacobian(theta)
        candidate = Candidate(position[1:], model.logprior(position), log_q_ratio)
        decision = decide_by(drawn[0], model.likelihood, candidate, state.logdensity)
        proposed = state._replace(position=position, logdensity=decision.logdensity), end.swept
        change = end.included.astype(jnp.int8) - included
        return choose(decision.is_accepted, proposed, carry), (change, decision.outcome)

    swept = _swept_at(surrogate, model.entries(state.position.included))
    per_try = 2 + model.space.slots.shape[1]
    count = 1 + 2 * len(surrogate.slope) + DF + MAX_TRIES * len(model.space.kept) * per_try
    drawn = uniforms(rng_key, (len(paths.tries), count), swept.dtype)
    (state, _), info = jax.lax.scan(jump, (state, swept), (drawn, paths))
    return state, info


def _propose(
    drawn: Float[Array, " uniforms"],
    included: Included,
    theta: Flat,
    swept: Swept,
    model: SelectionModel,
    surrogate: ModelSurrogate,
    path: Path,
) -> tuple[_Point, Flat, Float[Array, ""]]:
    """The path's end, its parameter, and `log q(back) - log q(forth)`."""
    space, size, most = model.space, len(theta), MAX_TRIES * len(included)
    picks, thresholds, rest = jnp.split(drawn, [most, 2 * most])
    mixing, fresh, births = jnp.split(normals(rest), [size + DF, 2 * size + DF])
    picks = jnp.sum(picks[:, None] > surrogate.chances[:-1], axis=1)

    # The t is a normal with a random scale. Draw that scale given the offset, and hold it.
    is_in = model.entries(included)
    offset = jnp.where(is_in, theta - swept[-1, :-1], 0)
    distance = jnp.sum((offset @ surrogate.root) ** 2)
    chi_square = jnp.sum(mixing**2, where=jnp.pad(is_in, (0, DF), constant_values=True))
    scale = jnp.sqrt((DF + distance) / chi_square)
    # A Crank-Nicolson step within the model. It commutes with births and deaths.
    noise = scale * is_in * (swept[:-1, :-1] @ (is_in * (surrogate.root @ fresh)))
    offset = jnp.sqrt(1 - path.renewal) * offset + jnp.sqrt(path.renewal) * noise
    births = scale * births.reshape(most, -1)

    def try_flip(index: Array, old: _Point) -> _Point:
        bundle, slots = space.bundles[picks[index]], space.slots[picks[index]]
        new = old._replace(included=old.included ^ bundle)
        new = jax.lax.scan(
            lambda point, flip: (_flip(point, *flip), None),
            new,
            (slots, slots < len(model.guess), births[index]),
            unroll=len(slots) == 1,
        )[0]
        log_weight = surrogate.log_model_weight(model, new.included)
        gain = path.power * (new.log_gain - old.log_gain + log_weight - old.log_weight)
        # A birth and a death together would be undone in the other order.
        is_whole = ~(bundle & old.included).any() | ~(bundle & new.included).any()
        is_accepted = is_whole & space.holds(new.included) & (jnp.log(thresholds[index]) < gain)
        new = new._replace(log_weight=log_weight, log_gain=old.log_gain + gain)
        return choose(is_accepted, new, old)

    zero = jnp.zeros_like(scale)
    start = _Point(included, swept, offset, surrogate.log_model_weight(model, included), zero, zero)
    tries = jnp.minimum(jnp.ceil(path.tries * space.selectable.sum()), most).astype(int)
    end = jax.lax.fori_loop(0, tries, try_flip, start)

    is_now_in = model.entries(end.included)
    offset = jnp.where(is_now_in, end.offset, 0)
    back = t_logdensity(distance, is_in.sum(), DF)
    forth = t_logdensity(jnp.sum((offset @ surrogate.root) ** 2), is_now_in.sum(), DF)
    new_theta = jnp.where(is_now_in, end.swept[-1, :-1] + offset, 0)
    return end, new_theta, back - forth - end.log_gain - end.log_narrowing


def _flip(point: _Point, entry: Array, is_real: Bool[Array, ""], noise: Array) -> _Point:
    """The paper's birth or death of one entry, with the others following their regression on it."""
    swept, column, pivot = _sweep(point.swept, entry, is_real)
    is_birth, is_own = pivot > 0, is_real & (jnp.arange(len(point.offset)) == entry)
    change = jnp.where(is_birth, noise / jnp.sqrt(abs(pivot)), -jnp.sum(point.offset, where=is_own))
    # Entries that are out get an offset too, which is never read: a birth overwrites it.
    offset = point.offset + change * column[:-1] / jnp.where(is_birth, -1, pivot)
    half = jnp.log(abs(pivot)) / 2
    return point._replace(
        swept=swept,
        offset=jnp.where(is_own, is_birth * change, offset),
        log_gain=point.log_gain + column[-1] ** 2 / pivot / 2 - half,
        log_narrowing=point.log_narrowing + half,
    )


def _sweep(swept: Swept, entry: Array, is_real: Bool[Array, ""]) -> tuple[Swept, Array, Array]:
    """Take `entry` in or out, if it `is_real`. Also its column, and its pivot: negative if in."""
    is_own = is_real & (jnp.arange(len(swept)) == entry)
    column = jnp.where(is_real, swept.at[entry].get(mode="clip"), 0)
    pivot = jnp.where(is_real, column.at[entry].get(mode="clip"), 1)
    signed = jnp.where(is_own, -jnp.sign(pivot), column)
    others = jnp.where(is_own | is_own[:, None], 0, swept)
    return others - signed * (signed / pivot)[:, None], column, pivot


def _swept_at(surrogate: ModelSurrogate, is_in: Bool[Array, " size"]) -> Swept:
    root, slope = surrogate.root, surrogate.slope
    matrix = jnp.vstack([jnp.column_stack([root @ root.T, slope]), jnp.append(slope, 0)])
    return jax.lax.fori_loop(0, len(slope), lambda j, old: _sweep(old, j, is_in[j])[0], matrix)
