"""The result of `calibrate`: coverage, the uniformity check, and their picture."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import scipy

from jaxel.results._report import Report, tails_of
from jaxel.results.files._packing import register
from jaxel.results.plots._style import COLOURS, DATA_COLOUR, new_axes, plain

# A data set has converged up to this R-hat. That is looser than for one analysis, because the data
# sets' Monte Carlo errors average out.
MAX_R_HAT = 1.05
# A data set has converged from this many effective draws on.
MIN_ESS = 100

# With the colours, these tell apart as many curves as a legend has room for.
_LINE_STYLES = "-", "--"


@register("calibration")
@dataclass(kw_only=True, eq=False, repr=False)
class Calibration(Report):
    """Posteriors of many simulated data sets. Arrays are shaped (data set, scalar).

    Where a data set has no posterior, all but `truths` are NaN.

    Attributes:
        names: The scalars' names.
        truths: The true values.
        ranks: The posterior probability below the truth: Monahan and Boos's H.
        means: The posterior means.
        sds: The posterior standard deviations.
        lengths: Those of the central 95% intervals.
        ess: Bulk effective draws.
        r_hat: Rank-normalised split R-hat.
        solver_failures: For each data set, the proposals at which a solve proved nothing.
        warned: For each data set, whether its analysis gave a warning.
        notes: The warnings that the run gave.
    """

    names: list[str]
    truths: np.ndarray
    ranks: np.ndarray
    means: np.ndarray
    sds: np.ndarray
    ess: np.ndarray
    r_hat: np.ndarray
    solver_failures: np.ndarray
    # Files of version 0.1.0 lack these two.
    lengths: np.ndarray | None = None
    warned: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def started(self) -> np.ndarray:
        """For each data set, whether it has a posterior."""
        return ~np.asarray(np.isnan(self.ranks).any(axis=1))

    @property
    def converged(self) -> np.ndarray:
        """For each data set, whether every R-hat is at most 1.05, with 100 effective draws."""
        return np.asarray(((self.r_hat <= MAX_R_HAT) & (self.ess >= MIN_ESS)).all(axis=1))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row a scalar.

        `coverage` is the share of all data sets whose central interval holds the truth, and `mcse`
        its error. `too_low` and `too_high` are the shares whose interval lies below and above it.
        `bias` is the mean error of the posterior mean, `rmse` its root mean square, and `sd` the
        mean posterior sd. `uniform_p` is the Kolmogorov-Smirnov p-value for uniform `ranks`. These
        last four leave out data sets with no start.
        """
        total, tail = len(self.ranks), tails_of(level)[0]
        covered = ((self.ranks >= tail) & (self.ranks <= 1 - tail)).sum(axis=0)
        # Agresti and Coull's share, whose error is not zero where every interval covers.
        share = (covered + 2) / (total + 4)
        errors = pd.DataFrame(self.means - self.truths)
        ranks = self.ranks[self.started].T
        columns = {
            "coverage": covered / total,
            "mcse": np.sqrt(share * (1 - share) / (total + 4)),
            "too_low": (self.ranks > 1 - tail).mean(axis=0),
            "too_high": (self.ranks < tail).mean(axis=0),
            "bias": errors.mean().to_numpy(),
            "rmse": (errors**2).mean().to_numpy() ** 0.5,
            "sd": pd.DataFrame(self.sds).mean().to_numpy(),
            "uniform_p": [
                scipy.stats.kstest(x, "uniform").pvalue if len(x) else np.nan for x in ranks
            ],
        }
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

    def plot(self, ax: Any = None) -> Any:
        """How far the ranks' distribution is from uniform, in a band that holds 95% of such curves.

        A curve that rises at the left and dips at the right shows intervals that are too narrow.
        One that stays to one side shows bias. Of over 14 curves, only those furthest from uniform
        are named. Returns the matplotlib axes.
        """
        ranks = np.sort(self.ranks[self.started], axis=0)
        if not len(ranks):
            raise ValueError("No data set has a posterior to plot: see this result's `notes`.")
        ax = new_axes(ax)
        reach = scipy.stats.kstwo.ppf(0.95, len(ranks))
        ax.axhspan(-reach, reach, color=DATA_COLOUR, alpha=0.2, lw=0, label="95% band if uniform")
        ax.axhline(0, color=DATA_COLOUR, lw=0.8)
        grid = np.linspace(0, 1, 401)
        counts = np.array([np.searchsorted(column, grid, side="right") for column in ranks.T])
        excess = counts / len(ranks) - grid
        styles = list(product(_LINE_STYLES, COLOURS))
        order = np.argsort(-np.abs(excess).max(axis=1), kind="stable")
        ax.plot(grid, excess[order[len(styles) :]].T, color=DATA_COLOUR, lw=0.4)
        for place, (style, colour) in zip(np.sort(order[: len(styles)]), styles, strict=False):
            ax.plot(grid, excess[place], color=colour, ls=style, label=plain(self.names[place]))
        ax.set(
            xlim=(0, 1),
            xlabel="posterior probability below the truth, H",
            ylabel="share of data sets up to H, minus H",
            title=self._counts(),
        )
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        return ax

    def _counts(self) -> str:
        unconverged, startless = (self.started & ~self.converged).sum(), (~self.started).sum()
        counts = (
            f"{len(self.ranks):,} data sets; {unconverged} unconverged, {startless} with no start"
        )
        return counts if self.warned is None else f"{counts}, {self.warned.sum()} with a warning"

    def _title(self) -> str:
        return "Coverage of central 95% intervals"

    def _table(self) -> pd.DataFrame:
        return self.summary()

    def _display(self) -> tuple[str, str | None, list[str]]:
        return self._counts(), None, self.notes
