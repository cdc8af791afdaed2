"""Functions of a result's named coefficients, and the tables that summarise them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

from jaxel.results._hypotheses import parse, unknown_name
from jaxel.results._report import Report, tails_of

# A mean is unstable where the sd is this many times that of a normal with the same 95% interval.
# The ratio is 1.07 for Student's t on 3 degrees of freedom, and grows without bound from 2 down.
UNSTABLE_SD = 1.5
# A hypothesis is tried on this many draws, to see which levels it depends on.
TRIAL_DRAWS = 200
# The largest coefficient that is exponentiated. Beyond it, the square of the ratio overflows.
LARGEST_EXPONENT = 300
# Points do not vary along a direction whose sd is below this share of the largest.
CONSTANT_DIRECTION = 1e-7


class Coefficients(NamedTuple):
    """Values shaped (point, level, name). Only quantile regressions have more than one level."""

    values: np.ndarray
    names: Sequence[str]
    levels: np.ndarray | None = None
    apart: str = ""  # if each level was sampled on its own: why, and what to do for a joint fit

    def separate_levels_error(self, question: str) -> ValueError:
        return ValueError(f"{question} needs the levels' joint posterior, but {self.apart}")


class HasCoefficients(Report):
    """A result whose parameters have names. A subclass gives `_coefficients`."""

    def _coefficients(self) -> Coefficients:
        """The parameters at the points that `_summarise` needs: by default, the pooled draws."""
        raise NotImplementedError

    def _summarise(self, values: np.ndarray, level: float) -> dict[str, np.ndarray]:
        """A table's columns, from quantities shaped (point, quantity)."""
        return summarise_draws(values, level)

    def _centre(self, values: np.ndarray) -> np.ndarray:
        """One number for each quantity: its mean, or where that is unstable its median."""
        return np.where(_is_unstable(values), np.median(values, axis=0), values.mean(axis=0))

    def _summarise_ratios(self, logs: np.ndarray, level: float) -> dict[str, np.ndarray]:
        """A table's columns, for the quantities that have these logarithms."""
        return self._summarise(np.exp(logs), level)

    def _with_error(
        self, values: np.ndarray, sds: np.ndarray, correlations: np.ndarray
    ) -> np.ndarray:
        """Quantities shaped (point, quantity), plus normal errors that are correlated with them."""
        values = values.copy()
        for column in np.flatnonzero(sds):
            # A draw of exactly zero is of a model without the variable, where no row has an effect.
            draws = np.flatnonzero(values[:, column])
            noise = _correlated_normals(values[draws, column], correlations[column])
            values[draws, column] += sds[column] * noise
        return values

    def _summarise_normals(
        self, means: np.ndarray, sds: np.ndarray, level: float
    ) -> dict[str, np.ndarray]:
        """A table's columns, for quantities that are normal given each point of the first axis."""
        noise = _shuffled_normals(len(means)).reshape(-1, *[1] * (means.ndim - 1))
        lower, upper = np.quantile(means + sds * noise, tails_of(level), axis=0)
        sd = np.sqrt(means.var(axis=0) + np.mean(sds**2, axis=0))
        return {"mean": means.mean(axis=0), "sd": sd, "lower": lower, "upper": upper}

    def hypothesis(self, hypotheses: Any, *, level: float = 0.95) -> pd.DataFrame:
        """The posterior of any combination of the named coefficients, one row each.

        The columns are `mean`, `sd`, `lower`, `upper` and `p_positive`. For `a = b`, `a > b` or
        `a < b` they describe `a - b`, and an inequality adds the `probability` that it holds.

        Args:
            hypotheses: Text such as `"educ - 2 * exper"` or `"income[0.9] > income[0.1]"`, which
                is parsed and never run; a function of the draws by name, such as
                `lambda b: b["x"] / b["z"]`; or a list, or a dict by label, of either.
            level: The probability within the intervals.
        """
        coefficients, labelled = self._coefficients(), _labelled(hypotheses)
        rows = [row for pair in labelled for row in _rows(*pair, coefficients)]
        if coefficients.apart:
            for pair in labelled:
                _require_one_level(*pair, coefficients)
        labels, relations, columns = map(list, zip(*rows, strict=True))
        values = np.stack(columns, axis=1)
        table = self._derived_table(values, pd.Index(labels, name="hypothesis"), level)
        table["p_positive"] = above = (values > 0).mean(axis=0)
        if {">", "<"} & set(relations):
            asked, below = np.array(relations), (values < 0).mean(axis=0)
            table["probability"] = np.select([asked == ">", asked == "<"], [above, below], np.nan)
        return table

    def _derived_table(
        self, values: np.ndarray, index: pd.Index, level: float, are_logs: bool = False
    ) -> pd.DataFrame:
        """The summary of quantities shaped (point, quantity), or of ratios with these logs."""
        for label, share in zip(index, (~np.isfinite(values)).mean(axis=0), strict=True):
            if share:
                raise ValueError(
                    f"{label} is undefined or infinite at {100 * share:.3g}% of the coefficients' "
                    "values. Look for a division by zero, or the logarithm or root of a negative."
                )
        summarise = self._summarise_ratios if are_logs else self._summarise
        table = pd.DataFrame(summarise(values, level), index)
        # For jaxel.table.
        table.attrs = {"level": level, "facts": self._facts() | {"are_ratios": are_logs}}
        return table


