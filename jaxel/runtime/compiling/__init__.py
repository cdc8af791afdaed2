"""Compile each program once, and keep it on disk for later processes.

Start with `_program.py`, whose `compiled` stands in for `jax.jit`. `_executables.py` loads or
compiles one shape of a program, and keeps its file. `_functions.py` captures a user's function, so
that it can be an argument, and `_jaxprs.py` reads what was captured. Such a function may be an
Equinox module (`_modules.py`), and may have only reverse-mode derivatives or call code outside JAX
(`_wrappers.py`).
"""
