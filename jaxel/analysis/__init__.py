"""Formulas and frames in, results out."""
