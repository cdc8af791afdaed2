"""Several results side by side, as text, Markdown, LaTeX, HTML or a frame."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from html import escape
from itertools import count, groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxel.formulas.syntax._names import spelt_as
from jaxel.results._hypotheses import unknown_name
from jaxel.results._report import Report, printable, tails_of
from jaxel.runtime._arguments import require_count

# The facts at a table's foot, and their labels.
FOOT = {
    "response": "Response",
    "link": "Link",
    "absorbed": "Absorbed",
    "rows": "Rows",
    "clusters": "Clusters",
    "groups": "Pooled groups",
    "scope": "Effects are",
    "degrees": "Degrees of freedom",
    "first_stage": "First-stage F",
    "statistic": "Over-identification",
    "df": "Over-identification df",
    "pvalue": "Over-identification p",
    "prior": "Prior",
    "converged": "Converged",
}
# What a legend calls each statistic that a table may quote.
CENTRES = {"mean": "posterior means", "median": "posterior medians", "estimate": "estimates"}
# A longer description of a prior goes into a note, so that it does not widen its column.
MAX_PRIOR_WIDTH = 18
# A number that needs more decimals than this is written with an exponent.
MAX_DECIMALS = 7
# A number from this size on is written with an exponent.
MAX_PLAIN = 1e9
# What stands for each symbol in LaTeX and in Markdown, so that a user's names stay plain text.
_LATEX = {
    **{symbol: f"\\{symbol}" for symbol in "_%&$#{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\textasciigrave{}",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "∝": r"$\propto$",
    "∞": r"$\infty$",
    "±": r"$\pm$",
    "²": "$^2$",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_MARKDOWN = {
    **{symbol: f"\\{symbol}" for symbol in "\\`*_{}[]|$#"},
    "&": "&amp;",
    "<": "&lt;",
    ">": "&gt;",
    "~": "&#126;",
}


class Column(NamedTuple):
    model: str
    tau: float | None
    numbers: pd.DataFrame  # by term
    facts: dict[str, Any]

    @property
    def centre(self) -> str:
        return centre_of(self.numbers)

    @property
    def spread(self) -> str:
        return "sd" if "sd" in self.numbers else "se"

    @property
    def heading(self) -> tuple[str, str]:
        return self.model, "" if self.tau is None else f"τ = {self.tau:g}"


def table(
    results: Any,
    *,
    terms: Sequence[str] | Mapping[str, str] | None = None,
    below: str = "interval",
    level: float | None = None,
    digits: int = 3,
    exponentiate: bool = False,
) -> "Table":
    """Results side by side, with their rows, priors, tests and warnings at the foot.

    The table prints, and has `to_latex()`, `to_markdown()`, `to_html()` and `to_frame()`. Each
    level of a quantile regression, and each node of a network, gets a column.

    Args:
        results: A dict by heading, a list, or one result. Tables from `effects` and `hypothesis`
            serve too.
        terms: The rows to show, in order; or a dict from those to the labels to show them by.
        below: What goes under each number: its `"interval"`, or its `"sd"`.
        level: The probability within the intervals; 0.95 by default.
        digits: Significant digits. More are shown where the error is smaller than the last.
        exponentiate: Show the coefficients as odds or rate ratios.

    Examples:
        >>> import jaxel
        >>> fitted = jaxel.estimate(jaxel.equations.mean(), [1.0, 2, 3, 4, 10], 3.0)
        >>> print(jaxel.table({"mean": fitted}))  # doctest: +ELLIPSIS, +NORMALIZE_WHITESPACE
                   mean
        ---...
        theta      4.00
               [2.06, 7.24]
        ...
    """
    if below not in ("interval", "sd"):
        raise ValueError(f'below is "interval" or "sd", not {below!r}.')
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, list | tuple) else [results]
        results = {f"({number})": result for number, result in enumerate(listed, 1)}
    if not results:
        raise ValueError('There are no results: pass a dict such as {"plain": a, "weighted": b}.')
    given = [
        result.attrs.get("level") for result in results.values() if isinstance(result, pd.DataFrame)
    ]
    levels = {stated for stated in (*given, level) if stated is not None}
    if len(levels) > 1:
        raise ValueError(f"The intervals have the levels {sorted(levels)}. Give all the same one.")
    tails_of(chosen := levels.pop() if levels else 0.95)
    columns = [
        c
        for name, result in results.items()
        for c in _columns(str(name), result, chosen, exponentiate)
    ]

    present: list[str] = []
    for place, column in enumerate(columns):
        # A term takes the spelling of the first column that has it.
        column_index = column.numbers.index
        names = [
            spelt_as(term, [x for x in present if x == term or x not in column_index])
            for term in column_index
        ]
        names = names if len(set(names)) == len(names) else list(column_index)
        columns[place] = column._replace(numbers=column.numbers.set_axis(pd.Index(names)))
        present += [name for name in names if name not in present]
    shown = present if terms is None else [terms] if isinstance(terms, str) else terms
    labels = dict(shown) if isinstance(shown, Mapping) else {term: term for term in shown}
    labels = {spelt_as(term, present): label for term, label in labels.items()}
    for term in labels:
        if term not in present:
            raise ValueError(unknown_name(term, present, "term"))
    return Table(columns, labels, below, chosen, require_count("digits", digits), exponentiate)


def _columns(name: str, result: Any, level: float, exponentiate: bool) -> list[Column]:
    if isinstance(result, Report) and hasattr(result, "nodes"):
        columns = [
            c
            for child, node in result.nodes.items()
            for c in _columns(f"{name}: {child}", node, level, exponentiate)
        ]
        of_network = result._facts()["notes"]
        return [
            c._replace(facts=c.facts | {"notes": of_network + c.facts["notes"]}) for c in columns
        ]
    numbers, facts = result, getattr(result, "attrs", {}).get("facts", {})
    if isinstance(result, Report) and hasattr(result, "hypothesis") and hasattr(result, "summary"):
        numbers, facts = result.summary(level, exponentiate=exponentiate), result._facts()
    elif exponentiate and isinstance(result, pd.DataFrame) and not facts.get("are_ratios"):
        raise ValueError(
            f"{name} is a table, whose draws are gone, so it cannot be exponentiated. Pass the "
            'result itself, or ask for the ratio, as in hypothesis("exp(a - b)") or '
            "effects(..., ratio=True)."
        )
    has = set(numbers.columns) if isinstance(numbers, pd.DataFrame) else set()
    if not ({"lower", "upper"} <= has and ({"mean", "sd"} <= has or {"estimate", "se"} <= has)):
        raise ValueError(
            f"{name} is a {type(result).__name__}, with no coefficients to show. Pass results such "
            "as those of regression, quantreg, select or estimate, or their effects()."
        )
    parts = [(None, numbers)]
    if numbers.index.names[0] == "tau" and numbers.index.nlevels > 1:
        parts = [(tau, numbers.xs(tau)) for tau in sorted(numbers.index.unique("tau"))]
    if not all(part.index.is_unique for _, part in parts):
        raise ValueError(f"{name} has two rows with one label. Give each its own.")
    return [Column(name, tau, part.set_axis(part.index.map(_label)), facts) for tau, part in parts]


def _label(entry: Any) -> str:
    return ", ".join(map(str, entry)) if isinstance(entry, tuple) else str(entry)


class Table:
    """What `jaxel.table` returns."""

    def __init__(
        self,
        columns: list[Column],
        labels: dict[str, str],
        below: str,
        level: float,
        digits: int,
        are_ratios: bool,
    ) -> None:
        self._columns, self._labels, self._below = columns, labels, below
        self._level, self._digits, self._are_ratios = level, digits, are_ratios

    def to_latex(self) -> str:
        """A `tabular` and its notes, which need no LaTeX package."""
        return _as_latex(self._cells())

    def to_markdown(self) -> str:
        """A pipe table and its notes."""
        return _as_markdown(self._cells())

    def to_html(self) -> str:
        """A `<table>` and its notes."""
        return _as_html(self._cells())

    def to_frame(self) -> pd.DataFrame:
        """The numbers unrounded, indexed by (term, statistic), then the foot and any warnings."""
        rows = {}
        for term, label in self._labels.items():
            for key in ("mean", "median", "estimate", "sd", "se", "lower", "upper", "inclusion"):
                values = [
                    c.numbers[key].get(term, np.nan) if key in c.numbers else np.nan
                    for c in self._columns
                ]
                # A posterior's `estimate` is the classical one, which the table does not show.
                if key == "estimate":
                    pairs = zip(self._columns, values, strict=True)
                    values = [x if column.centre == key else np.nan for column, x in pairs]
                if not np.isnan(values).all():
                    rows[label, key] = values
        rows |= {(label, ""): values for label, values in self._foot().items()}
        warnings: list[Any] = [" ".join(c.facts.get("notes", ())) or None for c in self._columns]
        if any(warnings):
            rows["Warnings", ""] = warnings
        index = pd.MultiIndex.from_tuples(rows, names=["term", "statistic"])
        headings = [", ".join(filter(None, column.heading)) for column in self._columns]
        return pd.DataFrame(list(rows.values()), index, headings, dtype=object)

    def __repr__(self) -> str:
        return printable(_as_text(self._cells()))

    def _repr_html_(self) -> str:
        return self.to_html()

    def _foot(self) -> dict[str, list[Any]]:
        rows = {label: [c.facts.get(key) for c in self._columns] for key, label in FOOT.items()}
        return {label: row for label, row in rows.items() if any(x not in (None, "") for x in row)}

    def _cells(self) -> "Cells":
        body = []
        for term, label in self._labels.items():
            lines = zip(*(self._entry(column, term) for column in self._columns), strict=True)
            body += [[label * (not j), *line] for j, line in enumerate(lines) if any(line)]
        foot = {label: list(map(_fact, row)) for label, row in self._foot().items()}
        long = dict.fromkeys(x for x in foot.get("Prior", ()) if len(x) > MAX_PRIOR_WIDTH)
        marks = {prior: f"note {number}" for prior, number in zip(long, count(1), strict=False)}
        if marks:
            foot["Prior"] = [marks.get(prior, prior) for prior in foot["Prior"]]
        failed = dict.fromkeys(c.model for c in self._columns if c.facts.get("converged") is False)
        notes = [f"NOT CONVERGED: do not rely on {', '.join(failed)}."] * bool(failed)
        notes += [self._legend(), *(f"{mark.capitalize()}: {x}" for x, mark in marks.items())]
        notes += self._warnings()
        rows = [[label, *row] for label, row in foot.items()]
        return Cells([column.heading for column in self._columns], body, rows, notes)

    def _warnings(self) -> list[str]:
        """Each warning once, with the models that gave it if the table has several."""
        gave: dict[str, dict[str, None]] = {}
        for column in self._columns:
            for note in column.facts.get("notes", ()):
                gave.setdefault(note, {})[column.model] = None
        if len({column.model for column in self._columns}) == 1:
            return [f"Warning: {note}" for note in gave]
        return [f"Warning for {', '.join(models)}: {note}" for note, models in gave.items()]

    def _entry(self, column: Column, term: str) -> tuple[str, str, str]:
        if term not in column.numbers.index:
            return "", "", ""
        row = column.numbers.loc[term]
        style = style_of(row, self._digits)
        lower, upper, spread = (format(row[k], style) for k in ("lower", "upper", column.spread))
        below = f"[{lower}, {upper}]" if self._below == "interval" else f"({spread})"
        included = f"P(in) {row['inclusion']:.2f}" if "inclusion" in row else ""
        return format(row[column.centre], style), below, included

    def _legend(self) -> str:
        models = {
            words: ", ".join(dict.fromkeys(c.model for c in self._columns if c.centre == key))
            for key, words in CENTRES.items()
        }
        kinds = [f"{words} for {names}" for words, names in models.items() if names]
        if len(kinds) == 1:
            kinds = [CENTRES[self._columns[0].centre]]
        errors = {"sd": "posterior standard deviations", "se": "standard errors"}
        below = " or ".join(dict.fromkeys(errors[column.spread] for column in self._columns))
        if self._below == "interval":
            below = f"{100 * self._level:g}% intervals"
        legend = f"Entries are {' and '.join(kinds)}, with {below} below."
        ratios = [c.model for c in self._columns if c.facts.get("are_ratios")]
        if ratios:
            legend += f" The effects in {', '.join(dict.fromkeys(ratios))} are ratios of averages."
        if self._are_ratios and len(ratios) < len(self._columns):
            legend += " The coefficients are exponentiated."
        if any("inclusion" in column.numbers for column in self._columns):
            legend += " P(in) is the probability that the term is in the model."
        return legend


def _fact(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value or "")


def centre_of(numbers: pd.DataFrame | pd.Series) -> str:
    """The statistic to quote from a summary, or from one of its rows."""
    return next(key for key in ("median", "mean", "estimate") if key in numbers)


def style_of(row: pd.Series, digits: int) -> str:
    """One format for a summary's number and its interval, which reaches the error's first digit."""
    centre, error = row[centre_of(row)], row["sd" if "sd" in row else "se"]
    if "median" in row:  # where the mean is unstable, so is the sd
        error = (row["upper"] - row["lower"]) / 4
    error = error if 0 < error < math.inf else 0.0
    size = max(abs(centre), error)
    if not 0 < size < math.inf:
        return "z.3g"
    first = math.floor(math.log10(size))
    last = min(first - digits + 1, math.floor(math.log10(error or size)))
    last = max(last, first - 11)  # an error that is only rounding asks for no more digits
    return (
        f"z.{first - last}e" if -last > MAX_DECIMALS or size >= MAX_PLAIN else f"z.{max(-last, 0)}f"
    )


class Cells(NamedTuple):
    """Each row of the body and the foot starts with its label."""

    headings: list[tuple[str, str]]  # each column's model, and its level or ""
    body: list[list[str]]  # the entries are our own numbers
    foot: list[list[str]]
    notes: list[str]

    @property
    def models(self) -> list[tuple[str, int]]:
        """Each model, and the number of its columns."""
        return [(name, len([*run])) for name, run in groupby(name for name, _ in self.headings)]

    @property
    def levels(self) -> list[list[str]]:
        """The second row of headings, if there is one."""
        row = [level for _, level in self.headings]
        return [["", *row]] * any(row)


def _as_text(cells: Cells) -> str:
    names = [name * (not j) for name, span in cells.models for j in range(span)]
    parts = [[["", *names], *cells.levels], cells.body, cells.foot]
    parts = [_each(part, _one_line) for part in parts if part]
    widths = _widths([row for part in parts for row in part])
    rule = "-" * (sum(widths) + 2 * len(cells.headings))
    lines = []
    for part in parts:
        lines += [*("  ".join(_padded(row, widths)).rstrip() for row in part), rule]
    return "\n".join([*lines, *map(_one_line, cells.notes)])


def _as_markdown(cells: Cells) -> str:
    head = ["", *(", ".join(filter(None, heading)) for heading in cells.headings)]
    body = [[_markdown(label), *entries] for label, *entries in cells.body]
    rows = [*_each([head], _markdown), *body, *_each(cells.foot, _markdown)]
    widths = [max(width, 3) for width in _widths(rows)]
    lines = [f"| {' | '.join(_padded(row, widths))} |" for row in rows]
    rule = [":" + "-" * (widths[0] + 1), *(f":{'-' * width}:" for width in widths[1:])]
    lines.insert(1, f"|{'|'.join(rule)}|")
    return "\n\n".join(["\n".join(lines), *map(_markdown, cells.notes)]) + "\n"


def _as_latex(cells: Cells) -> str:
    names = [
        _latex(name) if span == 1 else rf"\multicolumn{{{span}}}{{c}}{{{_latex(name)}}}"
        for name, span in cells.models
    ]
    body = [[_latex(label), *map(_latex_numbers, entries)] for label, *entries in cells.body]
    lines = [rf"\begin{{tabular}}{{l{'c' * len(cells.headings)}}}", r"\hline"]
    for part in ([["", *names], *_each(cells.levels, _latex)], body, _each(cells.foot, _latex)):
        # After a line break, LaTeX would take a bracket or a star for an option of it.
        lines += [re.sub(r"^(?=[\[*])", "{}", " & ".join(row)) + r" \\" for row in part]
        lines += [r"\hline"] * bool(part)
    notes = "\\par\n".join(_latex(note.rstrip(".") + ".") for note in cells.notes)
    return "\n".join([*lines, r"\end{tabular}", "", rf"{{\footnotesize {notes}\par}}", ""])


def _as_html(cells: Cells) -> str:
    def row(label: str, *entries: str, tag: str = "td") -> str:
        inner = "".join(f'<{tag} style="text-align: center">{escape(x)}</{tag}>' for x in entries)
        return f'<tr><th style="text-align: left">{escape(label)}</th>{inner}</tr>'

    names = "".join(
        f'<th colspan="{span}" style="text-align: center">{escape(name)}</th>'
        for name, span in cells.models
    )
    lines = [
        # The classes keep MathJax from typesetting names with dollar signs.
        '<div class="tex2jax_ignore mathjax_ignore"><table>',
        f"<thead><tr><th></th>{names}</tr>",
        *(row(*level, tag="th") for level in cells.levels),
        "</thead><tbody>",
        *(row(*line) for line in cells.body),
        '</tbody><tfoot style="border-top: 1px solid">',
        *(row(*line) for line in cells.foot),
        "</tfoot></table>",
        *(f"<p>{escape(note)}</p>" for note in cells.notes),
        "</div>",
    ]
    return "\n".join(lines)


def _each(rows: list[list[str]], change: Callable[[str], str]) -> list[list[str]]:
    return [list(map(change, row)) for row in rows]


def _one_line(name: str) -> str:
    return re.sub(r"\s", " ", name)


def _widths(rows: list[list[str]]) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def _padded(row: list[str], widths: list[int]) -> list[str]:
    return [row[0].ljust(widths[0]), *map(str.center, row[1:], widths[1:])]


def _markdown(name: str) -> str:
    return "".join(_MARKDOWN.get(symbol, symbol) for symbol in _one_line(name))


def _latex(name: str) -> str:
    def written(symbol: str) -> str:
        if symbol not in _GREEK:
            return _LATEX.get(symbol, symbol)
        letter = unicodedata.name(symbol).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{letter.capitalize() if symbol.isupper() else letter}$"

    return re.sub("-(?=-)", "-{}", "".join(map(written, _one_line(name))))


def _latex_numbers(entry: str) -> str:
    entry = re.sub(r"e\+?(-?)0*(\d+)", r"$\\times10^{\1\2}$", entry).replace("inf", r"$\infty$")
    return re.sub(r"(?<!\{)-", "$-$", entry)
