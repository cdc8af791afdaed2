"""The groups' marginal likelihood under a link, on the host.

In order: its rows, its nodes and its value; and its maximum, with a quadrature that serves there.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.linalg import block_diag

from jaxel.analysis.pooling._coordinates import (
    sds_and_angles,
    spreads_of,
    triangles_of,
    with_dispersion,
)
from jaxel.analysis.pooling._route import least_sds, off_the_edges, onto_the_edges
from jaxel.equations._marginal_scores import Integral, MarginalScores, Runs, residuals_and_weights
from jaxel.equations._mixed_model import MixedScores, count_spreads, outwards, roots_of
from jaxel.formulas.design._design import RegressionDesign
from jaxel.inference.search.host._support import ScaledPoint
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood.designs._padding import padded_size
from jaxel.results._groups import few_at_a_time

# The lengths that a run may have. They are few, so that data sets share compiled programs.
RUN_LENGTHS = 1, 2, 3, 4, 6, 8, 10, 12, 16, 24, 32
# Beside its observations, a run costs about as much as this many more.
RUN_COST = 3
# The observations times the nodes that are evaluated at once, which a core's cache about holds.
BLOCK_ENTRIES = 2**15
# The search for the effects' modes ends when no linear predictor moves by more than this.
MODES_SETTLED = 1e-4
# The search for the modes takes at most this many steps. None moves a linear predictor by more
# than 1, so Newton's method cannot cycle.
MODE_STEPS = 60

# The numbers of nodes along each effect. Each is checked against the next.
NODES = 3, 5, 7, 11, 17, 25, 41, 67, 109, 177
# With a single effect the estimate itself has at least this many nodes, for its fourth decimal.
LEAST_FITTED = 11
# The most nodes in all that the posterior may need.
MOST_NODES = 11**3
# The quadrature serves if the next one moves the root by less than this many standard errors.
TOLERANCE = 0.02
# The quadrature's strain must stay below this, so that the support ends well beyond the posterior.
MOST_STRAIN = 0.7
# The quadrature is checked this many standard errors to each side of every sd, correlation and
# dispersion.
REACH = 3.0
# The quadrature is also checked at this many pairs of draws from the sandwich, stretched by half of
# `REACH`.
CHECKED_DRAWS = 3
# No check changes an sd by more than this share of it. Near 0 the sandwich overstates its range.
MOST_CHANGE = 1.5
# The likelihood's curvature comes from steps of this share of each working coordinate.
STEP = 1e-5
# A working coordinate counts as at least this large, in sizing those steps and in starting from 0.
LEAST_SCALE = 0.05
# The search for the maximum ends where it is this many standard errors from the scores' root.
AT_ROOT = 1e-5
# This near the root, in standard errors, the search keeps its curvature and takes whole steps.
# The scores are not quite the slope of the quadrature's value, which so cannot judge a short step.
NEAR_ROOT = 0.3
# The search for the maximum takes at most this many steps, and halves each at most that often.
MOST_STEPS = 60
# A variance is set to exactly zero if that lowers the log likelihood by less than this.
SAME_LOG_LIKELIHOOD = 1e-7


def runs_of(design: RegressionDesign, x: np.ndarray, z: np.ndarray) -> Runs:
    """The distinct rows in runs of the length that wastes least, with no working model yet."""
    codes = design.groupings[0].codes
    trials = np.ones(len(codes)) if design.trials is None else design.trials
    y, offset = np.round(design.y * trials), 0 * trials if design.offset is None else design.offset
    table = pd.DataFrame(np.column_stack([codes, x, z, y, trials, offset]))
    kinds = table.groupby(list(table)).ngroup().to_numpy()  # in the order of the groups
    distinct, counts = np.unique(kinds, return_index=True)[1], np.bincount(kinds, design.row_counts)

    sizes = np.bincount(codes[distinct])
    length = min(RUN_LENGTHS, key=lambda n: padded_size(int(-(-sizes // n).sum())) * (n + RUN_COST))
    needed = -(-sizes // length)
    group = np.arange(len(sizes)).repeat(needed)
    back = np.arange(len(group)) - (np.cumsum(needed) - needed)[group]
    within = back[:, None] * length + np.arange(length)
    is_real = within < sizes[group, None]
    places = (np.cumsum(sizes) - sizes)[group, None] + within * is_real
    columns = (values[distinct[places]] for values in (x, z, y, np.round(trials) - y, offset))
    is_last, products = back == needed[group] - 1, np.zeros((len(group), 0))
    return Runs._make([*columns, counts[places] * is_real, back, is_last, products])


def integral_of(
    scores: MarginalScores,
    runs: Runs,
    points: Float[np.ndarray, "size points"],
    of_effects: bool = False,
) -> Integral:
    """`scores.integral`, a few groups and points at a time."""
    per_run, size = runs.y.shape[1] * scores.nodes, len(runs.back)
    step = max(BLOCK_ENTRIES // (per_run * points.shape[1]), 1)
    blocks = []
    for start, stop in pairwise([*np.unique(runs.heads[::step]), size]):
        block = runs.take(slice(start, stop))
        parts = few_at_a_time(points.shape[1], (stop - start) * per_run)
        found = [scores.integral(block, points[:, part], of_effects) for part in parts]
        blocks.append([np.concatenate(values, axis=-2) for values in zip(*found, strict=True)])
    return Integral(*(np.concatenate(values, axis=-1) for values in zip(*blocks, strict=True)))


class Value(NamedTuple):
    log_likelihood: float
    moments: Float[np.ndarray, "equations runs"]
    strain: float  # the greatest


class MarginalLikelihood:
    """The likelihood of flat parameters, with its nodes placed for the one that it last touched.

    Attributes:
        runs: The data of `scores`.
        group: The group of each run.
        modes: Each group's most probable effects.
        weights: Each observation's weight in the working model, times its count.
    """

    def __init__(self, scores: MarginalScores, runs: Runs) -> None:
        self.scores, self.runs = scores, runs
        self._firsts, self.group = np.flatnonzero(runs.back == 0), np.cumsum(runs.back == 0) - 1
        self.modes = np.zeros((len(self._firsts), runs.z.shape[2]))

    def at(self, flat: np.ndarray, nodes: int) -> Value:
        scores = replace(self.scores, nodes=nodes)
        logs, moments, strain = integral_of(scores, self.runs, flat[:, None])
        return Value(logs[0, self._firsts].sum(), moments[:, 0], strain.max())

    def touch(self, flat: np.ndarray) -> None:
        """Find each group's mode, and let the working model touch its likelihood there."""
        scores, runs = self.scores, self.runs
        z, root = runs.z, scores.root_and_inverse(flat[:, None])[0][..., 0]
        for _ in range(MODE_STEPS):
            self.predictor = self._predictor(flat)
            found = residuals_and_weights(
                scores.link, runs.y, runs.failures, self.predictor, scores.dispersion(flat)
            )
            self._pulls, self.weights = (runs.counts * values for values in found)
            information = self._by_group((z.mT * self.weights[:, None]) @ z)
            pull = self._by_group(z.mT @ self._pulls[..., None])
            pull = root.T @ (pull + information @ self.modes[..., None])
            precision = np.eye(len(root)) + root.T @ information @ root
            steps = (root @ np.linalg.solve(precision, pull))[..., 0] - self.modes
            moves = np.abs(z @ steps[self.group, :, None]).max(axis=(1, 2))
            if (moves := np.maximum.reduceat(moves, self._firsts)).max() < MODES_SETTLED:
                break
            self.modes = self.modes + steps / np.maximum(moves, 1)[:, None]
        self.runs = self.runs._replace(products=self._products(z)[self.group])

    def working_model(self) -> dict[str, np.ndarray]:
        """The data of `MixedScores`, with a residual sd of 1 and no square of the response."""
        of_z, of_x = self._products(self.runs.z), self._products(self.runs.x)
        of_y = np.concatenate([of_z, 0 * of_z[:, :1], of_x], axis=1)[..., of_z.shape[1]]
        return {
            "products": np.concatenate([of_z, of_y[:, None], of_x], axis=1),
            "size": self._by_group(self.runs.counts.sum(axis=1)),
            "heads": np.empty((len(of_z), 0), int),
            "place": np.arange(len(of_z)),
        }

    def units_of(self, units: Int[np.ndarray, " runs"]) -> Int[np.ndarray, " groups"]:
        return units[self._firsts]

    def _products(self, columns: np.ndarray) -> np.ndarray:
        """For each group, `columnsᵀ W [Z, working response, X]`."""
        runs, weights = self.runs, self.weights[..., None]
        response = self.weights * (self.predictor - runs.offset) + self._pulls
        parts = weights * runs.z, response[..., None], weights * runs.x
        return self._by_group(np.concatenate([columns.mT @ part for part in parts], axis=2))

    def _predictor(self, flat: np.ndarray) -> np.ndarray:
        runs = self.runs
        own = (runs.z @ self.modes[self.group, :, None])[..., 0]
        return runs.x @ flat[self.scores.spread_count :] + runs.offset + own

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._firsts)


