"""Follow the profile likelihood of smooth moments, from a maximum along a line of values.

The best point for `log R` less any penalty on a function's values lies exactly on the profile. So
BFGS climbs an augmented Lagrangian to its top, which is a *station*, and then its aim moves on. The
path ends where the log ratio has fallen far enough, or at a given value.

`advance` is told what lies at one point, and asks for the next. `interval` and `profile` call it
in `lax.while_loop`, and the analyses on the host. A path that leads nowhere is the climb to the
likelihood's maximum.
"""

from enum import IntEnum
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxel.inference._small_sample import ENDLESS
from jaxel.likelihood._likelihood import Likelihood
from jaxel.runtime._arrays import Values, array_module, choose, either

# The most readings in one climb, beside one for each parameter.
MOST_READINGS = 100
MOST_STATIONS = 200
# The first step towards a hypothesis, in standard errors. The normal approximation holds there.
FIRST_STEP = 3.0
# The penalty's width, as a share of the step to its aim, where the profile is not steep.
WIDTH = 0.1
# Within this much of the wanted fall, Newton's steps close in on it and BFGS keeps what it learnt.
CLOSING = 0.3
# A path ends when its last step would be shorter than the tolerance to this power.
CLOSE_POWER = 0.85
# A path is blocked when it can take no step longer than the tolerance to this power.
LEAST_POWER = 1.25
# One step turns no equation's column by more than 45 degrees. With a weak instrument, the values
# that the data reject can span a hundredth of a standard error, and the columns turn there.
LEAST_COSINE = 0.7
# No step shrinks the columns below this share, as one from far out to the estimate would.
LEAST_GROWTH = 0.2
# The profile is level over a step that changes the log ratio by less than this.
LEVEL = 0.05
# A step that has passed a dip in the profile is halved this often, to see how deep the dip is.
DIP_HALVINGS = 7
# BFGS takes the curvature along a step to be at least this share of what it foresaw.
LEAST_CURVATURE = 0.2
# BFGS learns from a step that failed if it was shorter than this many standard errors.
KINK_STEP = 0.1


class End(IntEnum):
    """Why a path stopped."""

    NOT_YET = 0
    FALLEN = 1  # as far as was asked
    ARRIVED = 2  # at the limit
    ENDLESS = 3  # the log ratio never falls so far
    EXTREME = 4  # the function takes no larger value
    BLOCKED = 5  # the support, or the moments' domain, ends
    LOST = 6  # the steps did not settle


class Reading(NamedTuple):
    """What lies at one point. The function's values are in standard errors from the top's."""

    fall: Values  # of the log ratio from its top; inf outside the support
    slope: Values  # of the log ratio
    values: Values
    jacobian: Values


class Columns(NamedTuple):
    """The moments' columns at the point asked for, beside those at the path's own."""

    cosine: Values  # the least, of an equation at the two points
    size_here: Values
    size_there: Values


class Course(NamedTuple):
    """Where a path leads. Its distances are along `heading`, a unit vector of values."""

    heading: Values
    first: Values  # step
    fall: Values = np.inf
    limit: Values = np.inf
    longest: Values = np.inf  # step
    start: Values = 0.0
    endless: Values = ENDLESS  # a path that is still inside the set this far out has no end

    def nowhere(self) -> "Course":
        """The course that ends at its first station. With no values, that is the maximum."""
        return self._replace(first=1.0, fall=np.inf, limit=0.0, start=0.0)


class Station(NamedTuple):
    """A point of the profile."""

    point: Values
    reading: Reading
    distance: Values
    rates: Values  # of the fall, by each of the values


class _Aim(NamedTuple):
    """The augmented Lagrangian: where it draws the values, its multipliers, and its width."""

    distance: Values
    rates: Values
    width: Values


class _Climb(NamedTuple):
    """The ascent to one aim's station."""

    point: Values
    reading: Reading
    basis: Values  # a square root of the inverse curvature, without the penalty's
    move: Values  # to the point asked for, along the basis
    length: Values  # that move's share of a whole step
    readings: Values
    is_walled: Values  # whether it has asked for a point outside the support


class _Bracket(NamedTuple):
    """Where the start's piece of the confidence set may end."""

    inside: Station  # the farthest that is known to be in that piece
    beyond: Values  # the nearest distance that is, or may lie past, a part outside the set
    halvings: Values  # made in search of a dip; negative once a station outside is known
    reach: Values  # the longest step to take next


