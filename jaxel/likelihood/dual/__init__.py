"""The one solver of empirical likelihood's dual problem, with its proofs and derivatives.

Start with `_solver.py`. It runs the Newton iteration of `_newton.py`, whose steps come from
`_directions.py`. `_derivatives.py` differentiates a solution implicitly, and `_families.py` holds
the dual function of each family. A row's *score* is the multiplier times its moments.
"""
