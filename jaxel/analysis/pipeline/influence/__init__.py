"""How far each unit moves each term: the result with that unit, less the result without it.

Start with `_kept.py`, which has the public method and what a result keeps for it, so that a loaded
one serves too. `_estimates.py` leaves each unit out of a `Linearised` estimate, and
`_posteriors.py` out of a posterior's draws.
"""