class _March(NamedTuple):
    """What the stations so far have shown."""

    last: Station  # from which the climb set out
    bracket: _Bracket
    tangent: Values  # how the point moves with the distance
    unit_basis: Values  # the start's basis, for columns of size 1
    is_fresh: Values  # whether the climb starts from that basis again
    stations: Values


class Path(NamedTuple):
    """Once it has ended, `station` is its last point."""

    asked: Values
    end: Values
    aim: _Aim
    climb: _Climb
    march: _March

    @property
    def station(self) -> Station:
        return self.march.last

    @property
    def is_leaving(self) -> Values:
        """Whether `asked` is the first try at a new aim. Only then are the `Columns` read."""
        return self.climb.readings == 0


def columns_at(likelihood: Likelihood, here: Values, there: Values) -> Columns:
    """Compare the moments at two points. Only compiled code calls it."""
    problem = likelihood.of_units(here)
    counts, one = problem.all_counts(), problem.matrix.dense().columns
    other = likelihood.of_units(there).matrix.dense().columns
    before, after = jnp.sqrt(one**2 @ counts), jnp.sqrt(other**2 @ counts)
    cosines = (one * other) @ counts / before / after
    sizes = (jnp.exp(jnp.log(size).mean(where=size != 0)) for size in (before, after))
    return Columns(jnp.nanmin(cosines), *sizes)


def begin(point: Values, basis: Values, course: Course) -> Path:
    """A path that asks first for `point`, which must lie in the support, at or near a maximum."""
    xp = array_module(point, basis, course)
    zero, count, no = xp.zeros((), point.dtype), xp.int32(0), xp.bool_(False)
    none, still = xp.zeros_like(course.heading), xp.zeros_like(point)
    reading = Reading(zero + np.inf, still, none, xp.outer(none, still))
    station = Station(point, reading, zero + course.start, none)
    climb = _climb_from(xp, point, reading, basis)
    bracket = _Bracket(station, zero + np.inf, count, zero + course.first)
    aim = _Aim(station.distance, none, zero + WIDTH * course.first)
    return Path(point, count, aim, climb, _March(station, bracket, still, basis, no, count))


def advance(path: Path, reading: Reading, columns: Columns, course: Course) -> Path:
    """The path, once it knows what lies at `path.asked`."""
    xp, (_, _, aim, climb, march) = array_module(path.asked), path
    tolerance = _tolerance(path.asked)
    stride, growth = aim.distance - march.last.distance, columns.size_there / columns.size_here
    # A path to a given value need not see what it passes, and its first step may leap.
    is_set = course.fall < np.inf
    has_shrunk = (growth < LEAST_GROWTH) & (is_set | (march.stations > 1))
    is_turned = ((columns.cosine < LEAST_COSINE) & is_set) | has_shrunk
    is_turned &= path.is_leaving & (stride > tolerance)

    # Standard errors grow with the moments' columns.
    size = xp.where((growth > 0) & (growth < np.inf), columns.size_there, columns.size_here)
    is_start = path.is_leaving & (march.stations == 0)
    march = march._replace(unit_basis=xp.where(is_start, climb.basis / size, march.unit_basis))
    basis = xp.where(path.is_leaving & march.is_fresh, march.unit_basis * size, climb.basis)
    climb = _climbed(xp, climb._replace(basis=basis), path.asked, reading, aim, course)
    step, rates = _step(xp, climb.reading, climb.basis, aim, course)
    is_top = _norm(xp, step) < tolerance
    is_stalled = ~(climb.length * _norm(xp, step) >= tolerance) | (
        climb.readings >= MOST_READINGS + len(step)
    )

    def climbing() -> Path:
        move = climb.length * step
        return Path(
            climb.point + climb.basis @ move, path.end, aim, climb._replace(move=move), march
        )

    def turned_back() -> Path:
        return _leaving(xp, path._replace(march=march), march.last.distance + stride / 2, course)

    def at_station() -> Path:
        # Against a wall only the penalty's own slope says how steep the profile is.
        misses = climb.reading.values - aim.distance * course.heading
        own_rates = xp.where(is_top | ~climb.is_walled, rates, aim.rates - misses / aim.width**2)
        distance = course.heading @ climb.reading.values
        station = Station(climb.point, climb.reading, distance, own_rates)
        return _marched(xp, Path(path.asked, path.end, aim, climb, march), station, course)

    return either(is_turned, turned_back, lambda: either(is_stalled, at_station, climbing))


