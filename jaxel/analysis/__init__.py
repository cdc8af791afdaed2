"""The analyses: from a user's data to a result, with checks and no tuning.

Each folder holds one analysis, with its function, its result and its pictures. An analysis only
builds a `Model`, and `pipeline/` does the rest. `regression/` is the simplest to read first.
"""
