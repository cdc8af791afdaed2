"""From a formula's text to its terms.

Column names are swapped for aliases before formulaic sees the text, so that no name, however
odd, is parsed as syntax or evaluated.
"""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from jaxel.formulas._group_terms import GroupTerm, split_group_terms
from jaxel.formulas._table import Table, require_named, tidy_name

# A term is the product of its factors, each a Python expression over aliases. () is the intercept.
Factors = tuple[str, ...]

_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*" """.strip()
_PIECE = re.compile(
    rf"""`(?P<quoted>[^`]*)` | \bQ\(\s*(?P<patsy>{_STRING})\s*\) | {_STRING}
    | (?<![\w.])(?P<bare>[^\W\d][\w.\u0300-\u036f]*)(?P<call>\(|\s*=(?!=))?""",
    re.VERBOSE,
)
_ALIAS = re.compile(rf"{_STRING}|\b(_column\d+_)\b")


@dataclass(frozen=True)
class ParsedFormula:
    response: str
    terms: list[Factors]
    instruments: list[Factors] | None
    offsets: list[str]  # the expressions within offset()
    variables: dict[str, str]  # alias -> column
    doubts: list[str]  # warnings of what is valid, but seldom meant
    groups: list[tuple[GroupTerm, list[Factors]]]  # each with the terms left of its bar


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


def parse_formula(
    formula: str, table: Table, reserved: set[str], has_offsets: bool = True
) -> ParsedFormula:
    """Parse `response ~ terms`, where `.` stands for the columns not `reserved` or in use.

    Without `has_offsets`, `offset` is the name of a function of the user's own.
    """
    if not isinstance(formula, str):
        raise ValueError(
            f"The formula must be text such as 'y ~ x', not {type(formula).__name__}. "
            "It comes first, and the frame second."
        )
    variables = {alias(position): name for position, name in enumerate(table.names)}
    text = _with_aliases(formula, table)
    try:
        whole, (text, barred) = text, split_group_terms(text, formula, table.not_found)
        left, regressors, instruments, bracket = _sides(text, formula)
        _refuse_silent_mistakes(whole, table, variables)
        groups = [(term, _group_effects(term.effects)) for term in barred]
        doubts = list(_doubtful_arithmetic(text, table, variables))
        offsets = _offsets(regressors) if has_offsets else {}
        taken = aliases_in(" ".join([left, bracket, *offsets]))
        taken += [key for term in barred for key in term.factor]
        free = [key for key, name in variables.items() if key not in taken and name not in reserved]
        response = _terms(f"0 + {left}", [])
        terms = _terms(regressors, free)
        instrument_terms = None if instruments is None else _terms(instruments, free)
    except (FormulaicError, SyntaxError) as error:
        reason = spell(str(error).splitlines()[0].replace("`", " "), variables)
        raise ValueError(
            f"Cannot read the formula {formula!r}: {reason} Put a name that has spaces or signs "
            "in backticks, and arithmetic in I(...)."
        ) from None
    if len(response) != 1 or len(response[0]) != 1:
        raise ValueError(
            f"The formula {formula!r} must have one response left of '~'. Put arithmetic in I(...)."
        )
    terms = _without_offsets(terms, offsets, variables)
    if instrument_terms is not None:
        instrument_terms = _without_offsets(instrument_terms, offsets, variables)
    if not terms:
        raise ValueError(f"The formula {formula!r} has no terms. For an intercept only, use '~ 1'.")
    if groups and instruments is not None:
        raise ValueError(
            "Instruments do not combine with a term such as (1 | g). Leave that term out, and pass "
            "the groups as clusters= or absorb=."
        )
    if response[0] in terms + (instrument_terms or []) + [x for _, own in groups for x in own]:
        raise ValueError(
            f"The response {spell(response[0][0], variables)!r} is on both sides of the formula. "
            "Remove it from the right."
        )
    written = aliases_in(text)
    used = aliases_in(" ".join(factor for term in terms for factor in term))
    require_named(variables[key] for key in used if key not in written)
    return ParsedFormula(
        response[0][0], terms, instrument_terms, [*offsets.values()], variables, doubts, groups
    )


def _group_effects(text: str) -> list[Factors]:
    if not text.strip() or not (terms := _terms(text, [])):
        raise SyntaxError("there is no effect left of a '|', as in (1 | g).")
    return terms


def _offsets(text: str) -> dict[str, str]:
    """Each call of `offset` among the terms, and the expression within it."""
    found = {}
    for token in tokenize(text):
        if token.kind is token.Kind.PYTHON and token.token.startswith("offset("):
            call = ast.parse(token.token, mode="eval").body
            if not isinstance(call, ast.Call) or len(call.args) != 1 or call.keywords:
                raise SyntaxError("offset() takes one expression.")
            found[ast.unparse(call)] = ast.unparse(call.args[0])
    return found


def _without_offsets(
    terms: list[Factors], offsets: dict[str, str], variables: dict[str, str]
) -> list[Factors]:
    for offset in offsets:
        if [term for term in terms if offset in term] != [(offset,)]:
            raise ValueError(
                f"{spell(offset, variables)} must be added as a term of its own, outside any "
                "brackets. Put signs and products within it, as in offset(-a * b)."
            )
    return [term for term in terms if not set(term) & set(offsets)]


def _with_aliases(formula: str, table: Table) -> str:
    aliases = {name: alias(position) for position, name in enumerate(table.names)}

    def replace(match: re.Match[str]) -> str:
        if match["quoted"] is not None or match["patsy"]:
            name = ast.literal_eval(match["patsy"]) if match["patsy"] else match["quoted"]
            if tidy_name(name) not in aliases:
                raise ValueError(table.not_found(name))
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


