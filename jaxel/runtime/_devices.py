"""The devices that the user has chosen, and the scope in which an analysis computes on them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
from jax.sharding import Mesh

from jaxel.runtime._forks import refuse_forked_process
from jaxel.runtime._limits import cpu_limit, xla_threads

# JAX makes its settings' attributes at run time, so its stubs lack them.
JAX_SETTINGS: Any = jax.config


def default_device() -> Any:
    """Where new arrays go, which `jax.default_device` can change."""
    chosen = JAX_SETTINGS.jax_default_device
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


# The devices of the user's mesh, while `own_mesh` has set that mesh aside.
_MESH_DEVICES: ContextVar[tuple[jax.Device, ...]] = ContextVar("mesh_devices", default=())


def devices() -> list[jax.Device]:
    """The devices of `jax.set_mesh`, or else the one of `jax.default_device`, or else all."""
    chosen = jax.sharding.get_mesh()
    if not chosen.empty:
        return list(chosen.devices.flat)
    if _MESH_DEVICES.get():
        return list(_MESH_DEVICES.get())
    if isinstance(JAX_SETTINGS.jax_default_device, jax.Device):
        return [default_device()]
    return jax.devices(default_device().platform)


def device_bytes() -> int | None:
    """The memory of the smallest chosen accelerator; None for CPUs, which share the host's."""
    local = [device for device in devices() if device.process_index == jax.process_index()]
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in local]
    return min(filter(None, limits), default=None)


def mesh() -> Mesh:
    return Mesh(devices(), ("devices",))


@contextmanager
def own_mesh() -> Iterator[None]:
    """Within this context, use the devices of the user's mesh, if one is set, but not its axes.

    Whatever is traced under a mesh carries that mesh's axes, and would refuse the axis of ours.
    """
    refuse_forked_process()
    chosen = jax.sharding.get_mesh()
    if chosen.empty:
        yield
        return
    token = _MESH_DEVICES.set(tuple(chosen.devices.flat))
    try:
        with jax.set_mesh(None), jax.default_device(next(iter(chosen.local_devices), None)):
            yield
    finally:
        _MESH_DEVICES.reset(token)


@contextmanager
def analysis_scope() -> Iterator[None]:
    """Where an analysis computes: in float64, on the devices that the user chose."""
    with jax.enable_x64(True), own_mesh():
        yield


def is_accelerator() -> bool:
    return devices()[0].platform != "cpu"


def is_one_cpu() -> bool:
    """Whether the device's memory is the host's, so that NumPy can work on its arrays."""
    return not is_accelerator() and len(devices()) == 1


def workers() -> int:
    """How many chunks of chains run at once on one device."""
    if is_accelerator():
        return 1
    if jax.__version_info__ < (0, 12):
        # Before JAX 0.12 a large LAPACK batch waits for a thread of XLA's pool, so one must stay
        # free.
        return max(min(cpu_limit(), xla_threads() - 1), 1)
    return cpu_limit()
