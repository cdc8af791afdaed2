"""`select` and `dag`: the posterior over which terms a regression needs.

Start with `_select.py`. `_model.py` standardises the regression, `_run.py` samples or enumerates
its models, and `_model_table.py` turns the draws into probabilities with their errors.
"""