class MarginalFit(NamedTuple):
    fit: np.ndarray  # the flat parameter. An sd or the dispersion may be 0, and a correlation ±1
    start: ScaledPoint  # amid the posterior
    nodes: int  # enough over the posterior's range
    finer: int  # those by which `fit` was found


class UnresolvedError(ValueError):
    """No quadrature within `MOST_NODES` serves. `fit` is the last estimate."""

    def __init__(self, fit: np.ndarray) -> None:
        self.fit = fit


def marginal_fit(likelihood: MarginalLikelihood, units: np.ndarray, fit: np.ndarray) -> MarginalFit:
    """From a first `fit`, with ever more nodes until they serve. `units` are those of the runs.

    `likelihood` is left touching the estimate, and without a dispersion if that is estimated at 0.
    """
    effects, fitted = likelihood.modes.shape[1], 0
    # A single effect is so cheap that the least rule would save nothing.
    for nodes, finer in pairwise(NODES[effects == 1 :]):
        if nodes**effects > MOST_NODES:
            break
        if finer > fitted:
            fitted = max(finer, LEAST_FITTED * (effects == 1))
            # An sd of 0 is level, and so a search from there could not leave it.
            found, is_settled = _maximum(likelihood, np.where(fit, fit, LEAST_SCALE), fitted)
        if not is_settled:
            continue
        fit, serves = found, _check_of(likelihood, found, nodes, finer)
        if not serves(fit):
            continue
        if (scores := likelihood.scores).has_dispersion and not fit[scores.spread_count - 1]:
            # The rows vary less than their law has it. The dispersion's equation then has no root,
            # and would tilt the weights of the others.
            likelihood.scores = replace(scores, has_dispersion=False)
            return marginal_fit(likelihood, units, np.delete(fit, scores.spread_count - 1))
        start = _amid_the_posterior(likelihood, units, fit, nodes)
        if all(map(serves, _range_of(likelihood, start))):
            return MarginalFit(fit, start, nodes, fitted)
    raise UnresolvedError(found)


