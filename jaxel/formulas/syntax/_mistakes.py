"""Formulas that do not mean what their writer intended, or that are spelt as in R or Stata."""

import ast
import re
from collections.abc import Iterator
from typing import Any

from formulaic.parser.algos.tokenize import tokenize

from jaxel.formulas.frames._dataset import Dataset
from jaxel.formulas.syntax._names import aliases_in, spell

# Advice, by the pattern that calls for it. Only a formula that cannot be read is searched.
SPELLINGS = {
    r"\b(as\.factor|factor|as\.character|ordered)\(|(?<![\w.])i\.\w": "For a factor, write C(g).",
    r"\brelevel\(|(?<![\w.])ib\d+\.\w": "For a reference level, write C(g, Treatment('level')).",
    r"(?<![\w.])i\(": "For an event study, write treated:C(year, Treatment(reference)).",
    r"#|(?<![\w.])c\.\w": "For Stata's a#b write a:b, for a##b a*b, and for c.x#c.x I(x**2).",
    r"(?<![\w.])[LFDlfd]\d*\.\w|(?<![\w.])(lead|diff|[lf])\(": (
        "Compute lags and differences as columns first."
    ),
    r"\bifelse\(|\bcond\(": "For a choice, write np.where(condition, a, b).",
    r"(?<![\w.])p?(max|min)\(": "For the larger or smaller, write np.maximum or np.minimum.",
    r"\bns\(": "For a natural spline, write cr(x, df=4, constraints='center').",
    r"\bln\(": "For a natural logarithm, write np.log(x).",
    r"\bSurv\(": "Put the time left of the '~', and pass censored=, true where no event was seen.",
    r"\bcbind\(": "For trials, write cbind(successes, failures) alone, left of the '~'.",
    r"\b(cluster|strata)\(": "Pass clusters= and strata= beside the formula.",
    r"\b(TRUE|FALSE)\b": "Write True and False.",
    r"&&|\|\||!(?!=)": "Write conditions as in I((a > 0) & ~(b > 0)).",
    r"%in%\s*c\(|\binlist\(": "For membership, write I(g.isin(['a', 'b'])).",
    r"%%|%/%": "For a remainder write %, and for a whole quotient //.",
}


def refuse_silent_mistakes(text: str, dataset: Dataset, variables: dict[str, str]) -> None:
    """Raise for what formulaic lets pass: the misspelling in `. - incme`, or `x**2` read as `x`."""
    tokens = list(tokenize(text))
    for place, (token, following) in enumerate(zip(tokens, [*tokens[1:], None], strict=True)):
        if token.kind is token.Kind.NAME and token.token not in variables:
            raise dataset.not_found(spell(token.token, variables))
        single = token.kind in (token.Kind.NAME, token.Kind.PYTHON)
        if following and following.token in ("**", "^"):
            base = token.token if single else _bracketed(tokens[: place + 1])
            # `(a + b)**2` is a valid crossing of terms. Only `+`, `*` or `.` can give it several.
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


def doubtful_arithmetic(text: str, dataset: Dataset, variables: dict[str, str]) -> Iterator[str]:
    """Warnings of signs that look like arithmetic on numbers, but act on terms.

    Between terms, `a - b` removes b, `a / b` nests b in a, and `a * a` is `a`.
    """
    tokens = [token.token for token in tokenize(text)]

    def is_number(token: str) -> bool:
        if token not in variables:
            return bool(aliases_in(token)) and not token.startswith("C(")
        column = dataset.column(variables[token])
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


def translations(formula: str) -> str:
    """A sentence for each such spelling in the formula, outside its quoted text."""
    bare = re.sub(r"""`[^`]*`|'[^']*'|"[^"]*\"""", "_", formula)
    return " ".join(cure for pattern, cure in SPELLINGS.items() if re.search(pattern, bare))
