"""Ready moment functions.

Each is called like your own, as `moments(row, theta)` or `h(row, theta1, theta2)`, and acts on its
last parameter. Each also tells the solver its shared design and its closed-form MCELE. In the
source, `_means.py` is the simplest to read first.
"""

from jaxel.equations._means import known_means, mean, variance
from jaxel.equations._quantile import quantile
from jaxel.equations._regression import instrumental, linear, logistic, poisson
from jaxel.equations._stack import stack

__all__ = [
    "instrumental",
    "known_means",
    "linear",
    "logistic",
    "mean",
    "poisson",
    "quantile",
    "stack",
    "variance",
]