def _shuffled_normals(count: int) -> np.ndarray:
    """Evenly spread normal quantiles, in an order that is arbitrary but always the same."""
    return ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)


def _correlated_normals(draws: np.ndarray, correlation: float) -> np.ndarray:
    """A standard normal for each draw, which follows its rank, so that heavy tails do no harm."""
    scores, own = np.empty(len(draws)), _shuffled_normals(len(draws))
    scores[np.argsort(draws, kind="stable")] = np.sort(own)
    own -= scores * (scores @ own) / (scores @ scores or 1)  # a chance correlation
    return correlation * scores + np.sqrt(1 - correlation**2) * own


def slopes_map(points: Float[np.ndarray, "points size"]) -> Float[np.ndarray, "size points"]:
    """The matrix that gives the slopes of a least-squares fit on points, whatever their units."""
    sizes = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), np.inf)
    standard = (points - points.mean(axis=0)) / sizes
    return np.linalg.pinv(standard, CONSTANT_DIRECTION) / sizes[:, None]


def exponentiated(values: np.ndarray, is_ratio: np.ndarray, index: pd.Index) -> np.ndarray:
    """`exp` of the chosen quantities, which lie along the last axis."""
    if (is_vast := is_ratio & (np.atleast_2d(values).max(axis=0) > LARGEST_EXPONENT)).any():
        raise ValueError(
            f"The coefficient of {index[is_vast.argmax()]} is too large to exponentiate. Ratios "
            "suit a logit or log link, or a logged response, and terms in units of a useful size."
        )
    return np.where(is_ratio, np.exp(np.where(is_ratio, values, 0)), values)


