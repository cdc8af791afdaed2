"""A jump between any two models, for the price of one solve.

A path of births and deaths runs on the surrogate, where they need no solve, and one
Metropolis-Hastings step on the posterior accepts or rejects its end (Liu's surrogate transitions).
The path is reversible for a known density: the surrogate's probability of the model, times a
Student t about that model's estimate. So the chain is exact however poor the surrogate is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxel.kernels._accept import Candidate, decide_by
from jaxel.kernels._random import normals, subkey, t_logdensity, uniforms
from jaxel.kernels.selection._model import Flat, SelectionModel
from jaxel.kernels.selection._model_space import Included, ModelSpace
from jaxel.kernels.selection._quadratic import Quadratic
from jaxel.kernels.selection._surrogate import ModelSurrogate, first_surrogate
from jaxel.runtime._arrays import choose, static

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
    """The settings of one jump: numbers, or arrays of them for several jumps."""

    tries: Any  # births and deaths tried, for each selectable term
    power: Any  # on the surrogate's probabilities; below 1, unlikely models are tried
    renewal: Any  # the share of the offset's variance that is drawn afresh


# Before warm-up a step is one of these pairs: a move within the model, and then a jump. Some paths
# are short and flattened, since the first surrogate may be so poor that every long one is rejected.
FIRST_PATHS = (
    (Path(tries=0, power=1, renewal=1), Path(tries=1.5, power=0.7, renewal=0.1)),
    (Path(tries=0, power=1, renewal=0.3), Path(tries=0.7, power=0.5, renewal=0.05)),
    (Path(tries=0, power=1, renewal=1), Path(tries=0.25, power=0.3, renewal=0.05)),
    (Path(tries=0, power=1, renewal=0.1), Path(tries=0.05, power=0.15, renewal=0)),
)
# From warm-up on, a step is one of these pairs of jumps. They were chosen on the gene network.
ADAPTED_PATHS = (
    (Path(tries=3, power=1, renewal=1), Path(tries=2, power=0.6, renewal=0.3)),
    (Path(tries=3, power=1, renewal=0.4), Path(tries=2, power=1, renewal=0.1)),
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PathTuning:
    """The surrogate, and the paths along it. A step takes one row of the `paths`, at random."""

    surrogate: ModelSurrogate
    paths: Path  # with leading axes (rows, jumps)
    is_sweep: bool = static(False)  # whether each row is a move within the model, and then a jump


class Moves(NamedTuple):
    """What a step's moves proposed, and the `Outcome` of each."""

    change: Int[Array, "*moves terms"]  # 1 to add a term, and -1 to drop it
    outcome: Int[Array, "*moves"]

    def kinds(self) -> list[Bool[Array, "*moves"]]:
        """Which moves stay within the model, and which are births, deaths and swaps."""
        adds, drops = (self.change > 0).any(axis=-1), (self.change < 0).any(axis=-1)
        return [~adds & ~drops, adds & ~drops, drops & ~adds, adds & drops]


class _Point(NamedTuple):
    included: Included
    swept: Swept
    offset: Flat  # from the model's estimate
    log_weight: Float[Array, ""]  # the model's log weight, without its evidence
    log_gain: Float[Array, ""]  # the change in the model's log probability since the path began
    log_narrowing: Float[Array, ""]  # the change in the log of the Student t's normalising constant


def first_tuning(
    quadratic: Quadratic, space: ModelSpace, prior_precision: Array | float
) -> PathTuning:
    """The tuning that needs no warm-up. `quadratic` includes a normal prior of that precision."""
    surrogate = first_surrogate(quadratic, space, prior_precision)
    return PathTuning(surrogate, stacked_paths(FIRST_PATHS, surrogate.slope.dtype), is_sweep=True)


def stacked_paths(rows: Sequence[Sequence[Path]], dtype: Any) -> Path:
    return Path(*np.moveaxis(np.array(rows, dtype), -1, 0))


def jumps(
    rng_key: PRNGKeyArray,
    state: State,
    model: SelectionModel,
    tuning: PathTuning,
    early_rejection: bool,
) -> tuple[State, Moves]:
    """Jump once for each path in a random row of the tuning's."""
    surrogate, rows = tuning.surrogate, tuning.paths
    row = len(rows.tries) * uniforms(subkey(rng_key, 0), (), rows.tries.dtype)
    paths = jax.tree.map(lambda leaf: jnp.asarray(leaf)[row.astype(int)], rows)

    def jump(carry: tuple, inputs: tuple[Array, Path]) -> tuple[tuple, Moves]:
        (state, swept), (drawn, path) = carry, inputs
        included, theta = state.position.included, model.flat(state.position)
        end, new_theta, log_q_ratio = _propose(
            drawn[1:], included, theta, swept, model, surrogate, path
        )
        position = model.position(end.included, new_theta)
        log_q_ratio += model.log_jacobian(new_theta) - model.log_jacobian(theta)
        candidate = Candidate(position[1:], model.logprior(position), log_q_ratio)
        decision = decide_by(
            drawn[0], model.likelihood, candidate, state.logdensity, early_rejection=early_rejection
        )
        proposed = state._replace(position=position, logdensity=decision.logdensity), end.swept
        change = end.included.astype(jnp.int8) - included
        return choose(decision.is_accepted, proposed, carry), Moves(change, decision.outcome)

    swept = _swept_at(surrogate, model.entries(state.position.included))
    per_try = 2 + model.space.slots.shape[1]
    count = 1 + 2 * len(surrogate.slope) + DF + MAX_TRIES * len(model.space.kept) * per_try
    drawn = uniforms(rng_key, (len(paths.tries), count), swept.dtype)
    (state, _), moves = jax.lax.scan(jump, (state, swept), (drawn, paths))
    return state, moves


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
        is_accepted = space.can_flip(old.included, bundle) & (jnp.log(thresholds[index]) < gain)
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
