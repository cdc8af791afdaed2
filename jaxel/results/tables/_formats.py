"""A table's cells as text, Markdown, LaTeX or HTML. In each, a user's names stay plain text."""

import re
import unicodedata
from collections.abc import Callable
from html import escape
from itertools import groupby
from typing import NamedTuple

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


def text(cells: Cells) -> str:
    names = [name * (not j) for name, span in cells.models for j in range(span)]
    parts = [[["", *names], *cells.levels], cells.body, cells.foot]
    parts = [_each(part, _one_line) for part in parts if part]
    widths = _widths([row for part in parts for row in part])
    rule = "-" * (sum(widths) + 2 * len(cells.headings))
    lines = []
    for part in parts:
        lines += [*("  ".join(_padded(row, widths)).rstrip() for row in part), rule]
    return "\n".join([*lines, *map(_one_line, cells.notes)])


def markdown(cells: Cells) -> str:
    head = ["", *(", ".join(filter(None, heading)) for heading in cells.headings)]
    body = [[_markdown(label), *entries] for label, *entries in cells.body]
    rows = [*_each([head], _markdown), *body, *_each(cells.foot, _markdown)]
    widths = [max(width, 3) for width in _widths(rows)]
    lines = [f"| {' | '.join(_padded(row, widths))} |" for row in rows]
    rule = [":" + "-" * (widths[0] + 1), *(f":{'-' * width}:" for width in widths[1:])]
    lines.insert(1, f"|{'|'.join(rule)}|")
    return "\n\n".join(["\n".join(lines), *map(_markdown, cells.notes)]) + "\n"


def latex(cells: Cells) -> str:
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


def html(cells: Cells) -> str:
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
