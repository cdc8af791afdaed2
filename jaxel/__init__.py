"""Bayesian empirical likelihood in JAX: a posterior from moment conditions and a prior.

Names load on first use, because importing BlackJAX starts JAX's backend, after which devices and
`jax.distributed` can no longer be set up. `__init__.pyi` lists them.
"""

import sys

import lazy_loader

from jaxel.runtime import _forks  # noqa: F401

if "jax" in sys.modules:
    # This import adds to the key of `jit`'s cache. Were it left to a name's first use, inside a
    # user's jitted function, that function would compile again on its second call.
    import jax.extend  # noqa: F401

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
