"""Bayesian empirical likelihood in JAX: a posterior from moment conditions and a prior.

Names load on first use, because importing BlackJAX starts JAX's backend, after which devices and
`jax.distributed` can no longer be set up. `__init__.pyi` lists them.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
