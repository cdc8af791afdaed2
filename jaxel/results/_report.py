"""What every result has: how it shows itself, how it is saved, and any calibration."""

import html
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxel.results._hypotheses import unknown_name
from jaxel.results.files import _storage
from jaxel.results.files._packing import register

_TABLE_STYLE: dict[str, Any] = {
    "max_rows": 60,
    "float_format": "{:.4g}".format,  # significant digits, since units vary
    "formatters": {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format},
}


def tails_of(level: float) -> tuple[float, float]:
    """The probabilities below the two ends of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2, (1 + level) / 2


def describe_rows(rows: int | None, clusters: int | None = None) -> str:
    """The end of a title, such as " on 200 rows in 10 clusters"."""
    return (f" on {rows:,} rows" if rows else "") + (
        f" in {clusters:,} clusters" if clusters else ""
    )


def describe_overidentification(result: Any) -> str:
    """The header's line on a result's `statistic`, `df` and `pvalue`."""
    if not result.df:
        return "Exactly identified: there is no over-identifying restriction to test"
    if np.isnan(result.statistic):
        return f"Over-identification: the units are too few to test its {result.df} df"
    return (
        f"Over-identification: -2 log R = {result.statistic:.3g} on {result.df} df, "
        f"p = {result.pvalue:.3g}"
    )


class Report:
    """A title, a line of detail, any alarm, a table and notes."""

    def __init_subclass__(cls) -> None:
        # @dataclass gives a class without a repr of its own one that prints every array. So each
        # subclass is given the one it inherits, though mypy forbids assigning to a method.
        if "__repr__" not in vars(cls):
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def _title(self) -> str:
        raise NotImplementedError

    def _table(self) -> pd.DataFrame:
        raise NotImplementedError

    def _display(self) -> tuple[str, str | None, list[str]]:
        """The detail, the alarm and the notes."""
        raise NotImplementedError

    def _details(self) -> list[str]:
        """Further lines of the header."""
        return []

    def _is_ratio(self, count: int) -> np.ndarray:
        """Which of a summary's `count` rows are coefficients, whose exponentials are ratios."""
        return np.ones(count, bool)

    def _rows_named(self, name: str, names: Sequence[str]) -> list[str]:
        """Of the summary's `names`, the one with this name, or all entries of that array."""
        if name in names:
            return [name]
        if entries := [other for other in names if other.startswith((f"{name}[", f"{name}."))]:
            return entries
        raise ValueError(unknown_name(name, names, "parameter"))

    def _facts(self) -> dict[str, Any]:
        """What goes at the foot of `jaxel.table`. A result without draws has no prior."""
        facts = {key: getattr(self, key, None) for key in ("rows", "clusters")} | {"prior": "none"}
        facts["notes"] = list(getattr(self, "notes", ()))
        if calibrated := getattr(self, "small_sample", None):
            facts["degrees"] = calibrated.range
            if calibrated.crossed:
                facts["clusters"] = f"{facts['clusters']:,} by {calibrated.crossed:,}"
        if getattr(self, "df", 0):
            facts |= {key: getattr(self, key) for key in ("statistic", "df", "pvalue")}
        return facts

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to one file, which `jaxel.load` reads."""
        _storage.save(self, path)

    def __repr__(self) -> str:
        detail, alarm, notes = self._display()
        table = self._table().to_string(**_TABLE_STYLE)
        lines = [self._title(), detail, alarm, table, *(f"Note: {note}" for note in notes)]
        return printable("\n".join(filter(None, lines)))

    def _repr_html_(self) -> str:
        detail, alarm, notes = self._display()
        detail = html.escape(detail).replace("\n", "<br>")
        parts = [f"<p><strong>{html.escape(self._title())}</strong><br>{detail}</p>"]
        if alarm:
            parts.append(f'<p style="color: #c62828"><strong>{html.escape(alarm)}</strong></p>')
        parts.append(self._table().to_html(escape=True, **_TABLE_STYLE))
        parts += [f"<p>Note: {html.escape(note)}</p>" for note in notes]
        # The classes keep MathJax from typesetting names with dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def printable(text: str) -> str:
    """With escapes for what the console cannot print, as Windows' code pages cannot print τ."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


@register("calibrated")
@dataclass(eq=False)
class Calibrated:
    """A result's `small_sample`.

    Attributes:
        degrees: Satterthwaite's degrees of freedom for each row of the summary.
        weight: That of Student's t beside the empirical likelihood, from 1 for few units to 0.
        freedom: The degrees of freedom of a plain average over the units.
        alone: If the t replaces the empirical likelihood, why; otherwise empty.
        crossed: With two clusterings, the number of clusters in the one that has fewer.
    """

    degrees: pd.Series
    weight: float
    freedom: float
    alone: str = ""
    crossed: int | None = None

    @staticmethod
    def beside(parts: Sequence["Calibrated"]) -> "Calibrated":
        """That of quantile levels which were sampled apart."""
        degrees, alone = pd.concat([x.degrees for x in parts]), max(x.alone for x in parts)
        return replace(parts[0], degrees=degrees, weight=max(x.weight for x in parts), alone=alone)

    @property
    def range(self) -> str:
        """The least and the most degrees of freedom, such as "3.5 to 9"."""
        ends = (f"{x:.1f}" if x < 100 else f"{x:,.0f}" for x in self.degrees.agg(["min", "max"]))
        return " to ".join(dict.fromkeys(end.removesuffix(".0") for end in ends))

    def __str__(self) -> str:
        crossed = f" and {self.crossed:,} clusters that cross the others" if self.crossed else ""
        alone = f"; Student's t alone, since {self.alone}" if self.alone else ""
        return f"Calibrated for small samples{crossed}: {self.range} degrees of freedom{alone}"
