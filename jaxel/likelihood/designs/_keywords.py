"""The keywords by which a user says how the rows were collected.

Every public function takes its sampling options from here, so a new one is declared only once.
"""

from typing import Annotated, Any, TypedDict

from jaxel.likelihood.designs._blocks import Blocks
from jaxel.runtime._arguments import Keyword


class SamplingKeywords(TypedDict, total=False):
    """The family and the sampling design, for any moment conditions."""

    family: Annotated[
        str,
        Keyword(
            '`"el"`; `"etel"`, for exponentially tilted EL; or `"adjusted"`, for adjusted EL, '
            "whose posterior needs a proper prior.",
            "el",
        ),
    ]
    counts: Annotated[
        Any,
        Keyword(
            "How often each row occurred. Like every option that has a value for each row, it may "
            "be an array or the name of a column. A pandas Series is matched by its index."
        ),
    ]
    survey_weights: Annotated[
        Any, Keyword("Each row's inverse chance of being sampled, on any scale.")
    ]
    clusters: Annotated[Any, Keyword("A label for each row. Rows with one label may be dependent.")]
    strata: Annotated[
        Any,
        Keyword(
            "A label for each row's stratum of a survey. Clusters are nested in strata, and each "
            "stratum needs two clusters, or without clusters two rows."
        ),
    ]
    population: Annotated[
        Any,
        Keyword(
            "The number of clusters, or without clusters of rows, in each row's stratum of the "
            "population; or a dict by stratum, or one number. It does not weight the rows."
        ),
    ]
    blocks: Annotated[
        Blocks | None,
        Keyword(
            "For a time series, the length of the moving blocks over which rows are averaged, or a "
            "pair (length, step between starts)."
        ),
    ]


class TemperedKeywords(SamplingKeywords, total=False):
    """Those of the pure functions, whose likelihood may be tempered."""

    temperature: Annotated[
        Any,
        Keyword(
            "A number that multiplies the log ratio, and may be traced. At 0 the support stays, "
            "and the log ratio is 0 within it."
        ),
    ]


class CensoredKeywords(SamplingKeywords, total=False):
    """Those of a model with a response, which may be censored."""

    censored: Annotated[Any, Keyword("True in the rows where the response is only a lower bound.")]
    censored_by: Annotated[
        Any, Keyword("Groups that differ in how they are censored: a column, or a list of columns.")
    ]


class ResponseKeywords(CensoredKeywords, total=False):
    """Those of a model with a formula, on whose terms the censoring may depend."""

    censoring: Annotated[
        str,
        Keyword(
            '`"cox"` takes the chance of being uncensored from a Cox model on the terms. '
            '`"independent"` assumes that it depends on `censored_by` alone, and gives '
            "Kaplan-Meier weights.",
            "cox",
        ),
    ]
