"""Spread the rows over the local devices, where one device cannot hold a solve."""

from dataclasses import replace

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxel.likelihood._likelihood import LogLikelihood


def with_rows_spread(likelihood: LogLikelihood) -> LogLikelihood:
    """The same likelihood, whose sums over rows XLA then divides among the devices."""
    scheme, devices = likelihood._scheme, jax.local_devices()
    if spare := -scheme.rows % len(devices):
        if scheme.blocks is not None:
            raise ValueError(
                f"These {scheme.rows:,} rows must be spread over {len(devices)} devices, and with "
                f"`blocks` none can be added: drop the first {scheme.rows % len(devices)}."
            )
        # Copies of the last row, with a count of zero, make the shards equal.
        counts = np.ones(scheme.rows) if scheme.counts is None else scheme.counts
        units = scheme.units + spare * (scheme.clusters is None)
        scheme = replace(scheme, counts=None, rows=scheme.rows + spare, units=units)
        rows = np.minimum(np.arange(scheme.rows), scheme.rows - spare - 1)
        data, scheme = jax.tree.map(lambda x: np.asarray(x)[rows], (likelihood._data, scheme))
        scheme = replace(scheme, counts=np.pad(counts, (0, spare)))
    else:
        data = likelihood._data
    by_rows = NamedSharding(Mesh(devices, ("rows",)), PartitionSpec("rows"))
    moments = jax.device_get(likelihood._moments)
    return LogLikelihood(moments, *jax.device_put((data, scheme), by_rows))
