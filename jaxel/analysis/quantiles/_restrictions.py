"""What the user says of the levels together: shared and shrunk terms, and lines in order."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline._prior import Prior, PriorKind
from jaxel.analysis.pipeline._term_prior import columns_named
from jaxel.analysis.quantiles._working import WorkingRows
from jaxel.formulas.design._design import RegressionDesign
from jaxel.likelihood.designs._padding import padded_size
from jaxel.runtime._warnings import listing

# Up to this many dimensions, finding the rows' convex hull is quicker than checking them all.
HULL_DIMENSIONS = 4
# A start keeps this share of the gap between parallel lines at every row, to be well inside.
LEAST_GAP = 0.3


class Restrictions(NamedTuple):
    shared: list[str]
    shrink: dict[str, float]
    noncrossing: bool

    @classmethod
    def of(
        cls, design: RegressionDesign, shared: Any, shrink: Any, noncrossing: bool
    ) -> "Restrictions":
        shared = [shared] if isinstance(shared, str) else () if shared is None else shared
        if not isinstance(shrink, Mapping | None) or not all(
            isinstance(sd, Real) and 0 < float(sd) < np.inf for sd in (shrink or {}).values()
        ):
            raise ValueError(
                f"`shrink` is {shrink!r}: give a positive sd by term, such as {{'x': 0.05}}. For "
                "none at all, name the term in `shared`."
            )
        named = {column for name in shared for column in columns_named(name, design, "shared")}
        sds = {
            column: float(sd)
            for name, sd in (shrink or {}).items()
            for column in columns_named(name, design, "shrink")
        }
        if both := sorted(named & set(sds)):
            raise ValueError(f"{listing(both)} is both shared and shrunk: choose one.")
        if len(named) == len(design.columns):
            raise ValueError(
                "With every term shared, all levels would have one line: leave the intercept out "
                "of `shared`."
            )
        return cls([name for name in design.columns if name in named], sds, bool(noncrossing))

    def require_none(self) -> None:
        if given := [name for name, value in self._asdict().items() if value]:
            raise ValueError(f"`{given[0]}` ties the levels together, and so needs joint=True.")


class Sharing(NamedTuple):
    """The layout of a flat parameter in which some coefficients stand for all levels."""

    matrix: Float[np.ndarray, "coefficients size"]

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def unflatten(self, flat: Array) -> Array:
        return flat @ self.matrix.T


def sharing_matrix(levels: int, terms: int, shared: int) -> Float[np.ndarray, "coefficients size"]:
    """From each level's own working coordinates, and then the shared ones, to all of them."""
    separate, common = np.eye(terms)[:, : terms - shared], np.eye(terms)[:, terms - shared :]
    return np.hstack([np.kron(np.eye(levels), separate), np.tile(common, (levels, 1))])


def shrunk(
    prior: Prior,
    shrink: dict[str, float],
    terms: Sequence[str],
    central: int,
    to: AffineCoordinates,
) -> Prior:
    """The prior, times a normal density for each level's difference from the central level."""
    if not shrink:
        return prior
    rows = to.matrix.reshape(-1, len(terms), to.size)[:, [terms.index(name) for name in shrink]]
    differences = np.delete(rows - rows[central], central, axis=0)
    sds = np.array([*shrink.values()])
    return prior._replace(logdensity=Partial(_with_normals, prior.logdensity, differences, sds))


def _with_normals(logdensity: Callable, matrix: Array, sds: Array, flat: Array) -> Array:
    return logdensity(flat) + norm.logpdf(matrix @ flat, scale=sds).sum()


def in_order(rows: WorkingRows, taus: np.ndarray, sharing: np.ndarray) -> Callable:
    """A pytree callable: whether a flat parameter's lines rise with `taus` at every row."""
    by_level = sharing.reshape(len(taus), -1, sharing.shape[1])[np.argsort(taus)]
    corners = _extreme_rows(rows.x[rows.has_weight])
    corners = corners[np.arange(padded_size(len(corners))) % len(corners)]
    return Partial(_is_in_order, np.diff(by_level, axis=0), corners.T)


def _is_in_order(gaps: Array, rows: Array, flat: Array) -> Bool[Array, ""]:
    return (gaps @ flat @ rows >= 0).all()


def ordered(prior: Prior, is_in_order: Callable) -> Prior:
    """The prior, cut down to lines in order. It then lacks its constant."""
    kind = PriorKind.UNKNOWN if prior.kind is PriorKind.NORMALISED else prior.kind
    return prior._replace(logdensity=Partial(_where, is_in_order, prior.logdensity), kind=kind)


def _where(is_allowed: Callable, logdensity: Callable, flat: Array) -> Array:
    return jnp.where(is_allowed(flat), logdensity(flat), -jnp.inf)


def uncrossed(rows: WorkingRows, taus: np.ndarray, fits: np.ndarray) -> np.ndarray:
    """The fits, moved towards parallel lines as far as it takes to put them in order."""
    x, order = rows.x[rows.has_weight], np.argsort(taus)
    rise = np.linalg.lstsq(x, np.ones(len(x)))[0]  # the intercept, if there is one
    heights = np.sort((fits - fits.mean(axis=0)) @ (rows.weights @ rows.x)) + 1e-3 * taus[order]
    parallel = fits.mean(axis=0) + heights[np.argsort(order), None] * rise
    gaps, wanted = (np.diff(lines[order], axis=0) @ x.T for lines in (fits, parallel))
    is_short = (gaps < LEAST_GAP * wanted) & (wanted > 0)
    share = ((LEAST_GAP * wanted - gaps)[is_short] / (wanted - gaps)[is_short]).max(initial=0)
    return fits + share * (parallel - fits)


def _extreme_rows(x: np.ndarray) -> np.ndarray:
    """Rows among which every linear function has its least value."""
    from scipy.spatial import ConvexHull, QhullError

    x = np.unique(x, axis=0)
    scores, sizes, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    scores = scores[:, sizes > 1e-9 * sizes[0]]
    if scores.shape[1] == 1:
        return x[[scores.argmin(), scores.argmax()]]
    try:
        return x[ConvexHull(scores).vertices] if 1 < scores.shape[1] <= HULL_DIMENSIONS else x
    except QhullError:
        return x
