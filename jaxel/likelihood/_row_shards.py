"""Spread the rows over the local devices, where one device cannot hold a solve."""

from dataclasses import replace

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxel.likelihood._likelihood import Likelihood


def with_rows_spread(likelihood: Likelihood) -> Likelihood:
    """The same likelihood, whose sums over rows XLA then divides among the devices."""
    sampling, devices = likelihood.sampling, jax.local_devices()
    if spare := -sampling.rows % len(devices):
        if sampling.blocks is not None:
            raise ValueError(
                f"These {sampling.rows:,} rows must be spread over {len(devices)} devices, and "
                f"with `blocks` none can be added: drop the first {sampling.rows % len(devices)}."
            )
        # Copies of the last row, with a count of zero, make the shards equal.
        counts = np.ones(sampling.rows) if sampling.counts is None else sampling.counts
        units = sampling.units + spare * (sampling.clusters is None)
        sampling = replace(sampling, counts=None, rows=sampling.rows + spare, units=units)
        rows = np.minimum(np.arange(sampling.rows), sampling.rows - spare - 1)
        data, sampling = jax.tree.map(lambda x: np.asarray(x)[rows], (likelihood.data, sampling))
        sampling = replace(sampling, counts=np.pad(counts, (0, spare)))
    else:
        data = likelihood.data
    by_rows = NamedSharding(Mesh(devices, ("rows",)), PartitionSpec("rows"))
    moments = jax.device_get(likelihood.moments)
    return Likelihood(moments, *jax.device_put((data, sampling), by_rows))
