"""Compile each program once, and keep it on disk for later processes.

Start with `_program.py`, whose `compiled` stands in for `jax.jit`. `_executables.py` names one
shape of a program and loads or compiles it, and `_cache.py` holds its file. `_functions.py` lets a
user's function be an argument, and `_closures.py` lets it be differentiated. `_jaxprs.py` and
`_jumps.py` read its traced program. Such a function may be an Equinox module (`_modules.py`), have
only reverse-mode derivatives (`_reverse_only.py`), call code outside JAX (`_callbacks.py`), or be
one that JAX cannot trace (`_untraceable.py`).
"""