def _maximum(
    likelihood: MarginalLikelihood, flat: np.ndarray, nodes: int
) -> tuple[np.ndarray, bool]:
    """By Newton's method in the entries of the Cholesky roots; and whether that settled."""
    scores = likelihood.scores
    blocks = with_dispersion(scores.blocks, scores.has_dispersion)
    spreads, count = list(spreads_of(blocks)), scores.spread_count

    def entries(triangles: list[np.ndarray]) -> list[float]:
        return [triangles[x.factor][x.row, x.column] for x in spreads]

    def flat_of(point: np.ndarray) -> np.ndarray:
        return np.append(sds_and_angles(blocks, triangles_of(blocks, point)), point[count:])

    def value_and_slope(point: np.ndarray, is_touched: bool = True) -> tuple[float, np.ndarray]:
        if is_touched:
            likelihood.touch(flat_of(point))
        value, moments, _ = likelihood.at(flat_of(point), nodes)
        totals = moments.sum(axis=1)
        pairs = zip(triangles_of(blocks, totals), triangles_of(blocks, point), strict=True)
        slopes = [(lower + np.tril(lower, -1).T) @ root for lower, root in pairs]
        return value, np.append(entries(slopes), totals[count:])

    point = np.append(entries(roots_of(blocks, flat[:count])), flat[count:])
    (value, slope), distance, before = value_and_slope(point), np.inf, np.inf
    for _ in range(MOST_STEPS):
        if distance > min(NEAR_ROOT, before / 2):
            sizes = np.maximum(np.abs(point), LEAST_SCALE)
            changes = [value_and_slope(point + x, False)[1] - slope for x in np.diag(STEP * sizes)]
            root = _inverse_root(-np.array(changes) / (STEP * sizes[:, None]))
        before, distance = distance, float(np.linalg.norm(slope @ root))
        if distance < AT_ROOT:
            break
        step = root @ (slope @ root)
        step /= max(np.max(np.abs(step) / np.maximum(np.abs(point) / 2, 1)), 1)
        for share in 0.5 ** np.arange(MOST_STEPS):
            tried, tried_slope = value_and_slope(point + share * step)
            if tried > value or share * distance < NEAR_ROOT:
                break
        point, value, slope = point + share * step, tried, tried_slope
    else:
        return flat_of(point), False

    def fits_as_well(at_edge: np.ndarray) -> bool:
        return value_and_slope(at_edge, False)[0] > value - SAME_LOG_LIKELIHOOD

    return flat_of(onto_the_edges(blocks, point, fits_as_well)), True


