"""The root of equations that jump: a point near which zero lies in the hull of their values.

For a quantile regression that is its classical fit. Merrill's method finds one with no derivative.
It cuts space into simplices, in two layers. A corner of the lower layer is labelled by its offset
from the start, and one of the upper layer by the equations there. Exactly one path of faces whose
labels have zero in their hull leads from the start to the upper layer. It then starts again from
that end, on a finer mesh.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxel.likelihood.matrices._linalg import matmul
from jaxel.runtime._arrays import choose

Vector = Float[Array, " size"]

# The first mesh is one standard error wide, and each further one is this many times as fine.
REFINEMENT = 4
# A root counts as found once it is known to this many standard errors.
COARSEST = 1 / 16
# A path is given up after this many faces, times the square of (the size + 1).
LONGEST_PATH = 100


class _Path(NamedTuple):
    corners: Int[Array, "size+2 size+1"]  # in meshes from the start; the last entry is the layer
    inverse: Float[Array, "size+2 size+1"]  # of the face's labels; zero for the corner outside it
    outside: Int[Array, ""]
    faces: Int[Array, ""]


def sign_change(
    equations: Callable[[Vector], Vector], like: Vector, finest: Float[Array, ""]
) -> tuple[Vector, Bool[Array, ""]]:
    """A root of `equations` to within the `finest` mesh, and whether one was found.

    They must be scaled so that `equations(z)` is roughly `z` less the root, in standard errors.
    """
    size, dtype = len(like), like.dtype
    tiny = float(jnp.finfo(dtype).eps) ** 0.5
    # Ties would let a path circle, so it aims a little off zero, in no special direction.
    aim = jnp.asarray(np.append(1, tiny * np.sqrt(np.pi + np.arange(size)) / size), dtype)
    corners = np.tri(size + 2, size + 1, -1, dtype=np.int32)
    middle = corners[:-1, :-1].mean(axis=0).astype(dtype)
    labels = np.column_stack([np.ones(size + 1), corners[:-1, :-1] - middle])
    inverse = np.vstack([np.linalg.inv(labels.T), np.zeros(size + 1)]).astype(dtype)
    first = _Path(*map(jnp.asarray, (corners, inverse, np.int32(size + 1), np.int32(0))))

    def refined(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        start, mesh, _ = carry

        def next_face(path: _Path) -> _Path:
            corner = path.corners[path.outside]
            offset = corner[:-1].astype(dtype) - middle
            label = jnp.where(corner[-1] > 0, equations(start + mesh * offset), offset)
            # The simplex method's ratio test picks the corner that gives way to this one.
            shares, change = (matmul(path.inverse, x) for x in (aim, jnp.append(1, label)))
            is_falling = change > tiny * jnp.abs(change).max()
            leaving = jnp.argmin(jnp.where(is_falling, shares / change, jnp.inf)).astype(jnp.int32)
            row = path.inverse[leaving] / change[leaving]
            inverse = (path.inverse - jnp.outer(change, row)).at[leaving].set(0)
            # In Kuhn's triangulation the next simplex has that corner reflected in its neighbours.
            before, here, after = path.corners[(leaving + np.arange(-1, 2)) % (size + 2)]
            corners = path.corners.at[leaving].set(before + after - here)
            return _Path(corners, inverse.at[path.outside].set(row), leaving, path.faces + 1)

        def goes_on(path: _Path) -> Bool[Array, ""]:
            is_open = jnp.isfinite(path.inverse).all() & (path.corners[path.outside, -1] < 2)
            return is_open & (path.faces < LONGEST_PATH * (size + 1) ** 2)

        end = jax.lax.while_loop(goes_on, next_face, first)
        offsets = end.corners[:, :-1].astype(dtype) - middle
        root = start + mesh * matmul(matmul(end.inverse, aim), offsets)
        has_ended = (end.corners[end.outside, -1] == 2) & jnp.isfinite(root).all()
        root, mesh = choose(has_ended, (root, mesh / REFINEMENT), (start, mesh))
        return root, mesh, has_ended

    begun = jnp.zeros_like(like), jnp.ones((), dtype), jnp.asarray(True)
    least = jnp.minimum(jnp.maximum(finest, tiny), COARSEST)
    root, mesh, _ = jax.lax.while_loop(lambda now: now[2] & (now[1] >= least), refined, begun)
    return root, mesh < COARSEST