def with_exact_rates(path: Path, reading: Reading, course: Course) -> Path:
    """A path that has ended, told what lies at its last point, whose rates were only foreseen."""
    xp, station = array_module(path.asked), path.station
    here = station._replace(reading=reading)
    rates = _foreseen(xp, path, here, course.heading @ reading.values, course).rates
    rates = xp.where(xp.isfinite(rates).all(), rates, station.rates)
    return path._replace(march=path.march._replace(last=station._replace(rates=rates)))


def _climb_from(xp: ModuleType, point: Values, reading: Reading, basis: Values) -> _Climb:
    whole = xp.ones((), point.dtype)
    return _Climb(point, reading, basis, xp.zeros_like(point), whole, xp.int32(0), xp.bool_(False))


def _climbed(
    xp: ModuleType, climb: _Climb, asked: Values, new: Reading, aim: _Aim, course: Course
) -> _Climb:
    """The climb at the point that it asked for, unless that is lower and the step must be cut."""
    old, basis, move = climb.reading, climb.basis, climb.move

    def merit(reading: Reading) -> Values:
        misses = reading.values - aim.distance * course.heading
        return aim.rates @ misses - misses @ misses / (2 * aim.width**2) - reading.fall

    is_finite = xp.isfinite(new.fall + new.slope.sum() + new.jacobian.sum())
    is_higher = is_finite & (merit(new) > merit(old))
    rates = _step(xp, new, basis, aim, course)[1]
    change = (old.slope - new.slope + rates @ (old.jacobian - new.jacobian)) @ basis
    # The profile itself need not curve, so across it BFGS keeps the curvature that it had.
    along, square = course.heading @ new.jacobian @ basis, move @ move
    unit = along / (_norm(xp, along) + np.finfo(move.dtype).tiny)
    change = change + (move @ change < square / 2) * (unit @ (move - change)) * unit
    # Powell's damping, and then BFGS as an update of the root.
    share = (1 - LEAST_CURVATURE) * square / (square - move @ change)
    change = xp.where(
        move @ change < LEAST_CURVATURE * square, move + share * (change - move), change
    )
    curvature = move @ change
    turn = xp.outer(basis @ move, move / xp.sqrt(curvature * square) - change / curvature)
    # A short step that fails has crossed a kink, whose curvature the next one must allow for.
    is_learnt = (is_higher | (square < KINK_STEP**2)) & is_finite & xp.isfinite(turn).all()

    cut = xp.where(climb.readings == 0, 1, climb.length / xp.where(is_learnt, 2, 4))
    moved, stayed = (asked, new, xp.minimum(4 * climb.length, 1)), (climb.point, old, cut)
    point, reading, length = choose(is_higher, moved, stayed)
    basis, is_walled = xp.where(is_learnt, basis + turn, basis), climb.is_walled | ~is_finite
    return _Climb(point, reading, basis, move, length, climb.readings + 1, is_walled)


def _step(
    xp: ModuleType, reading: Reading, basis: Values, aim: _Aim, course: Course
) -> tuple[Values, Values]:
    """Newton's step on the augmented Lagrangian, and the multipliers where it lands."""
    slope, along, count = reading.slope @ basis, reading.jacobian @ basis, len(aim.rates)
    misses = aim.distance * course.heading - reading.values - along @ (slope + aim.rates @ along)
    system = along @ along.T + aim.width**2 * xp.eye(count, dtype=basis.dtype)
    rates = aim.rates + (misses / system[0] if count == 1 else _solved(xp, system, misses))
    return slope + rates @ along, rates


