"""The parents of every node of an ordered graph."""

import os
from dataclasses import replace
from typing import Any, Unpack

from jaxel.analysis.pipeline._checks import check_response
from jaxel.analysis.pipeline._options import MomentKeywords, explains_keywords, sampling_and_run
from jaxel.analysis.selection._checks import check_design
from jaxel.analysis.selection._dag_result import Network
from jaxel.analysis.selection._model import node_model
from jaxel.analysis.selection._run import Task, run_selections
from jaxel.formulas._read import design_from_arrays
from jaxel.formulas.design._design import RegressionDesign
from jaxel.formulas.frames._complete_rows import NumericFrame, numeric_frame
from jaxel.formulas.frames._row_options import split_options
from jaxel.runtime._arguments import generator_of, require_count
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime._transformations import refuse_tracing
from jaxel.runtime._warnings import ConvergenceWarning, reporting, warn

_RARE_VALUE = "A column that is nearly constant can force its own edges."


@explains_keywords
@reporting
def dag(
    frame: Any,
    roots: int = 1,
    *,
    method: str = "jump",
    **options: Unpack[MomentKeywords],
) -> Network:
    """Select each column's parents among the columns before it, in the paper's model.

    That model standardises every column, and has no intercept. All nodes run in one program.
    A checkpoint is one file for each node: the path, followed by a dot and the node's position.

    Args:
        frame: Numeric columns, in the order of the nodes.
        roots: The number of first columns that have no parents.
        method: As in `select`.
        **options: The family, the sampling design and the run. See "Shared options" in the manual.

    Examples:
        >>> import jaxel, numpy as np
        >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 200))
        >>> jaxel.dag({"a": a, "b": b, "c": b + noise}, roots=2).most_probable
        [('b', 'c')]
    """
    refuse_tracing("dag", "jaxel.adaptation(jaxel.reversible_jump, X, y)")
    sampling, run = sampling_and_run(options)
    row_options, family, blocks = split_options(sampling)
    numbers = numeric_frame(frame, row_options)
    names, notes = list(numbers.columns), list(numbers.notes)
    roots = max(require_count("roots", roots, 0), 1)  # the first node can have no parents
    if roots >= len(names):
        raise ValueError(f"With {roots} roots among {len(names)} columns no node has parents.")
    designs = {
        node: replace(_design(numbers, node), family=family, blocks=blocks)
        for node in range(roots, len(names))
    }
    check_design(designs[len(names) - 1], "identity", None, _RARE_VALUE, notes)
    for design in designs.values():
        check_response(design, "identity")

    seeds = generator_of(run.seed).integers(2**31, size=len(names)).tolist()
    with analysis_scope():
        tasks = [
            Task(
                node_model(design, len(names) - 1),
                seeds[node],
                None if run.checkpoint is None else f"{os.fspath(run.checkpoint)}.{node}",
            )
            for node, design in designs.items()
        ]
        nodes = dict(zip(names[roots:], run_selections(tasks, method, run, []), strict=False))
    result = Network(names=names, roots=roots, nodes=nodes, notes=notes)
    if problem := result.convergence_problem():
        warn(problem, result.notes, ConvergenceWarning)
    return result


def _design(numbers: NumericFrame, node: int) -> RegressionDesign:
    earlier = dict(zip(numbers.columns[:node], numbers.values.T, strict=False))
    design = design_from_arrays(earlier, numbers.values[:, node], row_options=numbers.row_options)
    rows: dict[str, Any] = {"kept": numbers.kept, "is_stand_in": numbers.is_stand_in}
    return replace(design, response=numbers.columns[node], **rows)
