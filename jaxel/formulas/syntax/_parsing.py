"""From a formula's text to its terms, offsets, instruments and group terms."""

import ast
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from jaxel.formulas.frames._dataset import Dataset, UnreadableError, require_named
from jaxel.formulas.syntax._mistakes import (
    doubtful_arithmetic,
    refuse_silent_mistakes,
)
from jaxel.formulas.syntax._names import (
    Factors,
    alias,
    aliases_in,
    spell,
    term_name,
    with_aliases,
)

_COLUMN = r"(?:(?:C|factor|as\.factor)\(\s*(_column\d+_)\s*\)|(_column\d+_))"


class GroupTerm(NamedTuple):
    """One term such as `(1 + x | school)`. Its columns are named by their aliases."""

    effects: str  # left of the bar
    factor: tuple[str, ...]  # the columns whose combinations are the groups
    is_correlated: bool  # false for `||`


def split_group_terms(
    text: str, formula: str, not_found: Callable[[str], Exception]
) -> tuple[str, list[GroupTerm]]:
    """The formula without its group terms, and those terms.

    `a / b` gives one for a and one for a:b.
    """
    terms: list[GroupTerm] = []
    for start, bar, stop in reversed(_barred_brackets(text)):
        before, after = text[:start].rstrip(), text[stop + 1 :].lstrip()
        if not before.endswith(("~", "+")) or after[:1] not in ("", "+", "-"):
            raise ValueError(
                f"In {formula!r}, a term with a '|' must be added on its own, as in "
                "'y ~ x + (1 + x | school)'. For \"or\", write I((a > 0) | (b > 0))."
            )
        effects, right = text[start + 1 : bar], text[bar + 1 : stop]
        for name in re.findall(r"(?<![\w.])(?!_column\d+_)[^\W\d][\w.]*(?![\w.(])", right):
            raise not_found(name)
        factors = _nested_factors(right.removeprefix("|"), formula)
        terms[:0] = [GroupTerm(effects, factor, right[:1] != "|") for factor in factors]
        text = f"{before[:-1]} {after}" if before[-1] == "+" else f"{before} 1 {after}"
    return text, terms


def _barred_brackets(text: str) -> list[tuple[int, int, int]]:
    """The places of `(`, the first `|` and `)`, for each outermost bracket that holds a bar."""
    brackets, depth, start, bar = [], 0, 0, None
    for token in tokenize(text):
        if token.kind is token.Kind.OPERATOR and "|" in token.token and depth == 1:
            bar = bar or text.index("|", token.source_start)
        elif token.kind is token.Kind.CONTEXT and token.token in "([":
            depth += 1
            if depth == 1:
                start, bar = token.source_start, None
        elif token.kind is token.Kind.CONTEXT:
            depth -= 1
            if not depth and bar and token.token == ")":
                brackets.append((start, bar, token.source_start))
    return brackets


def _nested_factors(text: str, formula: str) -> list[tuple[str, ...]]:
    if not re.fullmatch(rf"\s*{_COLUMN}(\s*[:/]\s*{_COLUMN})*\s*", text):
        raise ValueError(
            f"In {formula!r}, the groups after '|' must be a column, as in (1 | school), or "
            "columns joined by '/' or ':', as in (1 | school / teacher). Compute any other "
            "grouping as a column first."
        )
    parts = [re.findall(r"_column\d+_", part) for part in text.split("/")]
    return [tuple(dict.fromkeys(sum(parts[: end + 1], []))) for end in range(len(parts))]


@dataclass(frozen=True)
class ParsedFormula:
    responses: list[Factors]  # one, or the successes and the failures of cbind()
    terms: list[Factors]
    instruments: list[Factors] | None
    offsets: list[str]  # the expressions within offset()
    variables: dict[str, str]  # alias -> column
    doubts: list[str]  # warnings of what is valid, but seldom meant
    groups: list[tuple[GroupTerm, list[Factors]]]  # each with the terms left of its bar


def parse_formula(
    formula: str, dataset: Dataset, reserved: set[str], has_offsets: bool = True
) -> ParsedFormula:
    """Parse `response ~ terms`, where `.` stands for the columns not `reserved` or in use.

    Without `has_offsets`, `offset` is the name of a function of the user's own.
    """
    if not isinstance(formula, str):
        raise UnreadableError(
            f"The formula must be text such as 'y ~ x', not {type(formula).__name__}. "
            "It comes first, and the frame second."
        )
    variables = {alias(position): name for position, name in enumerate(dataset.names)}
    text = with_aliases(formula, dataset)
    try:
        whole, (text, barred) = text, split_group_terms(text, formula, dataset.not_found)
        left, regressors, instruments, bracket = _sides(text, formula)
        refuse_silent_mistakes(whole, dataset, variables)
        groups = [(term, _group_effects(term.effects)) for term in barred]
        doubts = list(doubtful_arithmetic(text, dataset, variables))
        offsets = _offsets(regressors) if has_offsets else {}
        taken = aliases_in(" ".join([left, bracket, *offsets]))
        taken += [key for term in barred for key in term.factor]
        free = [key for key, name in variables.items() if key not in taken and name not in reserved]
        response = _terms(f"0 + {left}", [])
        terms = _terms(regressors, free)
        instrument_terms = None if instruments is None else _terms(instruments, free)
    except (FormulaicError, SyntaxError) as error:
        reason = spell(str(error).splitlines()[0].replace("`", " "), variables)
        raise UnreadableError(
            f"Cannot read the formula {formula!r}: {reason} Put a name that has spaces or signs "
            "in backticks, and arithmetic in I(...)."
        ) from None
    if len(response) != 1 or len(response[0]) != 1:
        raise UnreadableError(
            f"The formula {formula!r} must have one response left of '~'. Put arithmetic in I(...)."
        )
    responses = _within_cbind(response[0][0], formula) or response
    terms = _without_offsets(terms, offsets, variables)
    if instrument_terms is not None:
        instrument_terms = _without_offsets(instrument_terms, offsets, variables)
    if not terms:
        raise UnreadableError(
            f"The formula {formula!r} has no terms. For an intercept only, use '~ 1'."
        )
    if groups and instruments is not None:
        raise ValueError(
            "Instruments do not combine with a term such as (1 | g). Leave that term out, and pass "
            "the groups as clusters= or absorb=."
        )
    right = terms + (instrument_terms or []) + [x for _, effects in groups for x in effects]
    if repeated := [term[0] for term in responses if term in right]:
        raise ValueError(
            f"The response {spell(repeated[0], variables)!r} is on both sides of the formula. "
            "Remove it from the right."
        )
    written = aliases_in(text)
    used = aliases_in(" ".join(factor for term in terms for factor in term))
    require_named(variables[key] for key in used if key not in written)
    return ParsedFormula(
        responses, terms, instrument_terms, [*offsets.values()], variables, doubts, groups
    )