def _marched(xp: ModuleType, path: Path, station: Station, course: Course) -> Path:
    """The path once it has reached a station: at its end, or leaving for the next aim."""
    last, _, tangent, unit_basis, _, stations = path.march
    distance, fall, rate = station.distance, station.reading.fall, course.heading @ station.rates
    room, is_first = course.fall - fall, stations == 0
    # Newton's step, on the square root of the fall where it can be, since that is nearly linear.
    bend = 2 / (1 + xp.sqrt(course.fall / xp.where(fall > LEVEL, fall, course.fall)))
    newton = xp.where((rate > 0) & ~is_first & (room < np.inf), bend * room / rate, np.inf)
    bracket, is_inside = _bracketed(xp, path, station, newton, course)
    end = _end_at(xp, path, station, bracket, is_inside, newton, course)

    inside, beyond, halvings, reach = bracket
    wanted = distance + xp.minimum(newton, xp.minimum(reach, course.longest))
    is_between = (inside.distance <= wanted) & (wanted <= beyond) & (halvings <= 0)
    middle = xp.where(halvings >= DIP_HALVINGS, beyond, (inside.distance + beyond) / 2)
    wanted = xp.minimum(xp.where(is_between | (beyond == np.inf), wanted, middle), course.limit)
    is_closing = (xp.abs(room) < CLOSING) & (wanted == distance + newton)

    along = course.heading @ station.reading.jacobian @ path.climb.basis
    secant = (station.point - last.point) / (distance - last.distance)
    tangent = xp.where(xp.abs(distance - last.distance) > path.aim.width, secant, tangent)
    tangent = xp.where(is_first, path.climb.basis @ along / (along @ along), tangent)
    # A long way back from outside the set may follow a lower ridge than the way out did.
    last = choose(is_closing, station, inside)
    is_fresh = ~is_closing & (path.aim.distance < course.limit)
    march = _March(last, bracket, tangent, unit_basis, is_fresh, stations + 1)
    path = path._replace(end=end, march=march)

    def ended() -> Path:
        has_fallen = end == End.FALLEN.value
        at = xp.where(has_fallen, distance + newton, course.limit)
        foreseen = _foreseen(xp, path, station, at, course)
        final = choose(has_fallen | (end == End.ARRIVED.value), foreseen, inside)
        return path._replace(march=march._replace(last=final))

    return either(end == End.NOT_YET.value, lambda: _leaving(xp, path, wanted, course), ended)


def _bracketed(
    xp: ModuleType, path: Path, station: Station, newton: Values, course: Course
) -> tuple[_Bracket, Values]:
    """The bracket with a new station, and whether that lies inside the start's piece.

    If not, it lies outside the set, or past a dip that is still to be sounded.
    """
    (inside, beyond, halvings, reach), is_first = path.march.bracket, path.march.stations == 0
    distance, fall, gone = (
        station.distance,
        station.reading.fall,
        station.distance - inside.distance,
    )
    rate, last_rate = course.heading @ station.rates, course.heading @ inside.rates
    is_outside = fall > course.fall
    swing = xp.maximum(inside.reading.fall - fall, (rate < 0) * (last_rate - rate) * gone)
    has_dipped = (swing > LEVEL * (course.fall - inside.reading.fall)) & (last_rate >= 0)
    has_dipped &= ~is_first & ~is_outside & (halvings < DIP_HALVINGS)
    is_inside = (~is_outside & ~has_dipped) | is_first
    is_past = is_inside & (halvings >= DIP_HALVINGS)
    is_sounding = (has_dipped | (halvings > 0)) & ~is_past
    halvings = xp.where(is_outside | (halvings < 0), -1, (halvings + 1) * is_sounding)
    beyond = xp.where(is_inside, xp.where(is_past, np.inf, beyond), distance)

    # A step that fell short of its aim may have met the end of the function, or of the support.
    aim = path.aim.distance * course.heading
    before, after = (_norm(xp, aim - at.reading.values) for at in (path.march.last, station))
    pace = xp.where(xp.abs(fall - inside.reading.fall) < LEVEL, 8, 2)
    next_reach = xp.where(after > before / 2, before / 4, xp.maximum(pace * gone, reach / 2))
    reach = xp.where(is_inside & ~is_first & (beyond == np.inf), next_reach, reach)
    # A station outside may lie on a lower ridge, if the profile inside points far past it.
    is_doubted = is_inside & (halvings < 0) & (newton > 3 * (beyond - distance))
    reach = xp.where(is_doubted, 2 * xp.abs(beyond - distance), reach)
    beyond, halvings = xp.where(is_doubted, np.inf, beyond), halvings * ~is_doubted

    # The start is a maximum, whose rates differ from zero only by rounding.
    inside = choose(is_inside, station._replace(rates=station.rates * ~is_first), inside)
    return _Bracket(inside, beyond, halvings.astype(np.int32), reach), is_inside


