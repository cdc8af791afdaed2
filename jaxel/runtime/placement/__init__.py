"""Where chains and data sets run, and whether memory can hold them.

Start with `_chunks.py`, which maps a function over chains. `_data_sets.py` gives `vmap` of a whole
analysis its rule, `_meshes.py` copes with a user's mesh, and `_memory.py` refuses what cannot fit.
"""
