"""Profile likelihood intervals and ratios of smooth moments, as pure functions.

Both find the likelihood's maximum, and follow the profile from there with `_profile_path.py`. By
the envelope theorem, the derivative of what they find is that of a Lagrangian at the path's end.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxel.inference._derivatives import (
    Inputs,
    OfFlat,
    Question,
    Rule,
    Square,
    answered,
    flat_function,
    is_resolved,
    moving_mode,
    only_where,
    search,
    value_and_slope,
)
from jaxel.inference.search._curvature import curvature_at
from jaxel.inference.search._profile_path import (
    FIRST_STEP,
    Columns,
    Course,
    End,
    Path,
    Reading,
    Station,
    advance,
    begin,
    columns_at,
    with_exact_rates,
)
from jaxel.inference.search.pure._batches import Batches
from jaxel.inference.search.pure._peaks import best_estimate
from jaxel.kernels._target import Target
from jaxel.likelihood._closed_moments import ClosedMoments
from jaxel.likelihood._equation import Moments
from jaxel.likelihood._gmm import ridged_whitener
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood._reach import FARTHEST_ERRORS, is_black_box
from jaxel.likelihood.matrices._linalg import matmul
from jaxel.runtime._arrays import choose, is_traced
from jaxel.runtime.compiling._functions import capture
from jaxel.runtime.compiling._program import compiled

# A hypothesis is met if no value misses it by this many of its standard errors.
MET = 0.01


class Interval(NamedTuple):
    """What `interval` returns. Read it by attribute: the order of its fields may change.

    Attributes:
        estimate: The function's value at the likelihood's maximum.
        lower: Each entry's lower end, shaped like the estimate; `-inf` if the data set none.
        upper: Each entry's upper end.
        is_found: False if there is no maximum, if the moments do not identify the parameter or turn
            out to jump, if the floats are too coarse, if the function has no slope at the maximum,
            or if an end was not reached. The other attributes are then NaN.
    """

    estimate: PyTree
    lower: PyTree
    upper: PyTree
    is_found: Bool[Array, ""]


class Profile(NamedTuple):
    """What `profile` returns. Read it by attribute: the order of its fields may change.

    Attributes:
        log_ratio: The most that `log R` is where the function has the value, less its most of all.
            It is `-inf` if the support ends short of the value, and NaN if there is no maximum.
        theta: The parameter at which it is attained, shaped like the guess.
        is_found: Whether it is finite. If not, `theta` is the guess.
    """

    log_ratio: Float[Array, ""]
    theta: PyTree
    is_found: Bool[Array, ""]


class _Top(NamedTuple):
    point: Float[Array, " size"]
    basis: Square
    height: Float[Array, ""]


class _Ends(NamedTuple):
    """The top, and the ends of the paths from it, which have a leading axis."""

    top: _Top
    points: Float[Array, "paths size"]
    rates: Float[Array, "paths values"]  # of the log ratio's fall, by the function's values
    ends: Array  # an `End` for each
    is_found: Bool[Array, ""]


class _Plan(NamedTuple):
    """A path of the values `scale @ (function(theta) - origin)`, which are standard errors."""

    function: OfFlat
    origin: Float[Array, " values"]
    scale: Float[Array, "values values"]
    course: Course


def interval(
    moments: Moments,
    data: PyTree,
    guess: PyTree,
    function: Callable[[PyTree], PyTree] | None = None,
    level: ArrayLike = 0.95,
    **sampling: Any,
) -> Interval:
    """The profile likelihood interval of each entry of `function(theta)`, for smooth moments.

    It is pure: it runs under `jit` and `vmap`. It is differentiable by the data, the counts, the
    level, and any number that the moments or `function` close over. The other parameters are
    profiled out, and there may be more equations than parameters.

    The ends are where `-2 log R` has risen from its least value by the χ² quantile, with no
    calibration for few units. Of a confidence set in several pieces it gives the one that holds the
    estimate: `estimate` finds them all, and takes moments that jump.

    Args:
        moments: `moments(row, theta)`, a ready equation, or a `Split`.
        data: A pytree of arrays with the rows on the first axis.
        guess: Any pytree of numbers, or for a `Split` a pair. It may lie outside the support.
        function: A smooth function from theta to an array, or a pytree of them. `None` stands for
            theta itself.
        level: The confidence level.
        **sampling: `family`, `temperature` and the sampling design, as in `log_likelihood`.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> ends = jaxel.interval(jaxel.equations.mean(), x, 0.0)
        >>> print(f"{ends.estimate:.3f} {ends.lower:.3f} {ends.upper:.3f}", ends.is_found)
        4.000 2.061 7.238 True
    """
    if np.ndim(level) or not (is_traced(level) or 0 < np.asarray(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    posterior = Target.of(moments, data, None, **sampling).captured(guess)
    layout, flat = posterior.flatten(guess)
    model, (of_flat, values) = posterior.flat(layout), flat_function(function, layout, flat)
    question = Question(model, of_flat, flat, level)
    found, answer = answered(_interval, Rule(_local_ends, _no_check), question)
    return Interval._make([*map(values.unflatten, answer), found.is_found])


def profile(
    moments: Moments,
    data: PyTree,
    guess: PyTree,
    function: Callable[[PyTree], PyTree] | None,
    value: PyTree,
    **sampling: Any,
) -> Profile:
    """The profile log likelihood ratio where `function(theta) == value`, for smooth moments.

    Under that hypothesis `-2 * log_ratio` is about χ², with a degree of freedom for each
    independent entry of the value. It is pure and differentiable as `interval` is, by `value` too.

    Args:
        moments: `moments(row, theta)`, a ready equation, or a `Split`.
        data: A pytree of arrays with the rows on the first axis.
        guess: Any pytree of numbers, or for a `Split` a pair. It may lie outside the support.
        function: As in `interval`.
        value: The hypothesis, shaped like the function's value.
        **sampling: `family`, `temperature` and the sampling design, as in `log_likelihood`.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> at = jaxel.profile(jaxel.equations.mean(), x, 1.0, jnp.square, 9.0)
        >>> print(f"{-2 * at.log_ratio:.3f} {at.theta:.3f}", at.is_found)
        0.680 3.000 True
    """
    posterior = Target.of(moments, data, None, **sampling).captured(guess)
    layout, flat = posterior.flatten(guess)
    model, (of_flat, values) = posterior.flat(layout), flat_function(function, layout, flat)
    try:
        wanted = values.flatten(value, flat.dtype)
    except (TypeError, ValueError):
        wanted = None
    if wanted is None or len(wanted) != values.size:
        example = jax.tree.map(np.shape, values.unflatten(np.zeros(values.size)))
        raise ValueError(f"`value` must be shaped like the function's value, which is {example}.")
    question = Question(model, of_flat, flat, wanted)
    found, (log_ratio, point) = answered(_profile, Rule(_local_profile, _no_check), question)
    return Profile(log_ratio, layout.unflatten(point), found.is_found)


@search
@compiled
def _interval(question: Question) -> tuple[_Ends, tuple[Array, ...]]:
    model, function, guess, level = question
    likelihood, start, is_found = _start(model, guess)
    function, fall = capture(function, guess).precomputed(), _fall_at(level, guess.dtype)
    count = jax.eval_shape(function, guess).size

    def plan(top: _Top, number: Array) -> _Plan:
        """Path 2j leads down entry j, and the next path up it."""

        def entry(point: Array) -> Array:
            return function(point)[number // 2][None]

        error = jnp.linalg.norm(matmul(jax.jacrev(entry)(top.point), top.basis))
        scale = (2 * (number % 2) - 1) / error.reshape(1, 1)
        return _Plan(entry, entry(top.point), scale, Course(jnp.ones(1), jnp.sqrt(2 * fall), fall))

    found, stations, scales = _followed(
        likelihood, start, is_found & (fall < np.inf), plan, 2 * count
    )
    estimate = function(found.top.point)
    distances = jnp.where(found.ends == End.ENDLESS, np.inf, stations.distance)
    ends = estimate[:, None] + (distances / scales[:, 0, 0]).reshape(count, 2)
    is_found = found.is_found & (found.ends != End.LOST).all()
    answer = tuple(jnp.where(is_found, part, jnp.nan) for part in (estimate, *ends.T))
    return found._replace(is_found=is_found), answer


@search
@compiled
def _profile(question: Question) -> tuple[_Ends, tuple[Array, Array]]:
    model, function, guess, wanted = question
    likelihood, start, is_found = _start(model, guess)
    function = capture(function, guess).precomputed()

    def plan(top: _Top, number: Array) -> _Plan:
        """One path goes by steps, and so may end at a gap in the support. The other leaps."""
        along = matmul(jax.jacrev(function)(top.point), top.basis)
        scale = ridged_whitener(matmul(along, along.T), 0.0)
        way = matmul(scale, wanted - function(top.point))
        distance = jnp.linalg.norm(way)
        heading = jnp.where(distance > 0, way / distance, 0)
        first = jnp.maximum(FIRST_STEP, number * distance)
        return _Plan(function, wanted, scale, Course(heading, first, limit=0.0, start=-distance))

    found, stations, _ = _followed(likelihood, start, is_found, plan, 2)
    falls = jnp.where(found.ends == End.ARRIVED, stations.reading.fall, np.inf)
    best, has_ended = jnp.argmin(falls), (found.ends != End.LOST).any()
    found = found._replace(
        points=found.points[best], rates=found.rates[best], ends=found.ends[best]
    )
    # Restrictions that repeat others were dropped, and may contradict them.
    errors = jnp.linalg.norm(matmul(jax.jacrev(function)(found.top.point), found.top.basis), axis=1)
    slack = MET * (errors + jnp.abs(wanted - function(found.top.point)))
    is_met = (jnp.abs(function(found.points) - wanted) <= slack).all() & (falls[best] < np.inf)
    is_known = found.is_found & (errors > 0).all() & has_ended
    log_ratio = jnp.where(is_met, jnp.minimum(-falls[best], 0), -np.inf)
    is_found = is_known & is_met
    answer = jnp.where(is_known, log_ratio, jnp.nan), jnp.where(is_found, found.points, guess)
    return found._replace(is_found=is_found), answer


def _fall_at(level: Array, dtype: Any) -> Float[Array, ""]:
    """Half the χ² quantile with one degree of freedom; NaN unless the level is a probability."""
    return jnp.where(level > 0, erfinv(level) ** 2, jnp.nan).astype(dtype)


def _start(model: Target, guess: Array) -> tuple[Likelihood, _Top, Bool[Array, ""]]:
    """The likelihood as loops should call it, a point near its top, and whether that is regular."""
    moments = ClosedMoments.of(model.likelihood, guess)
    if moments.surely_jump:
        raise ValueError(
            "These moments jump, and interval and profile need smooth ones. Call jaxel.estimate, "
            "whose .interval() and .test() take them; or smooth them, as jaxel.equations.quantile "
            "does with a `bandwidth`."
        )
    likelihood = replace(model.likelihood, moments=moments.precomputed())
    at, guess = Batches(Target(likelihood, model.logprior)).from_guess(guess)
    estimate = best_estimate(at, guess)
    is_finite = estimate.statistic < np.inf
    basis, is_smooth, is_identified = curvature_at(at, estimate.point, estimate.basis, is_finite)
    start = _Top(estimate.point, basis, jnp.zeros((), guess.dtype))
    return likelihood, start, is_finite & is_smooth & is_identified & is_resolved(*start[:2])


def _followed(
    likelihood: Likelihood, start: _Top, is_needed: Array, plan: Callable[..., _Plan], count: int
) -> tuple[_Ends, Station, Array]:
    """Climb from `start` to the top, and then follow `count` paths from it.

    `plan(top, number)` says where each leads. The climb is a path that leads nowhere, so that one
    loop holds the solver. Returns the ends, their stations, and the plans' scales.
    """
    dtype = start.point.dtype
    farthest = FARTHEST_ERRORS if is_black_box(likelihood, start.point) else np.inf

    def follow(carry: tuple[_Top, Array], number: Array) -> tuple[tuple, tuple]:
        (top, is_needed), is_climb = carry, number < 0
        function, *numbers = plan(top, jnp.maximum(number, 0))
        origin, scale, course = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), numbers)
        course = course._replace(endless=jnp.minimum(course.endless, farthest))
        scale, course = choose(is_climb, (0.0, course.nowhere()), (scale, course))

        def turn(state: tuple[Path, Array]) -> tuple[Path, Array]:
            """One reading. The last is at the path's end, where a derivative needs the rates."""
            path, has_ended = state[0], state[0].end != End.NOT_YET
            point = jnp.where(has_ended, path.station.point, path.asked)
            height, slope = value_and_slope(likelihood, point)
            values = matmul(scale, function(point) - origin)
            jacobian = matmul(scale, jax.jacrev(function)(point))
            # The climb has no use for the function, which may not be finite on its way.
            values, jacobian = choose(is_climb, (0.0, 0.0), (values, jacobian))
            columns = jax.lax.cond(
                path.is_leaving,
                lambda: columns_at(likelihood, path.climb.point, point),
                lambda: Columns(*[jnp.ones_like(height)] * 3),
            )
            told = Reading(top.height - height, slope, values, jacobian), columns
            reading, columns = jax.tree.map(lambda leaf: leaf.astype(dtype), told)
            return jax.lax.cond(
                has_ended,
                lambda: with_exact_rates(path, reading, course),
                lambda: advance(path, reading, columns, course),
            ), has_ended

        path = begin(top.point, top.basis, course)
        path = path._replace(end=jnp.where(is_needed, path.end, End.LOST.value).astype(np.int32))
        path = jax.lax.while_loop(lambda state: ~state[1], turn, (path, ~is_needed))[0]
        climbed = _Top(path.station.point, path.climb.basis, -path.station.reading.fall)
        carry = choose(is_climb, (climbed, path.end == End.ARRIVED), carry)
        return carry, (path.station, path.end, scale)

    with jax.default_matmul_precision("highest"):
        (top, is_found), every = jax.lax.scan(follow, (start, is_needed), jnp.arange(-1, count))
    stations, ends, scales = jax.tree.map(lambda leaf: leaf[1:], every)
    rates = matmul(stations.rates[:, None], scales)[:, 0]
    return _Ends(top, stations.point, rates, ends, is_found), stations, scales


