"""The parents of every node of an ordered graph."""

import os
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxel.analysis.pipeline._design_checks import (
    check_groups,
    check_response,
    require_unbroken_series,
)
from jaxel.analysis.selection._dag_result import Network
from jaxel.analysis.selection._model_table import ModelTable
from jaxel.analysis.selection._result import Selection
from jaxel.analysis.selection._run import check_candidates, run_selection, standardised
from jaxel.formulas._formula import Design, design_from_arrays
from jaxel.formulas._frames import NumericFrame, numeric_frame
from jaxel.inference.mcmc._sampling import RunOptions
from jaxel.kernels.selection._model import build_model
from jaxel.kernels.selection._model_space import ModelPosition
from jaxel.likelihood.designs._design import Blocks
from jaxel.runtime._arguments import as_key, require_count
from jaxel.runtime._warnings import ConvergenceWarning, warn

_RARE_VALUE = "A column that is nearly constant can force its own edges."


def dag(
    frame: Any,
    roots: int = 1,
    *,
    method: str = "jump",
    family: str = "el",
    counts: Any = None,
    survey_weights: Any = None,
    clusters: Any = None,
    blocks: Blocks | None = None,
    seed: Any = 0,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Network:
    """Select each column's parents among the columns before it, in the paper's model.

    That model standardises every column, and has no intercept. All nodes share one compilation.

    Args:
        frame: Numeric columns, in the order of the nodes.
        roots: The number of first columns that have no parents.
        method: As in `select`, as are all the options that follow. A checkpoint is one file a
            node: the path, followed by a dot and the node's position.

    Examples:
        >>> import jaxel, numpy as np
        >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 200))
        >>> jaxel.dag({"a": a, "b": b, "c": b + noise}, roots=2).most_probable
        [('b', 'c')]
    """
    options = RunOptions(seed, chains, draws, warmup, thin, progress, checkpoint)
    extras = {"counts": counts, "survey_weights": survey_weights, "clusters": clusters}
    numbers = numeric_frame(frame, extras)
    names, notes = list(numbers.columns), list(numbers.notes)
    roots = max(require_count("roots", roots, 0), 1)  # the first node can have no parents
    if roots >= len(names):
        raise ValueError(f"With {roots} roots among {len(names)} columns no node has parents.")
    sampling: dict[str, Any] = {"family": family, "blocks": blocks, **numbers.extras}
    check_candidates(len(names) - 1, len(numbers.values), True, sampling, notes)
    values, means, sds = standardised(numbers.values, names, numbers.extras)
    designs = {node: _design(numbers, node) for node in range(roots, len(names))}
    for design in designs.values():
        check_response(design, "identity")
    require_unbroken_series(replace(design, kept=numbers.kept), blocks)
    check_groups(design, "identity", _RARE_VALUE, notes)

    nodes: dict[str, Selection] = {}
    for node, design in designs.items():
        path = None if checkpoint is None else f"{os.fspath(checkpoint)}.{node}"
        own = replace(options, seed=jax.random.fold_in(as_key(seed), node), checkpoint=path)
        with jax.enable_x64(True):
            # Later columns become zeros that are in no model, so that every node has one shape.
            is_earlier = np.arange(len(names) - 1) < node
            model = build_model(values[:, :-1] * is_earlier, values[:, node], **sampling)
            model = model._replace(
                space=model.space._replace(selectable=jax.device_put(is_earlier))
            )
            try:
                position, fields = run_selection(model, method, own, [], names[node])
            except KeyboardInterrupt:
                if not nodes:
                    raise
                break
        nodes[names[node]] = _selection(design, position, fields, means, sds)
        if any(note.startswith("Interrupted") for note in fields["notes"]):
            break
    result = Network(names=names, roots=roots, nodes=nodes, notes=notes)
    if problem := result.convergence_problem():
        warn(problem, result.notes, ConvergenceWarning)
    return result


def _design(numbers: NumericFrame, node: int) -> Design:
    earlier = dict(zip(numbers.columns[:node], numbers.values.T, strict=False))
    design = design_from_arrays(earlier, numbers.values[:, node], extras=numbers.extras)
    return replace(design, response=numbers.columns[node])


def _selection(
    design: Design,
    position: ModelPosition,
    fields: dict[str, Any],
    means: np.ndarray,
    sds: np.ndarray,
) -> Selection:
    """Without the padding, and in the data's units. The line passes through the sample means."""
    node = len(design.columns) - 1
    slopes = position.beta[..., :node] * sds[node] / sds[:node]
    beta = np.insert(slopes, 0, means[node] - slopes @ means[:node], axis=-1)
    included, probabilities, errors, inclusion_errors = fields["table"]
    fields["table"] = ModelTable(included[:, :node], probabilities, errors, inclusion_errors[:node])
    return Selection(
        draws=ModelPosition(
            position.included[..., :node], beta, position.variance * sds[node] ** 2
        ),
        terms=list(design.columns[1:]),
        columns=list(design.columns),
        column_terms=np.arange(-1, node),
        response=design.response,
        link="identity",
        encoder=design.encoder,
        X=design.X,
        **fields,
    )
