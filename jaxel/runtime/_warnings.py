"""Warnings that point at the user's call and stay on the result, and the wording of lists."""

import functools
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, ParamSpec, TypeVar

from jaxel.runtime._progress import above_the_line, progress_bar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# The texts of the warnings that the present call has given.
_GIVEN: ContextVar[set[str]] = ContextVar("warnings_given")


class JaxelWarning(UserWarning):
    """The analysis ran, but something about it deserves a look.

    Examples:
        >>> import warnings, jaxel
        >>> with warnings.catch_warnings(action="error", category=jaxel.JaxelWarning):
        ...     pass  # an analysis here would stop at its first warning
    """


class ConvergenceWarning(JaxelWarning):
    """The chains have not converged, so the summary is not to be trusted.

    Examples:
        >>> import jaxel
        >>> issubclass(jaxel.ConvergenceWarning, jaxel.JaxelWarning)
        True
    """


def user_frame() -> tuple[FrameType, int]:
    """The innermost frame outside jaxel, and its `stacklevel` as seen by the caller."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and _is_plumbing(frame.f_globals.get("__name__") or ""):
        frame, level = frame.f_back, level + 1
    return frame, level


def _is_plumbing(module: str) -> bool:
    # Decorators and cached properties put standard-library frames between ours.
    return module.partition(".")[0] in ("jaxel", "contextlib", "functools")


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Within this context `warn` gives no text twice, though each level or node may ask for it.

    Python's own record of repeats is wiped whenever any library enters `catch_warnings`.
    """
    token = _GIVEN.set(set())
    try:
        yield
    finally:
        _GIVEN.reset(token)


def warn(
    message: str, notes: list[str] | None = None, category: type[Warning] = JaxelWarning
) -> None:
    """Warn at the user's line, and add the text to `notes` unless it is there already."""
    if notes is not None and message not in notes:
        notes.append(message)
    if message not in (given := _GIVEN.get(set())):
        given.add(message)
        with above_the_line():
            warnings.warn(message, category, stacklevel=user_frame()[1])


def listing(values: Iterable[Any], limit: int = 5) -> str:
    """The first few values, quoted, for a message."""
    shown = [repr(value)[:60] for value in values]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


def count_rows(count: int) -> str:
    return f"{count:,} row" + ("" if count == 1 else "s")


def reporting(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """`function`, which shows its progress as its keyword `progress` says, and no warning twice."""

    @functools.wraps(function)
    def call(*args: Any, **given: Any) -> Returned:
        with each_warning_once(), progress_bar(None, given.get("progress")):
            return function(*args, **given)

    return call
