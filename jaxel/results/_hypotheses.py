"""Text such as `educ - 2 * exper > 0`, parsed into arithmetic on named coefficients.

Nothing in the text is run as Python.
"""

import difflib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr

from jaxel.formulas.syntax._names import spelt_as
from jaxel.runtime._warnings import listing

FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "log10", "sqrt")},
    "abs": np.abs,
    "expit": expit,
    "logit": logit,
    "pnorm": ndtr,
    "min": np.minimum,
    "max": np.maximum,
}
OPERATORS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "^": np.power,
}
RELATIONS = {"=": "=", "==": "=", ">": ">", ">=": ">", "<": "<", "<=": "<"}
# With spaces added, a name is taken to be at most this many times as long.
MAX_RESPELT = 3
# An error lists at most this many names.
MAX_LISTED = 40

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LEVEL = rf"\[\s*({_NUMBER})\s*\]"
_FUNCTION = rf"(?:np\.)?({'|'.join(FUNCTIONS)})\s*\("


class Coefficient(NamedTuple):
    name: int
    level: int | None = None  # of a quantile regression; None for each in turn


@dataclass(frozen=True)
class Hypothesis:
    """An expression; or, with a relation, its left side less its right."""

    text: str
    relation: str | None  # "=", ">" or "<"
    program: tuple[Coefficient | float | np.ufunc, ...]  # in postfix order
    names: tuple[str, ...]

    def evaluate(self, values: np.ndarray) -> np.ndarray:
        """The hypothesis's value, from coefficients shaped (..., name) to a result shaped (...).

        With levels it goes from (..., level, name) to (..., level), or to (..., 1) if the text
        gives every coefficient its level.
        """

        def look_up(coefficient: Coefficient) -> np.ndarray:
            column = values[..., coefficient.name]
            return column if coefficient.level is None else column[..., [coefficient.level]]

        return self._run(look_up, float, lambda function, *arguments: function(*arguments))

    def linear(self) -> tuple[np.ndarray, float]:
        """`a` and `b` such that the hypothesis's value is `a @ values + b`."""
        size = len(self.names)

        def apply(function: np.ufunc, *rows: np.ndarray) -> np.ndarray:
            varies = [bool(row[:size].any()) for row in rows]
            if function in (np.add, np.subtract, np.negative):
                return function(*rows)
            if not any(varies):
                return constant(function(*(row[size] for row in rows)))
            if function in (np.multiply, np.divide) and not varies[1]:
                return function(rows[0], rows[1][size])
            if function is np.multiply and not varies[0]:
                return rows[0][size] * rows[1]
            raise ValueError(
                f"{self.text!r} is not linear in the coefficients. Use sums of multiples of "
                "them: write a / b = 2 as a = 2 * b."
            )

        def constant(value: float) -> np.ndarray:
            return np.append(np.zeros(size), value)

        row = self._run(
            lambda coefficient: np.eye(1, size + 1, coefficient.name)[0], constant, apply
        )
        if not np.isfinite(row).all():
            raise ValueError(f"{self.text!r} divides by zero or is undefined. Check its numbers.")
        return row[:size], float(row[size])

    def _run(self, look_up: Callable, constant: Callable, apply: Callable) -> np.ndarray:
        stack: list[Any] = []
        with np.errstate(all="ignore"):  # callers report values that are not finite
            for step in self.program:
                if isinstance(step, np.ufunc):
                    stack[-step.nin :] = [apply(step, *stack[-step.nin :])]
                else:
                    stack.append((look_up if isinstance(step, Coefficient) else constant)(step))
        return stack[0]


def parse(
    text: str, names: Sequence[str], levels: np.ndarray | Sequence[float] | None = None
) -> Hypothesis:
    """Read an expression in `names`, or two joined by `=`, `>` or `<`.

    A name is recognised as it stands, or between backticks. With `levels`, one of them may follow
    it in brackets, as in `income[0.9]`.
    """
    if not isinstance(text, str):
        raise ValueError(f'A hypothesis is text, such as "a - b" or "a = 0", not {text!r}.')
    parser = _Parser(text, list(map(str, names)), levels)
    try:
        relation = parser.read()
    except RecursionError:
        raise ValueError("The hypothesis has too many nested brackets. Simplify it.") from None
    if not any(isinstance(step, Coefficient) for step in parser.program):
        raise ValueError(f"{text!r} names no coefficient. Use {listing(names, MAX_LISTED)}.")
    program = tuple(parser.program)
    return Hypothesis(text.strip(), relation, program, tuple(parser.names))