def summarise_draws(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The mean, sd and interval of (draw, quantity) values; and the median if a mean is
    unstable."""
    lower, upper, median = np.quantile(draws, (*tails_of(level), 0.5), axis=0)
    sd = draws.std(axis=0, ddof=min(1, len(draws) - 1))
    columns = {"mean": draws.mean(axis=0), "sd": sd, "lower": lower, "upper": upper}
    return columns | {"median": median} if _is_unstable(draws).any() else columns


def _is_unstable(draws: np.ndarray) -> np.ndarray:
    low, first, third, high = np.quantile(draws, (0.025, 0.25, 0.75, 0.975), axis=0)
    # Equal quartiles mark a spike, as for a term that is seldom selected, and not a heavy tail.
    return (draws.std(axis=0) > UNSTABLE_SD * (high - low) / (2 * ndtri(0.975))) & (first < third)


class NamedDraws(Mapping[str, np.ndarray]):
    """What a hypothesis that is a function gets: each name's draws, along the first axis."""

    def __init__(self, coefficients: Coefficients) -> None:
        self._coefficients = coefficients

    def __getitem__(self, name: str) -> np.ndarray:
        values, names, levels, _ = self._coefficients
        if name in names:
            chosen = values[:, :, names.index(name)].copy()
        elif block := [j for j, other in enumerate(names) if other.startswith(f"{name}[")]:
            # All entries of an array, or all columns of a factor.
            return values[:, :, block] if values.shape[1] > 1 else values[:, 0, block]
        elif levels is not None and str(name).endswith("]"):
            chosen = parse(f"`{name}`", names, levels).evaluate(values)
        else:
            raise ValueError(unknown_name(name, names))
        return chosen[:, 0] if chosen.shape[1] == 1 else chosen

    def __contains__(self, name: object) -> bool:
        return name in self._coefficients.names

    def __iter__(self) -> Iterator[str]:
        return iter(self._coefficients.names)

    def __len__(self) -> int:
        return len(self._coefficients.names)


def _labelled(hypotheses: Any) -> list[tuple[str, Any]]:
    if isinstance(hypotheses, Mapping):
        pairs = [(str(label), text) for label, text in hypotheses.items()]
    else:
        is_many = np.iterable(hypotheses) and not isinstance(hypotheses, str)
        pairs = [
            (getattr(text, "__name__", str(text)).strip().replace("<lambda>", "function"), text)
            for text in (hypotheses if is_many else [hypotheses])
        ]
    if not pairs:
        raise ValueError('There are no hypotheses: give at least one, such as "a - b".')
    return pairs


def _rows(
    label: str, hypothesis: str | Callable, coefficients: Coefficients
) -> list[tuple[str, str | None, np.ndarray]]:
    """The label, the relation and the values of each row that one hypothesis gives."""
    points, names, levels, _ = coefficients
    if callable(hypothesis):
        with jax.enable_x64(True), np.errstate(all="ignore"):
            relation, values = None, np.asarray(hypothesis(NamedDraws(coefficients)), float)
        if values.shape[:1] != points.shape[:1]:
            raise ValueError(
                f"{label} gave shape {values.shape}. It must keep the first axis of what it is "
                f"given, and return {len(points):,} values or rows of values."
            )
        suffixes = [f"[{', '.join(map(str, at))}]" for at in np.ndindex(values.shape[1:])]
    else:
        parsed = parse(hypothesis, names, levels)
        relation, values = parsed.relation, parsed.evaluate(points)
        suffixes = [] if levels is None else [f" at tau = {tau:g}" for tau in levels]
    columns = values.reshape(len(values), -1).T
    if len(columns) == 1:
        return [(label, relation, columns[0])]
    return [(label + end, relation, column) for end, column in zip(suffixes, columns, strict=True)]


def _require_one_level(label: str, hypothesis: str | Callable, coefficients: Coefficients) -> None:
    """Move each level's draws in turn, and refuse a quantity that follows two of them."""
    points = coefficients.values[:: max(len(coefficients.values) // TRIAL_DRAWS, 1)]
    size = np.abs(points).max(axis=(0, 1))
    # Far and in both directions, so that an inequality changes too.
    noise = 100 * size * np.random.default_rng(0).normal(size=points.shape)

    def values_at(points: np.ndarray) -> np.ndarray:
        rows = _rows(label, hypothesis, coefficients._replace(values=points))
        return np.array([values for _, _, values in rows])

    before, followed = values_at(points), 0
    for is_moved in np.eye(points.shape[1])[:, :, None]:
        after = values_at(points + is_moved * noise)
        followed += ((after != before) & ~np.isnan(before)).any(axis=1)
    if np.max(followed) > 1:
        raise coefficients.separate_levels_error(f"{label!r} combines two levels, so it")
