"""How an inference moves with its inputs: the derivative is attached where a search has ended.

No loop is differentiated. Each public function searches with its inputs held constant, and then
gives `answered` a cheap function that has the same derivatives as its answer.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PyTree

from jaxel.kernels._target import Target
from jaxel.kernels.moves._mixture import regular_root
from jaxel.likelihood._closed_moments import ClosedMoments
from jaxel.likelihood._layout import Layout
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.designs._sampling_design import SamplingDesign
from jaxel.likelihood.matrices._linalg import cholesky_and_inverse, matmul
from jaxel.runtime._placement import lanes_in_turn
from jaxel.runtime._transformations import is_tracing, on_any_mesh
from jaxel.runtime.compiling._functions import Captured, as_pytree, capture, capture_within
from jaxel.runtime.compiling._program import Program

Square = Float[Array, "size size"]
OfFlat = Callable[[Array], Array]

# The widest gap between neighbouring floats, in sds, at which a covariance keeps three digits.
COARSEST = 0.03


def search(program: Program) -> Callable:
    """Decorates a compiled search, to whose results `answered` can attach a derivative."""
    return on_any_mesh(lanes_in_turn(program, is_search=True))


class Inputs(NamedTuple):
    """An inference's functions of the flat parameter. Its leaves are all that can move it."""

    moments: ClosedMoments
    sampling: SamplingDesign
    logprior: Captured
    function: Captured
    numbers: PyTree  # any others, such as a level

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.moments, None, self.sampling)

    def logposterior(self, point: Array) -> Float[Array, ""]:
        return (self.likelihood(point) + self.logprior(point)).astype(point.dtype)

    def precomputed(self) -> "Inputs":
        functions = self.logprior.precomputed(), self.function.precomputed()
        return Inputs(self.moments.precomputed(), self.sampling, *functions, self.numbers)


class Rule(NamedTuple):
    """How one kind of answer moves."""

    # Takes the inputs, a copy that moves only in derivatives of a higher order than the first, and
    # what the search found. Gives arrays with the derivatives of the answer's, and for each array
    # where those hold. Elsewhere they become NaN.
    local: Callable[..., tuple[tuple[Array, ...], tuple]]
    # Given the inputs, and them again with true for each leaf that moves: raises if the code shows
    # a jump that `local` would miss, and otherwise returns keywords for it.
    check: Callable[[Inputs, Inputs], dict[str, Any]]


class Question(NamedTuple):
    """What a search is given: a posterior and a function of the flat parameter, and a guess."""

    model: Target
    function: OfFlat
    guess: Float[Array, " size"]
    numbers: PyTree = None  # any others, such as a level


def answered(search: Callable, rule: Rule, question: Question, *more: Any) -> tuple[Any, PyTree]:
    """What `search(question, *more)` found, and its answer with the derivatives of `rule`.

    Those are zero unless `found.is_found`.
    """
    if not is_tracing():
        return search(question, *more)
    return _answered(search, rule, question, more)


@on_any_mesh
def _answered(search: Callable, rule: Rule, question: Question, more: tuple) -> tuple[Any, PyTree]:
    (model, function, guess, numbers), likelihood = question, question.model.likelihood
    functions = capture(model.logprior, guess), capture(function, guess)
    inputs = Inputs(ClosedMoments.of(likelihood, guess), likelihood.sampling, *functions, numbers)
    found, answer = search(question, *more)
    return found, _attached(rule, inputs, answer, found)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(rule: Rule, inputs: Inputs, answer: PyTree, found: Any) -> PyTree:
    return answer


@partial(_attached.defjvp, symbolic_zeros=True)
def _attached_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    (inputs, _, found), answer = primals, _attached(rule, *primals)
    structure, changes = jax.tree.structure(inputs), jax.tree.leaves(tangents[0])
    moves = [
        not isinstance(change, SymbolicZero) and jax.typeof(change).dtype != jax.dtypes.float0
        for change in changes
    ]
    options = rule.check(inputs, jax.tree.unflatten(structure, moves))
    moved = {place: changes[place] for place in np.flatnonzero(moves).tolist()}
    return answer, _change_of(rule, tuple(options.items()), inputs, found, answer, moved)