def unknown_name(name: str, names: Sequence[str], what: str = "coefficient") -> str:
    """The message for a misspelt name."""
    close = difflib.get_close_matches(str(name), list(map(str, names)), 1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    return f"There is no {what} {name!r}.{guess} Choose from {listing(names, MAX_LISTED)}."


def place_of_level(level: float, levels: np.ndarray | Sequence[float]) -> int:
    distances = np.abs(np.asarray(levels) - level)
    if not distances.min() <= 1e-12:
        choices = np.asarray(levels).round(12).tolist()
        raise ValueError(f"tau = {level} was not fitted: choose one of {choices}.")
    return int(distances.argmin())


class _Parser:
    """Recursive descent, with Python's order of operations."""

    def __init__(
        self, text: str, names: list[str], levels: np.ndarray | Sequence[float] | None
    ) -> None:
        self.text, self.names = text, names
        self.levels = None if levels is None else list(levels)
        self.rest = text
        self.program: list[Any] = []

    def read(self) -> str | None:
        self.sum()
        if relation := self.take("[=<>]=?"):
            self.sum()
            self.program.append(np.subtract)
            if self.take("[=<>,]"):
                raise ValueError(f"{self.text!r} holds several hypotheses. Give them as a list.")
        if self.rest.strip():
            raise self.unexpected("an operator such as + or *")
        return RELATIONS[relation[0]] if relation else None

    def sum(self) -> None:
        self.product()
        while sign := self.take("[-+]"):
            self.product()
            self.program.append(OPERATORS[sign[0]])

    def product(self) -> None:
        self.power()
        while sign := self.take("[*/]"):
            self.power()
            self.program.append(OPERATORS[sign[0]])

    def power(self) -> None:
        if sign := self.take("[-+]"):
            self.power()
            self.program += [np.negative] * (sign[0] == "-")
            return
        self.operand()
        if self.take(r"\*\*|\^"):
            self.power()
            self.program.append(np.power)

    def operand(self) -> None:
        if quoted := self.take("`([^`]*)`"):
            if (name := spelt_as(quoted[1], self.names)) in self.names:
                return self.coefficient(name)
            whole = re.fullmatch(f"(.*){_LEVEL}", quoted[1])
            if whole and self.levels is not None and spelt_as(whole[1], self.names) in self.names:
                return self.coefficient(spelt_as(whole[1], self.names), whole[2])
            raise ValueError(unknown_name(quoted[1], self.names))
        if (bare := self.bare_name()) is not None:
            return self.coefficient(bare)
        if function := self.take(_FUNCTION):
            self.sum()
            if FUNCTIONS[function[1]].nin == 2:
                self.expect(",")
                self.sum()
            self.program.append(FUNCTIONS[function[1]])
            return self.expect(")")
        if self.take(r"\("):
            self.sum()
            return self.expect(")")
        if number := self.take(_NUMBER):
            return self.program.append(float(number[0]))
        if word := self.take(r"\w[\w.:]*(\([^()]*\))?(\[[^\]]*\])*"):
            functions = f" The functions are {', '.join(FUNCTIONS)}." * ("(" in self.text)
            raise ValueError(unknown_name(word[0], self.names) + functions)
        raise self.unexpected("a coefficient or a number")

    def coefficient(self, name: str, level: str | None = None) -> None:
        if self.levels is not None and level is None and (level_match := self.take(_LEVEL)):
            level = level_match[1]
        place = None if level is None else place_of_level(float(level), self.levels or ())
        self.program.append(Coefficient(self.names.index(name), place))

    def bare_name(self) -> str | None:
        """The longest name with which the text goes on."""
        self.rest = self.rest.lstrip()
        follows = r"(?![\w.:(\[])" if self.levels is None else rf"(?![\w.:(]|\[(?!\s*{_NUMBER}))"
        ends = [match.end() for match in re.finditer(rf"\S(?={follows})", self.rest)]
        candidates = [
            (end, name)
            for end in ends
            if end <= MAX_RESPELT * max(map(len, self.names))
            and (name := spelt_as(self.rest[:end], self.names)) in self.names
            and _letters(name) == _letters(self.rest[:end])  # as log(`a`) is a function of a
        ]
        if not candidates:
            return None
        end, name = candidates[-1]
        if self.is_arithmetic(name):
            raise ValueError(
                f"{name!r} is both a coefficient's name and arithmetic. Write `{name}` for the "
                "coefficient; for the other, put spaces around operators, or .0 after a number."
            )
        self.rest = self.rest[end:]
        return name

    def is_arithmetic(self, name: str) -> bool:
        # Beside the term x, log(x) is another term and not the logarithm of x's coefficient.
        if name.isidentifier() or re.match(_FUNCTION, name):
            return False
        try:
            _Parser(name, [other for other in self.names if other != name], None).read()
        except ValueError:
            return False
        return True

    def take(self, pattern: str) -> re.Match[str] | None:
        if match := re.match(pattern, text := self.rest.lstrip()):
            self.rest = text[match.end() :]
        return match

    def expect(self, symbol: str) -> None:
        if not self.take(re.escape(symbol)):
            raise self.unexpected(repr(symbol))

    def unexpected(self, wanted: str) -> ValueError:
        place = f"at {self.rest.strip()!r}" if self.rest.strip() else "at its end"
        return ValueError(
            f"Cannot read {self.text!r}: {place} it needs {wanted}. The coefficients are "
            f"{listing(self.names, MAX_LISTED)}; any may be put between backticks."
        )


def _letters(text: str) -> list[str]:
    return sorted("".join(text.replace('"', "'").split()))
