"""`pytest.approx` for an expected value that JAX computed, on which it would fail."""

import pytest


def approx(expected, **tolerances):
    return pytest.approx(float(expected), **tolerances)