def _sides(text: str, formula: str) -> tuple[str, str, str | None, str]:
    """The response, the regressors, the instruments, and the text within `[... ~ ...]`."""
    marks = [
        (sign, text.index(sign, token.source_start))
        for token in tokenize(text)
        if token.kind in (token.Kind.OPERATOR, token.Kind.CONTEXT)
        for sign in token.token
        if sign in "~[]|"
    ]
    shape, at = "".join(sign for sign, _ in marks), [position for _, position in marks]
    if shape.startswith("~") and "|" in shape:
        raise ValueError(
            f"The formula {formula!r} has a '|'. For fixed effects, pass the columns after it as "
            "absorb=, to regression, iv or estimate. For partially pooled effects, write "
            "'y ~ x + (1 | g)'. For instruments, write "
            "'y ~ x1 + [x2 ~ z1 + z2]'. For \"or\", write I((a > 0) | (b > 0))."
        )
    if shape not in ("~", "~[~]") or not text[: at[0]].strip() or text.rstrip().endswith("~"):
        raise ValueError(
            f"The formula {formula!r} must read 'y ~ x1 + x2' or, with instruments, "
            "'y ~ x1 + [x2 ~ z1 + z2]'."
        )
    if shape == "~":
        return text[: at[0]], text[at[0] + 1 :], None, ""
    left, before, inner, outer, after = (
        text[start + 1 : stop] for start, stop in zip([-1, *at], [*at, len(text)], strict=True)
    )
    if not inner.strip() or not outer.strip():
        raise ValueError(f"The brackets in {formula!r} must read '[endogenous ~ instruments]'.")
    endogenous = _terms(f"0 + {inner}", [])
    if set(endogenous) & set(_terms(f"{before} ({outer}) {after}", [])):
        raise ValueError(
            f"In {formula!r} an endogenous term is also an instrument or outside the brackets. "
            "List it only left of the '~' in the brackets."
        )
    return left, f"{before} ({inner}) {after}", f"{before} ({outer}) {after}", f"{inner} {outer}"


def _refuse_silent_mistakes(text: str, table: Table, variables: dict[str, str]) -> None:
    """formulaic would ignore the misspelling in `. - incme`, and read `x**2` as `x`."""
    tokens = list(tokenize(text))
    for place, (token, following) in enumerate(zip(tokens, [*tokens[1:], None], strict=True)):
        if token.kind is token.Kind.NAME and token.token not in variables:
            raise ValueError(table.not_found(spell(token.token, variables)))
        single = token.kind in (token.Kind.NAME, token.Kind.PYTHON)
        if following and following.token in ("**", "^"):
            base = token.token if single else _bracketed(tokens[: place + 1])
            # Crossing needs several terms, which only + or * or a dot can give.
            if base and (single or not re.search(r"\+ (?!\d)|\* |(?<!\w)\.", base)):
                raise ValueError(
                    f"In a formula, '{following.token}' crosses terms and is no power. For a "
                    f"square, write I({spell(f'{base}**2', variables)})."
                )
        if token.kind is token.Kind.PYTHON and _lacks_brackets(token.token):
            raise ValueError(
                f"In {spell(token.token, variables)}, Python applies & and | before it compares. "
                "Put each condition in brackets, as in I((a > 0) & (b > 0))."
            )


def _bracketed(tokens: list[Any]) -> str:
    """The text in the brackets with which these tokens end, brackets included."""
    depth = 0
    for start in reversed(range(len(tokens))):
        depth += (tokens[start].token == ")") - (tokens[start].token == "(")
        if not depth:
            return "(" + " ".join(token.token for token in tokens[start + 1 : -1]) + ")"
    return ""


def _lacks_brackets(expression: str) -> bool:
    """Whether a comparison has `a & b` for a side, with no brackets to show that it is meant."""
    source = expression.strip().encode()
    for node in ast.walk(ast.parse(source, mode="eval")):
        if not isinstance(node, ast.Compare):
            continue
        for side in [node.left, *node.comparators]:
            if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                before, after = source[: side.col_offset], source[side.end_col_offset :]
                is_closed = before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")
                is_mask = side is node.left and isinstance(side.right, ast.Constant)
                if not is_closed and not is_mask:
                    return True
    return False


def _doubtful_arithmetic(text: str, table: Table, variables: dict[str, str]) -> Iterator[str]:
    """Between terms, `a - b` removes b, `a / b` nests it, and `a * a` is `a`."""
    tokens = [token.token for token in tokenize(text)]

    def is_number(token: str) -> bool:
        if token not in variables:
            return bool(aliases_in(token)) and not token.startswith("C(")
        column = table.column(variables[token])
        return column.dtype.kind in "iuf" and column.nunique() > 2

    for left, sign, right in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if sign == "-" and tokens.count(right) == 1 and "." not in tokens:
            meaning = "removes a term that is not there"
        elif sign == "/":
            meaning = "nests one term in the other"
        elif sign in ("*", ":") and left == right:
            meaning = "is that term alone"
        else:
            continue
        if is_number(left) and is_number(right):
            written = spell(f"{left} {sign} {right}", variables)
            arithmetic = spell(f"{left} {sign.replace(':', '*')} {right}", variables)
            yield f"In a formula, {written} {meaning}. For arithmetic, write I({arithmetic})."


def _terms(text: str, free: list[str]) -> list[Factors]:
    parsed = Formula(text, _context={"__formulaic_variables_available__": free})
    assert isinstance(parsed, SimpleFormula)
    terms = []
    for term in parsed:
        literals = [factor.expr for factor in term.factors if factor.eval_method.value == "literal"]
        if literals not in ([], ["1"]):
            raise SyntaxError(f"{literals[0]} is not a variable.")
        terms.append(tuple(factor.expr for factor in term.factors if factor.expr != "1"))
    return terms
