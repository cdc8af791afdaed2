"""The one way from a model to a result, which every analysis shares.

Start with `_model.py`, which defines what an analysis must build, and then `_run.py`, which takes
it to a posterior. Analyses build their model with `inputs/`, `_checks.py` and `_prior.py`, or
for a formula `_term_prior.py`. The run may keep a `_checkpoint.py`, and ends with `_verdict.py` and
`_far_mass.py`. `_evidence.py` integrates a finished posterior, and `influence/` leaves each unit
out of a result.
"""
