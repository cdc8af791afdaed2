"""The groups' marginal likelihood under a link, on the host: its rows, its nodes and its value."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxel.equations._marginal_scores import Integral, MarginalScores, Runs
from jaxel.equations._row_laws import residuals_and_weights
from jaxel.formulas.design._design import RegressionDesign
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