def _inverse_root(information: np.ndarray) -> np.ndarray:
    """A root of the inverse, with every curvature taken as downward, so that a step climbs."""
    sizes = np.sqrt(np.abs(np.diag(information))).clip(np.finfo(float).eps)
    values, axes = np.linalg.eigh((information + information.T) / 2 / np.outer(sizes, sizes))
    return axes / np.sqrt(np.abs(values).clip(STEP**2)) / sizes[:, None]


def working_fit(likelihood: MarginalLikelihood, fit: np.ndarray) -> np.ndarray:
    """The same parameter in the working model, whose log residual sd is 0."""
    scores = likelihood.scores
    return np.r_[fit[: count_spreads(scores.blocks)], 0, fit[scores.spread_count :]]


def dispersion_reach(likelihood: MarginalLikelihood, fit: np.ndarray) -> np.ndarray:
    """For each observation, about how fast the log of its variance rises with the dispersion."""
    runs, scores = likelihood.runs, likelihood.scores
    reach = np.exp(likelihood.predictor) if scores.link == "log" else runs.y + runs.failures - 1
    return reach / (1 + fit[scores.spread_count - 1] ** 2 * reach)


def _amid_the_posterior(
    likelihood: MarginalLikelihood, units: np.ndarray, fit: np.ndarray, nodes: int
) -> ScaledPoint:
    scores = likelihood.scores
    working = MixedScores(scores.blocks), likelihood.working_model(), working_fit(likelihood, fit)
    least = least_sds(*working)
    if scores.has_dispersion:
        information = np.sum(likelihood.runs.counts * dispersion_reach(likelihood, fit) ** 2)
        least = np.append(least, (2 * information) ** -0.25)

    def moments(flat: np.ndarray) -> np.ndarray:
        return likelihood.at(flat, nodes).moments

    def change(flat: np.ndarray, step: np.ndarray) -> np.ndarray:
        return (moments(flat + STEP * step) - moments(flat - STEP * step)).sum(axis=1) / (2 * STEP)

    blocks = with_dispersion(scores.blocks, scores.has_dispersion)
    scales = np.ones(len(fit) - scores.spread_count)
    return off_the_edges(blocks, moments, change, units, fit, least, scales)


def _range_of(likelihood: MarginalLikelihood, start: ScaledPoint) -> Iterator[np.ndarray]:
    point, basis = start
    scores = likelihood.scores
    of_spreads = basis[: scores.spread_count]
    spreads = spreads_of(with_dispersion(scores.blocks, scores.has_dispersion))
    sds = np.flatnonzero([spread.is_sd for spread in spreads])
    draws = np.random.default_rng(0).normal(size=(CHECKED_DRAWS, len(point))) / 2
    for direction in [*of_spreads / np.linalg.norm(of_spreads, axis=1, keepdims=True), *draws]:
        step = REACH * basis @ direction
        step /= max(np.max(np.abs(step[sds]) / point[sds]) / MOST_CHANGE, 1)
        yield from (point + step, point - step)


def _check_of(
    likelihood: MarginalLikelihood, fit: np.ndarray, nodes: int, finer: int
) -> Callable[[np.ndarray], bool]:
    """Whether the quadrature serves at a point: if the root lay there, the finer one would agree.

    The standard errors are the working model's, since few groups have no full sandwich.
    """
    scores, first = likelihood.scores, likelihood.modes.shape[1] + 1
    products = np.moveaxis(likelihood.working_model()["products"], 0, -1)
    (level,) = outwards(products, [scores.root_and_inverse(fit[:, None])[0]], ())
    moments = likelihood.at(fit, nodes).moments[: scores.spread_count]
    squares = [np.sum(np.bincount(likelihood.group, x) ** 2) for x in moments]
    standard = whitener(block_diag(np.diag(squares), level.after[first:, first:].sum(axis=-1)))

    def serves(flat: np.ndarray) -> bool:
        coarse, fine = likelihood.at(flat, nodes), likelihood.at(flat, finer)
        error = np.linalg.norm(standard @ (coarse.moments - fine.moments).sum(axis=1))
        return bool(error < TOLERANCE and coarse.strain < MOST_STRAIN)

    return serves
