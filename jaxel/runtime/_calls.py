"""What surrounds each call of an analysis, from its first line to its last."""

import functools
from collections.abc import Callable
from typing import Any

from jaxel.runtime._keywords import Arguments, Returned
from jaxel.runtime._progress import progress_bar
from jaxel.runtime._warnings import each_warning_once


def reporting(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """`function`, which shows its progress as its keyword `progress` says, and no warning twice."""

    @functools.wraps(function)
    def call(*args: Any, **given: Any) -> Returned:
        with each_warning_once(), progress_bar(None, given.get("progress")):
            return function(*args, **given)

    return call