def _within_cbind(response: str, formula: str) -> list[Factors]:
    """The two expressions of `cbind(successes, failures)`, or none for another response."""
    call = ast.parse(response, mode="eval").body
    if not isinstance(call, ast.Call) or ast.unparse(call.func) != "cbind":
        return []
    parts = [*call.args, *(keyword.value for keyword in call.keywords)]  # R lets them be named
    if len(parts) != 2:
        raise ValueError(
            f"In {formula!r}, cbind() must hold two numbers a row, as in cbind(successes, "
            "failures). Fit several responses one at a time."
        )
    return [(ast.unparse(part),) for part in parts]


def _group_effects(text: str) -> list[Factors]:
    if not text.strip() or not (terms := _terms(text, ["_dot_"])):
        raise SyntaxError("there is no effect left of a '|', as in (1 | g).")
    if any("_dot_" in term for term in terms):
        raise ValueError(
            "A '.' cannot stand left of a '|'. Name the effects that vary, as in (1 + x + z | g)."
        )
    return terms


def _offsets(text: str) -> dict[str, str]:
    """Each call of `offset` among the terms, and the expression within it."""
    offsets = {}
    for token in tokenize(text):
        if token.kind is token.Kind.PYTHON and token.token.startswith("offset("):
            call = ast.parse(token.token, mode="eval").body
            if not isinstance(call, ast.Call) or len(call.args) != 1 or call.keywords:
                raise SyntaxError("offset() takes one expression.")
            offsets[ast.unparse(call)] = ast.unparse(call.args[0])
    return offsets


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
        raise UnreadableError(
            f"The formula {formula!r} has a '|'. For fixed effects, pass the columns after it as "
            "absorb=, to regression, iv or estimate. For partially pooled effects, write "
            "'y ~ x + (1 | g)'. For instruments, write "
            "'y ~ x1 + [x2 ~ z1 + z2]'. For \"or\", write I((a > 0) | (b > 0))."
        )
    if shape not in ("~", "~[~]") or not text[: at[0]].strip() or text.rstrip().endswith("~"):
        raise UnreadableError(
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


def _terms(text: str, free: list[str]) -> list[Factors]:
    """formulaic's terms for one side of a formula. `free` lists the columns that `.` stands for."""
    parsed = Formula(text, _context={"__formulaic_variables_available__": free})
    assert isinstance(parsed, SimpleFormula)
    terms = []
    for term in parsed:
        literals = [factor.expr for factor in term.factors if factor.eval_method.value == "literal"]
        if literals not in ([], ["1"]):
            raise SyntaxError(f"{literals[0]} is not a variable.")
        terms.append(tuple(factor.expr for factor in term.factors if factor.expr != "1"))
    return terms


def own_instrument_warnings(parsed: ParsedFormula) -> Iterator[str]:
    """A warning for each instrument that holds an endogenous variable.

    It is no error, since some such instruments are valid, such as a rank.
    """
    if parsed.instruments is None:
        return
    endogenous = [term for term in parsed.terms if term not in parsed.instruments]
    excluded = [term for term in parsed.instruments if term not in parsed.terms]

    def spelt(*terms: Factors) -> str:
        return " + ".join(term_name(term, parsed.variables) for term in terms)

    for term in parsed.instruments:
        source = next((s for s in [*endogenous, *parsed.responses] if _holds(term, s)), None)
        if source is None:
            continue
        if term in excluded or source not in endogenous:
            cure = "Build instruments and controls from exogenous variables only."
        elif set(source) < set(term):
            rest = tuple(factor for factor in term if factor not in source)
            cure = (
                f"To instrument the interaction too, write {spelt(rest)} * "
                f"[{spelt(source)} ~ {spelt(*excluded)}]."
            )
        else:
            cure = f"Write [{spelt(source, term)} ~ ...], with an instrument for each."
        yield (
            f"{spelt(term)} holds the endogenous variable {spelt(source)} but serves as an "
            f"instrument, which biases the estimates if it is correlated with the error. {cure}"
        )


def _holds(term: Factors, other: Factors) -> bool:
    """Whether `term` uses every variable of `other`. In `x:u`, one of the two may be exogenous."""
    variables = set(aliases_in(" ".join(other)))
    return bool(variables) and variables <= set(aliases_in(" ".join(term)))
