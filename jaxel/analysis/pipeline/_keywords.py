"""What to write for a keyword that an analysis does not take."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
Result = TypeVar("Result")

# Options of other analyses, and of other software.
ADVICE = {
    "absorb": "Effects are absorbed by taking out means, which suits only regression, iv and "
    "estimate. Here put a factor of few levels in the formula, as C(firm).",
    "link": "It is not offered here. Use regression, transform the response in the formula, or "
    "write the equations for jaxel.fit.",
    "censored": "Censoring needs a formula: use regression, iv, quantreg, select or estimate.",
    "weights": "Pass counts= for rows that stand for several, or survey_weights= for unequal "
    "chances of being sampled.",
    "offset": "Put it in the formula, as in 'y ~ x + offset(np.log(exposure))'.",
    "subset": "Filter the frame or, in a survey, give the other rows a survey weight of zero.",
    "data": "The frame is the second argument.",
    "fpc": "Pass the size of each stratum's population as population=.",
    "groups": "For rows that are dependent within groups, pass clusters=. For effects that vary by "
    "group, add a term such as (1 | school) to the formula.",
}


def explains_keywords(analysis: Callable[P, Result]) -> Callable[P, Result]:
    """Python's own error for an unknown keyword says nothing of what to write."""
    known = list(inspect.signature(analysis).parameters)

    @functools.wraps(analysis)
    def checked(*args: Any, **options: Any) -> Result:
        for name in options.keys() - known:
            close = [
                f"Did you mean `{each}`?" for each in difflib.get_close_matches(name, known, 1)
            ]
            advice = ADVICE.get(name) or "".join(close) or f"It takes {', '.join(known)}."
            raise TypeError(f"{analysis.__name__} takes no `{name}`. {advice}")
        return analysis(*args, **options)

    return checked
