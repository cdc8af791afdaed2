"""What the likelihood asks of a moment function, and how two of them make one."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxel.likelihood._columns import as_column
from jaxel.likelihood.matrices._matrix import Dense, Matrix, beside
from jaxel.runtime.compiling._functions import as_pytree
from jaxel.runtime.compiling._jaxprs import Jump, jump_of
from jaxel.runtime.compiling._modules import unknowns_of

Moments = Callable[..., Any]  # (row, theta), or (row, theta1, theta2) for `h`


class Equation:
    """A moment function that also says what it knows. Subclasses are pytrees."""

    def __call__(self, row: PyTree, *theta: PyTree) -> Array:
        """The moments of one row."""
        return (
            self.matrix(jax.tree.map(lambda x: jnp.asarray(x)[None], row), *theta)
            .dense()
            .columns[:, 0]
        )

    def matrix(self, data: PyTree, *theta: PyTree) -> Matrix:
        """The moments of all rows."""
        raise NotImplementedError

    def root(
        self, weights: Float[Array, " rows"], data: PyTree, theta1: PyTree, guess: PyTree
    ) -> PyTree | None:
        """The MCELE under `weights`, if it is known without a root-find."""
        return None

    def observations_in_row(self, data: PyTree) -> int:
        """How many observations one row of the data holds, which multiplies its work."""
        return 1

    @property
    def is_smooth(self) -> bool | None:
        """Whether the moments are differentiable in theta; `None` if that is not known."""
        return None

    @property
    def has_one_root(self) -> bool:
        """Whether the moments are known to be linear, or the slope of a convex loss."""
        return False

    @property
    def design_key(self) -> Hashable | None:
        """Equal for two equations whose factored matrices have the same design."""
        return None

    @property
    def term_keys(self) -> tuple[Hashable, Hashable] | None:
        """Where a dict of data holds a column for each entry of theta, and one for each equation.

        It is `None` unless columns of zeros may be added to both.
        """
        return None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class RowFunction(Equation):
    """A user's moment function, of which nothing more is known."""

    function: Moments

    def matrix(self, data: PyTree, *theta: PyTree) -> Dense:
        def of_row(row: PyTree) -> Array:
            parts = jax.tree.leaves(self.function(row, *theta))
            if not parts:
                raise ValueError("The moment function returned nothing: return a scalar or vector.")
            moments = jnp.concatenate([jnp.ravel(part) for part in parts])
            return moments.astype(jnp.result_type(moments, float))

        return Dense(jax.vmap(of_row, out_axes=1)(data))


@jax.tree_util.register_pytree_node_class
class Split(Equation):
    """Moments in two parts, `g(row, theta1)` and `h(row, theta1, theta2)`.

    It is itself a moment function, of `theta = (theta1, theta2)`. Either part may be `None`.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> split = jaxel.Split(lambda x, mu: x - mu, lambda x, mu, var: (x - mu) ** 2 - var)
        >>> split(3.0, (1.0, 1.0)).tolist()
        [2.0, 3.0]
    """

    def __init__(self, g: Moments | None, h: Moments | None) -> None:
        if g is None and h is None:
            raise ValueError("`g` and `h` are both None: give at least one moment function.")
        self.g = None if g is None else as_equation(g)
        self.h = None if h is None else as_equation(h)

    def matrix(self, data: PyTree, *theta: PyTree) -> Matrix:
        if not isinstance(theta[-1], tuple | list) or len(theta[-1]) != 2:
            raise ValueError("The parameter of split moments is a pair: pass (theta1, theta2).")
        theta1, theta2 = theta[-1]
        parts = (self.g, (theta1,)), (self.h, (theta1, theta2))
        return side_by_side(
            [(part, part.matrix(data, *arguments)) for part, arguments in parts if part is not None]
        )

    @property
    def is_smooth(self) -> bool | None:
        return all_smooth([part for part in (self.g, self.h) if part is not None])

    def tree_flatten(self) -> tuple[tuple, None]:
        return (self.g, self.h), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple) -> "Split":
        split = object.__new__(cls)
        split.g, split.h = parts
        return split


def side_by_side(parts: list[tuple[Equation, Matrix]]) -> Matrix:
    """The matrices of several equations, side by side."""
    (first, matrix), *others = parts
    for equation, other in others:
        is_shared = first.design_key is not None and first.design_key == equation.design_key
        matrix = beside(matrix, other, same_design=is_shared)
    return matrix


def all_smooth(equations: list[Equation]) -> bool | None:
    """Whether all are smooth; `None` if that turns on one that does not know."""
    answers = [equation.is_smooth for equation in equations]
    return False if False in answers else None if None in answers else True


def may_jump(moments: Equation, data: PyTree, *theta: PyTree) -> bool:
    """Whether the moments jump in the last of `theta`, or if that is not known, their code may."""
    if moments.is_smooth is not None:
        return not moments.is_smooth
    program = jax.make_jaxpr(lambda last: moments.matrix(data, *theta[:-1], last))(theta[-1])
    return jump_of(program.jaxpr) >= Jump.POSSIBLE


def as_equation(moments: Moments) -> Equation:
    if isinstance(moments, Equation):
        return moments
    if not callable(moments):
        raise ValueError(
            f"The moments are a {type(moments).__name__}: pass a function of (row, theta)."
        )
    return RowFunction(as_pytree(moments))


def as_rows(data: Any) -> tuple[PyTree, int]:
    """The data as a pytree of arrays, and their number of rows. A frame becomes a dict."""
    if hasattr(data, "columns") and not isinstance(data, tuple):
        data = {name: data[name] for name in data.columns}
    data = jax.tree.map(as_column, data, is_leaf=is_list_of_numbers)
    shapes = [leaf.shape for leaf in jax.tree.leaves(data)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"The data's arrays have shapes {shapes}: each needs the same rows, at least one, on "
            "its first axis. Pass constants through the moment function's closure."
        )
    return data, lengths.pop()


def take_named(data: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Replace each option that names a column by that column. Text columns leave the data."""
    named = {option: name for option, name in options.items() if isinstance(name, str)}
    if not named:
        return data, options
    keys = list(data) if isinstance(data, Mapping) else list(getattr(data, "columns", ()))
    for option, name in named.items():
        if name not in keys:
            raise ValueError(
                f"`{option}` names {name!r}, which the data lack: pass a dict or a frame with "
                "that column, or pass an array."
            )
    columns = {key: data[key] for key in keys}
    options = options | {option: columns[name] for option, name in named.items()}
    for name in set(named.values()):
        if (
            not isinstance(columns[name], jax.Array)
            and np.asarray(columns[name]).dtype.kind not in "biuf"
        ):
            del columns[name]
    return columns, options


def as_floats(theta: PyTree) -> PyTree:
    """A parameter's unknowns as floating-point arrays, none of them weakly typed."""
    unknowns = unknowns_of(theta)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, float)), unknowns)


def is_list_of_numbers(node: Any) -> bool:
    """Whether `node` is a list, or a list of lists, that stands for one array."""
    return isinstance(node, list) and all(np.isscalar(x) or is_list_of_numbers(x) for x in node)
