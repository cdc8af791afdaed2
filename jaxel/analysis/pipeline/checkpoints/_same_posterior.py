"""Whether a checkpoint's stored log densities are those of the posterior at hand."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxel.driver._sampling import Description
from jaxel.runtime.placement._chunks import chunk_size, concatenated, count_chains, map_chains

# Log densities agree if they differ by less than this, which is far above any machine's rounding
# error and far below what could move a posterior.
TOLERANCE = 1e-5
# Log ratios this far below the best are not compared: they hold no mass, and near the support's
# edge they have no precision.
NEGLIGIBLE = 60.0
# This many stored draws are checked, beside those with each parameter's least and greatest value.
CHECKED_DRAWS = 256
# Positions are evaluated as if there were this many, so that one program serves any number.
BATCH = 128


def terms_at(model: Description, positions: PyTree) -> np.ndarray:
    """The log ratio and the log prior of each position, with `-inf` for NaN."""
    entries = max((np.size(leaf) for leaf in jax.tree.leaves(model.terms)), default=1)
    chunk, count = chunk_size(BATCH, entries), count_chains(positions)
    filled = jax.tree.map(lambda leaf: leaf[np.arange(max(count, chunk)) % count], positions)
    return np.fmax(map_chains(_terms_of_each, model.terms, filled, chunk)[:count], -np.inf)


def _terms_of_each(terms: Any, positions: PyTree) -> Any:
    return jax.vmap(terms)(positions)


def agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two values of `terms_at` are of one posterior."""
    is_allowed = np.isfinite(theirs[:, 1])
    ratios = [terms[is_allowed, 0] for terms in (ours, theirs)]
    floor = max(ratio.max(initial=-1e300) for ratio in ratios) - NEGLIGIBLE
    first, second = (np.maximum(ratio, floor) for ratio in ratios)
    is_same_ratio = np.allclose(first, second, rtol=0, atol=TOLERANCE)
    return is_same_ratio and _differ_by_a_constant(ours[:, 1], theirs[:, 1])


def explain(model: Description, states: PyTree, records: PyTree = None) -> bool:
    """Whether the model gives these states and records their log densities, but for a constant."""
    parts = [(states.position, states.logdensity)]
    if records is not None:
        pairs = records.position, records.logdensity
        parts.append(jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), pairs))
    positions, stored = concatenated(parts)
    inside = np.flatnonzero(np.isfinite(stored))
    if not len(inside):
        return True
    values = np.hstack(
        [leaf[inside].reshape(len(inside), -1) for leaf in jax.tree.leaves(positions)]
    )
    evenly = np.linspace(0, len(inside) - 1, CHECKED_DRAWS).astype(int)
    chosen = inside[np.unique(np.r_[evenly, values.argmin(axis=0), values.argmax(axis=0)])]
    recomputed = terms_at(model, jax.tree.map(lambda leaf: leaf[chosen], positions)).sum(axis=1)
    if len(np.unique(stored[chosen])) == 1:  # any two single values differ by a constant
        return np.allclose(recomputed, stored[chosen], 0, TOLERANCE + model.slack)
    return _differ_by_a_constant(recomputed, stored[chosen], 2 * model.slack)


def _differ_by_a_constant(ours: np.ndarray, theirs: np.ndarray, slack: float = 0.0) -> bool:
    is_finite = np.isfinite(theirs)
    if not np.array_equal(np.isfinite(ours), is_finite):
        return False
    ours, theirs = ours[is_finite], theirs[is_finite]
    if not len(ours):
        return True
    best = theirs.argmax()
    return np.allclose(ours - ours[best], theirs - theirs[best], TOLERANCE / 100, TOLERANCE + slack)