def _no_check(inputs: Inputs, moves: Inputs) -> dict[str, Any]:
    return {}


def _top_point(inputs: Inputs, top: _Top) -> Float[Array, " size"]:
    return moving_mode(inputs.logposterior, top.point, top.basis)


def _moving_root(conditions: Callable, point: Array, basis: Square, rates: Array) -> tuple:
    """A point and its multipliers, which move so that `conditions` of them stay at zero."""

    def parts(shift: Array) -> tuple[Array, Array]:
        return point + matmul(basis, shift[: len(point)]), rates + shift[len(point) :]

    def newton(change: OfFlat, miss: Array) -> Array:
        # A restriction that repeats another leaves the system singular.
        return matmul(jnp.linalg.pinv(jax.jacfwd(change)(miss)), miss)

    def scaled(shift: Array) -> Array:
        slope, rest = conditions(*parts(shift))
        return jnp.concatenate([matmul(slope, basis), rest]).astype(point.dtype)

    none = jnp.zeros(len(point) + len(rates), point.dtype)
    return parts(jax.lax.custom_root(scaled, none, lambda _, start: start, newton))


def _local_ends(inputs: Inputs, held: Inputs, found: _Ends) -> tuple[tuple, tuple]:
    top, dtype = found.top, found.points.dtype

    def floor(given: Inputs, point: Array) -> Array:
        return given.logposterior(point) - _fall_at(given.numbers, dtype)

    held_top = _top_point(held, top)
    floors = floor(inputs, held_top), floor(held, held_top)

    @jax.checkpoint
    def one_end(path: tuple[Array, ...]) -> Array:
        number, point, rate, end = path
        # An infinite end does not move, and the top stands in for its point.
        point = jnp.where(end == End.ENDLESS, top.point, point)
        price = jnp.where(end == End.FALLEN, 1 / rate, 0)

        def lagrangian(given: Inputs, floor: Array, point: Array, price: Array) -> Array:
            excess = given.logposterior(point) - floor
            return given.function(point)[number // 2] + price[0] * excess

        def conditions(point: Array, price: Array) -> tuple[Array, Array]:
            slope, excess = jax.grad(lagrangian, (2, 3))(held, floors[1], point, price)
            return slope * units, jnp.where(end == End.FALLEN, excess, price)

        units = jnp.where(end == End.FALLEN, jnp.abs(rate[0]), 1)
        value = lagrangian(inputs, floors[0], *_moving_root(conditions, point, top.basis, price))
        return only_where(end != End.ENDLESS, value)

    paths = jnp.arange(len(found.points)), found.points, found.rates, found.ends
    lower, upper = jax.lax.map(one_end, paths).reshape(-1, 2).T
    are_regular = True, *(found.ends != End.BLOCKED).reshape(-1, 2).T
    return (inputs.function(_top_point(inputs, top)), lower, upper), are_regular


def _local_profile(inputs: Inputs, held: Inputs, found: _Ends) -> tuple[tuple, tuple]:
    top = found.top
    errors = jnp.linalg.norm(matmul(jax.jacrev(held.function)(top.point), top.basis), axis=1)
    errors = jax.lax.stop_gradient(errors)

    def lagrangian(given: Inputs, point: Array, rates: Array) -> Array:
        misses = (given.function(point) - given.numbers) / errors
        return given.logposterior(point) + matmul(rates, misses)

    def solution(given: Inputs) -> tuple[Array, Array]:
        conditions = jax.grad(lambda *parts: lagrangian(given, *parts), (0, 1))
        return _moving_root(conditions, found.points, top.basis, found.rates * errors)

    log_ratio = lagrangian(inputs, *solution(held)) - inputs.logposterior(_top_point(held, top))
    return (log_ratio, solution(inputs)[0]), (True, True)
