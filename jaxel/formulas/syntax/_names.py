"""The names of columns and terms: aliases within a formula, and one form whatever the spelling.

formulaic would parse an odd column name as syntax, or evaluate it. So names are swapped for aliases
such as `_column3_` before it sees the text, and swapped back in every message and label.
"""

import ast
import re
from collections.abc import Iterable
from functools import lru_cache

from jaxel.formulas.frames._dataset import Dataset, tidy_name

# A term is the product of its factors, each a Python expression over aliases. () is the intercept.
Factors = tuple[str, ...]

_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*" """.strip()

_PIECE = re.compile(
    rf"""`(?P<quoted>[^`]*)` | \bQ\(\s*(?P<patsy>{_STRING})\s*\) | {_STRING}
    | (?<![\w.])(?P<bare>[^\W\d][\w.\u0300-\u036f]*)(?P<call>\(|\s*=(?!=))?""",
    re.VERBOSE,
)

_ALIAS = re.compile(rf"{_STRING}|\b(_column\d+_)\b")
# A quoted text, a name in backticks, a word, or one sign or space.
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|[\w.]+|.""", re.DOTALL)


def alias(position: int) -> str:
    return f"_column{position}_"


def aliases_in(expression: str) -> list[str]:
    return list(dict.fromkeys(filter(None, _ALIAS.findall(expression))))


def spell(expression: str, variables: dict[str, str]) -> str:
    """An expression as the user would write it."""
    if expression in variables:
        return variables[expression]

    def restore(match: re.Match[str]) -> str:
        if (name := variables.get(match[0])) is None:
            return match[0]
        return name if name.isidentifier() else f"`{name}`"

    return _ALIAS.sub(restore, expression)


def term_name(term: Factors, variables: dict[str, str]) -> str:
    return ":".join(spell(factor, variables) for factor in term) or "Intercept"


def with_aliases(formula: str, dataset: Dataset) -> str:
    """The formula with an alias for each column, whether bare, in backticks or in patsy's `Q()`."""
    aliases = {name: alias(position) for position, name in enumerate(dataset.names)}

    def replace(match: re.Match[str]) -> str:
        if match["quoted"] is not None or match["patsy"]:
            name = ast.literal_eval(match["patsy"]) if match["patsy"] else match["quoted"]
            if tidy_name(name) not in aliases:
                raise dataset.not_found(name)
            return aliases[tidy_name(name)]
        if not match["bare"]:
            return match[0]
        name = tidy_name(match["bare"])
        if name in aliases and not match["call"]:
            return aliases[name]
        head, dot, attribute = name.partition(".")
        if dot and head in aliases and head not in ("np", "contr"):
            return f"{aliases[head]}.{attribute}{match['call'] or ''}"
        return match[0]

    return _PIECE.sub(replace, formula)


@lru_cache(maxsize=4096)
def normal_form(name: str) -> tuple[str, ...]:
    """A term's factors in sorted order.

    Spaces count only outside brackets, where a name may hold one.
    """
    factors: list[list[str]] = [[]]
    depth = 0
    for token in _TOKEN.findall(name):
        depth += (token in "([{") - (token in ")]}")
        if token == ":" and not depth:
            factors.append([])
        elif token[0] == "`":
            factors[-1].append(token.strip("`"))
        elif not (depth and token.isspace()):
            factors[-1].append(token.removeprefix("np.").replace('"', "'"))
    return tuple(sorted("".join(tokens).strip() for tokens in factors))


def spelt_as(name: str, names: Iterable[str]) -> str:
    """The one of `names` that is the same term as `name`; or `name`, if there is no single one."""
    names = list(names)
    if name in names or not isinstance(name, str):
        return name
    form = normal_form(name)
    alike = {other for other in names if normal_form(other) == form}
    return alike.pop() if len(alike) == 1 else name
