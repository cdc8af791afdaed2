"""The options that the analyses share, and how they become two values: the sampling and the run."""

import os
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypedDict

from jaxel.driver._plan import RunOptions
from jaxel.likelihood.designs._keywords import ResponseKeywords, SamplingKeywords
from jaxel.likelihood.designs._temperature import TAKEN_BY
from jaxel.runtime._arguments import Arguments, Keyword, Returned, lists_keywords


class RunKeywords(TypedDict, total=False):
    """How the chains are run. These become a `RunOptions`."""

    seed: Annotated[
        Any, Keyword("An integer or a JAX key. On a CPU, one seed gives the same draws.", 0)
    ]
    chains: Annotated[
        int | None, Keyword("By default, as many as suit the device and the problem.")
    ]
    draws: Annotated[
        int | None,
        Keyword(
            "Draws to keep from each chain. By default, as many as convergence takes, up to a cap."
        ),
    ]
    warmup: Annotated[int | None, Keyword("Tuning steps; by default, as many as suit the problem.")]
    thin: Annotated[int, Keyword("Steps for each draw that is kept.", 1)]
    progress: Annotated[
        bool | None,
        Keyword("Show the call's progress. By default, only in a terminal or a notebook."),
    ]
    checkpoint: Annotated[
        str | os.PathLike[str] | None,
        Keyword("A file in which to keep the run's progress, and from which to resume it."),
    ]


class MomentKeywords(SamplingKeywords, RunKeywords):
    """The shared options of `fit` and `dag`."""


class FormulaKeywords(ResponseKeywords, RunKeywords):
    """The shared options of `regression`, `iv`, `quantreg` and `select`."""


def sampling_and_run(options: Mapping[str, Any]) -> tuple[dict[str, Any], RunOptions]:
    """An analysis's shared options, as the keywords of `sampling_design` and as the run's."""
    run = {name: value for name, value in options.items() if name in RunKeywords.__annotations__}
    sampling = {name: value for name, value in options.items() if name not in run}
    run.pop("progress", None)  # `reporting` has read it
    return sampling, RunOptions(**run)


# What to write in place of a keyword that belongs to another analysis, or to other software.
ADVICE = {
    "absorb": "Effects are absorbed by taking out means, which suits only regression, iv and "
    "estimate. Here put a factor of few levels in the formula, as C(firm), and pass "
    "clusters='firm'.",
    "link": "It is not offered here. Use regression, transform the response in the formula, or "
    "write the equations for jaxel.fit.",
    "censored": "Censoring needs a formula: use regression, iv, quantreg, select or estimate.",
    "censoring": "Censoring needs a formula: use regression, iv, quantreg, select or estimate.",
    "weights": "Pass counts= for rows that stand for several, or survey_weights= for unequal "
    "chances of being sampled.",
    "offset": "Put it in the formula, as in 'y ~ x + offset(np.log(exposure))'.",
    "subset": "Filter the frame or, in a survey, give the other rows a survey weight of zero.",
    "data": "The frame is the second argument.",
    "small_sample": "Only regression, iv, quantreg, fit and estimate calibrate the likelihood. "
    "Models are weighed against one another by the plain one.",
    "temperature": TAKEN_BY,
    "fpc": "Pass the size of each stratum's population as population=.",
    "groups": "For rows that are dependent within groups, pass clusters=. For effects that vary by "
    "group, add a term such as (1 | school) to the formula.",
}


def explains_keywords(analysis: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """List an analysis's shared options, and answer an unknown keyword with `ADVICE`."""
    return lists_keywords(analysis, ADVICE)
