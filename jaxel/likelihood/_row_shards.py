"""Spread the rows over the devices, where one device cannot hold a solve."""

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxel.likelihood._likelihood import Likelihood, padded
from jaxel.runtime._devices import mesh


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
