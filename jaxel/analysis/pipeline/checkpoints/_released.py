"""Checkpoints of censored fits by release 0.2, whose weights and equations were not today's."""

import functools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Concatenate

from jaxel.analysis.pipeline.checkpoints._checkpoint import Refusal
from jaxel.formulas.design._design import RegressionDesign
from jaxel.formulas.design._times import COX, INDEPENDENT, RELEASED, Censored
from jaxel.runtime._arguments import Arguments, Returned


def former_censoring(design: RegressionDesign | None) -> list[str]:
    """The keyword that resumes such a checkpoint, unless this call has it or has no censoring."""
    is_cox = design is not None and design.censored is not None and design.censored.model == COX
    return [f'censoring="{INDEPENDENT}"'] * is_cox


def resumes_released(
    analysis: Callable[Concatenate[RegressionDesign, Arguments], Returned],
) -> Callable[Concatenate[RegressionDesign, Arguments], Returned]:
    """Under independent censoring, try that release's equations on a checkpoint that is refused."""

    @functools.wraps(analysis)
    def run(
        design: RegressionDesign, /, *args: Arguments.args, **given: Arguments.kwargs
    ) -> Returned:
        try:
            return analysis(design, *args, **given)
        except Refusal:
            if design.censored is not None and design.censored.model == INDEPENDENT:
                with suppress(Refusal):
                    return analysis(replace(design, censored=Censored(RELEASED)), *args, **given)
            raise

    return run