@partial(jax.jit, static_argnums=(0, 1))
def _change_of(
    rule: Rule, options: tuple, inputs: Inputs, found: Any, answer: PyTree, moved: dict[int, Array]
) -> PyTree:
    """The answer's change, for changes of the inputs' leaves at some places."""
    leaves, structure = jax.tree.flatten(inputs)

    def guarded(moving: dict[int, Array]) -> dict[int, Array]:
        # A selection, unlike a product with zero, keeps a failed data set's NaN out of the gradient
        # by what a batch shares.
        return {place: only_where(found.is_found, leaf) for place, leaf in moving.items()}

    def given(moving: dict[int, Array]) -> Inputs:
        chosen = [moving.get(place, leaf) for place, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, chosen).precomputed()

    def local(moving: dict[int, Array]) -> tuple[Array, ...]:
        moving = guarded(moving)
        parts, are_regular = rule.local(given(moving), held, found, **dict(options))
        # The NaN of an irregular answer must reach even an input that only moves a comparison.
        total = sum(jnp.sum(leaf) for leaf in moving.values())
        return tuple(
            only_where(found.is_found, part + jnp.where(is_regular, 0, jnp.nan) * total).astype(
                like.dtype
            )
            for part, is_regular, like in zip(parts, are_regular, answer, strict=True)
        )

    moving = {place: leaves[place] for place in moved}
    held = given(guarded(moving))
    return jax.jvp(local, (moving,), (moved,))[1]


def only_where(condition: Bool[Array, "..."], values: Array) -> Array:
    """`values`, with a derivative of zero where `condition` is false."""
    return jnp.where(condition, values, jax.lax.stop_gradient(values))


def is_resolved(point: Array, basis: Square) -> Bool[Array, ""]:
    """Whether rounding `point` moves it by a negligible share of a standard deviation."""
    roundings = jnp.finfo(point.dtype).eps * jnp.abs(point)
    return (jnp.abs(regular_root(basis)[1]) * roundings).max() < COARSEST


def value_and_slope(function: OfFlat, point: Array) -> tuple[Array, Array]:
    try:
        return jax.value_and_grad(function)(point)
    except ValueError:  # a `while_loop` in the user's code allows forward mode alone
        return function(point), jax.jacfwd(function)(point)


def moving_mode(logdensity: OfFlat, mode: Array, basis: Square) -> Float[Array, " size"]:
    """`mode`, which moves as the maximum of `logdensity` does. `basis` scales its Hessian."""

    def newton(change_of_slope: OfFlat, slope: Array) -> Array:
        return -matmul(inverse_and_logdet(-jax.jacfwd(change_of_slope)(slope))[0], slope)

    def slope(shift: Array) -> Array:
        return value_and_slope(lambda shift: logdensity(mode + matmul(basis, shift)), shift)[1]

    shift = jax.lax.custom_root(slope, jnp.zeros_like(mode), lambda _, start: start, newton)
    return mode + matmul(basis, shift)


@jax.custom_jvp
def inverse_and_logdet(matrix: Square) -> tuple[Square, Float[Array, ""]]:
    """Of a positive definite matrix, and otherwise NaN."""
    factor, inverse = cholesky_and_inverse(matrix)
    return matmul(inverse.T, inverse), 2 * jnp.log(jnp.diagonal(factor)).sum()


@inverse_and_logdet.defjvp
def _inverse_and_logdet_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    inverse, logdet = inverse_and_logdet(*primals)
    (change,) = tangents
    return (inverse, logdet), (-matmul(matmul(inverse, change), inverse), (inverse * change).sum())


def flat_function(
    function: Callable[[PyTree], PyTree] | None, layout: Layout, point: Array
) -> tuple[OfFlat, Layout]:
    """A user's `function` as a pytree from a flat vector to another, and its values' layout."""
    if function is None:
        return Partial(flat_values, None, layout), layout
    if not callable(function):
        raise ValueError(
            f"`function` is a {type(function).__name__}: pass a function from the parameter to an "
            "array, or None for the parameter itself."
        )
    function = capture_within(as_pytree(function), lambda call: call(layout.unflatten(point)))
    shapes = jax.eval_shape(lambda flat: function(layout.unflatten(flat)), point)
    values = Layout.like(jax.tree.map(lambda leaf: np.zeros(leaf.shape), shapes))
    if not values.size:
        raise ValueError("`function` returned no numbers: return an array, or a pytree of them.")
    return Partial(flat_values, function, layout), values


def flat_values(function: Callable | None, layout: Layout, flat: Array) -> Array:
    if function is None:
        return flat
    leaves = jax.tree.leaves(function(layout.unflatten(flat)))
    return jnp.concatenate([jnp.ravel(leaf).astype(flat.dtype) for leaf in leaves])