def _end_at(
    xp: ModuleType,
    path: Path,
    station: Station,
    bracket: _Bracket,
    is_inside: Values,
    newton: Values,
    course: Course,
) -> Values:
    """The `End` that a new station is, or foresees."""
    distance, fall, rate = station.distance, station.reading.fall, course.heading @ station.rates
    tolerance, scale, is_walled = (
        _tolerance(station.point),
        1 + xp.abs(distance),
        path.climb.is_walled,
    )
    close, least = tolerance**CLOSE_POWER, tolerance**LEAST_POWER * scale
    miss = _norm(xp, course.limit * course.heading - station.reading.values)
    has_arrived = miss * (1 + xp.abs(rate) / (1 + xp.abs(fall))) < close * scale
    is_steep = is_inside & (newton < tolerance**2 * scale)
    is_cornered = (bracket.halvings < 0) & (bracket.beyond - bracket.inside.distance < least)
    # Floats must still tell one standard error apart at the farthest finite end.
    endless = xp.minimum(course.endless, 0.01 / float(np.finfo(station.point.dtype).eps))
    # Near a pole of the function, its standard error grows as the square of its value.
    error = _norm(xp, course.heading @ station.reading.jacobian @ path.climb.basis)
    is_level = xp.abs(fall - path.march.bracket.inside.reading.fall) < LEVEL
    is_pole = is_level & (distance > endless**0.5 / 10) & (error > endless) & ~is_walled

    end: Values = End.NOT_YET.value
    for condition, code in [  # the last that holds decides
        ((path.march.stations >= MOST_STATIONS) | ~xp.isfinite(fall + rate), End.LOST),
        (is_steep, End.EXTREME),
        ((is_steep & is_walled) | (~is_steep & is_cornered), End.BLOCKED),
        (~is_steep & is_inside & (bracket.reach < least), End.BLOCKED),
        ((xp.abs(newton) < close * scale) & (xp.abs(course.fall - fall) < 10 * close), End.FALLEN),
        (is_inside & has_arrived & (fall < np.inf), End.ARRIVED),
        (is_inside & ((distance > endless) | is_pole), End.ENDLESS),
    ]:
        end = xp.where(condition, code.value, end).astype(np.int32)
    return end


def _foreseen(
    xp: ModuleType, path: Path, station: Station, distance: Values, course: Course
) -> Station:
    """The station a very short way on, to first order, so with an error of about its square."""
    aim = _Aim(distance, station.rates, path.aim.width / 100)
    step, rates = _step(xp, station.reading, path.climb.basis, aim, course)
    step = xp.where(_norm(xp, step) < 10 * _tolerance(step) ** CLOSE_POWER, step, 0)
    rise = station.rates @ (distance * course.heading - station.reading.values)
    reading = station.reading._replace(fall=station.reading.fall + rise)
    return Station(station.point + path.climb.basis @ step, reading, distance, rates)


def _leaving(xp: ModuleType, path: Path, wanted: Values, course: Course) -> Path:
    """The path as it sets out from its last station, first along the tangent."""
    (point, reading, distance, rates), old = path.march.last, path.climb
    stride = _norm(xp, wanted * course.heading - reading.values) + _tolerance(point) ** 2
    # Where the profile is steep, a wide penalty would let the station fall short of its aim.
    error = _norm(xp, course.heading @ reading.jacobian @ old.basis)
    rate = xp.where(path.march.stations == 1, stride / error**2, _norm(xp, rates))
    width = WIDTH * stride / xp.sqrt(xp.fmax(1, stride * xp.where(error > 0, rate, 0)))
    climb = _climb_from(xp, point, reading, old.basis)
    asked = point + xp.nan_to_num((wanted - distance) * path.march.tangent, posinf=0, neginf=0)
    return path._replace(asked=asked, aim=_Aim(wanted, rates, width), climb=climb)


def _tolerance(point: Values) -> float:
    """A climb ends at a step of this many standard errors, whose gain rounding would soon hide."""
    return float(np.finfo(point.dtype).eps) ** (1 / 3)


def _norm(xp: ModuleType, vector: Values) -> Values:
    return xp.sqrt(vector @ vector)


def _solved(xp: ModuleType, system: Values, right: Values) -> Values:
    """NaN where the system is singular, as a failed reading's may be."""
    try:
        return xp.linalg.solve(system, right)
    except np.linalg.LinAlgError:
        return np.nan * right
