"""Shortcuts for a large problem: rows merged or spread over devices, and the choice of bounds."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from jax.sharding import NamedSharding, PartitionSpec

from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline.inputs._working_design import plain_rows
from jaxel.equations._regression import RegressionEquation
from jaxel.inference.search.host._modes import Exploration
from jaxel.likelihood._likelihood import Likelihood, padded
from jaxel.likelihood.bounds._bracket import Bounds
from jaxel.likelihood.bounds._preconditioned import is_worth_preconditioning, preconditioned
from jaxel.likelihood.bounds._series import Series, series_of
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.runtime._devices import mesh

# A series' bounds are narrow only from this many rows on.
SERIES_ROWS = 20_000
# A series' coefficients are few only up to this many terms.
SERIES_TERMS = 12
# With a larger tolerance than this, a series leaves so many steps to the full solve that a
# preconditioner is quicker.
SERIES_TOLERANCE = 0.1
# Identical rows are merged only from this many rows on.
MERGED_ROWS = 20_000
# Identical rows are merged only if each occurs this often on average.
REPEATS = 20


def merged_rows(model: Model) -> Likelihood | None:
    """A heavily tied quantile regression's likelihood on its distinct rows, with their counts.

    Bounds would not serve there: they are built about the estimate, and ties put the posterior far
    from it. `benchmarks/shortcuts.py merged` measures the saving.
    """
    data, sampling = model.likelihood.data, model.likelihood.sampling
    if model.taus is None or model.design is None or sampling.rows < MERGED_ROWS:
        return None
    most = sampling.rows // REPEATS
    if len(np.unique(data["y"][: 2 * most])) > most:
        return None
    if (plain := plain_rows(model.design, sampling)) is None:
        return None
    table = pd.DataFrame(np.column_stack([*data.values(), plain.survey_weights]))
    codes = table.groupby(list(table)).ngroup().to_numpy()
    if len(first := np.unique(codes, return_index=True)[1]) > most:
        return None
    counts, weights = np.bincount(codes, plain.counts), plain.survey_weights[first]
    merged = sampling_design(len(first), counts=counts, survey_weights=weights)
    rows = jax.tree.map(lambda column: column[first], data)
    return padded(replace(model.likelihood, data=rows, sampling=merged))


def bounds_of(model: Model, exploration: Exploration) -> Bounds | None:
    maximum, point = exploration.maximum, exploration.modes[0].point
    if model.condensed is not None:
        return model.condensed
    # A series or a preconditioner is built about one mode, and its proof needs independent
    # equations.
    if len(exploration.modes) > 1 or maximum.rank < model.equations:
        return None
    if (series := _series(model, exploration)) and series.tolerance < SERIES_TOLERANCE:
        return series
    if is_worth_preconditioning(maximum.likelihood, model.equations):
        return preconditioned(maximum.likelihood, point, maximum.evaluator.whitener(point))
    return None


def _series(model: Model, exploration: Exploration) -> Series | None:
    data, sampling = model.likelihood.data, model.likelihood.sampling
    moments = model.likelihood.moments
    if not isinstance(moments, RegressionEquation) or moments.inverse_link or moments.offset:
        return None
    if sampling.rows < SERIES_ROWS or model.equations > SERIES_TERMS or model.design is None:
        return None
    if (plain := plain_rows(model.design, sampling)) is None:
        return None
    z = data["z"] * plain.survey_weights[:, None]
    return series_of(data["x"], z, data["y"], plain.counts, exploration.modes[0].point)


def with_rows_spread(likelihood: Likelihood) -> Likelihood:
    """The same likelihood, whose sums over rows XLA then divides among the devices.

    It lets accelerators run a problem that none has the memory for. `tests/driver/test_devices.py`
    checks it.
    """
    devices = mesh()
    likelihood = padded(likelihood, multiple=devices.size)

    def spread(leaf: jax.Array) -> jax.Array:
        is_by_row = np.shape(leaf)[:1] == (likelihood.sampling.rows,)
        axes = PartitionSpec(*devices.axis_names) if is_by_row else PartitionSpec()
        return jax.device_put(leaf, NamedSharding(devices, axes))

    parts = jax.tree.map(spread, (likelihood.data, likelihood.sampling))
    return Likelihood(likelihood.moments, *parts)
