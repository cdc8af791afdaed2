"""The device that the user has chosen."""

from typing import Any

import jax


def default_device() -> Any:
    """Where new arrays go, which `jax.default_device` can change."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
