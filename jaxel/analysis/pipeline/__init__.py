"""The one way from a model to a result, which every analysis shares.

Start with `_model.py`, which defines what an analysis must build, and then `_run.py`, which takes
it to a posterior. Analyses build their model with `inputs/`, `checks/` and `priors/`. The run may
keep `checkpoints/`, and ends with a `verdict/`. `evidence/` integrates a finished posterior, and
`influence/` leaves each unit out of a result.
"""
