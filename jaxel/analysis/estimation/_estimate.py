"""Maximum empirical likelihood, with no prior."""

from typing import Any

import jax
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxel.analysis.estimation._ratio_tests import overidentification
from jaxel.analysis.estimation._result import Estimate
from jaxel.analysis.pipeline._inputs import (
    checked_likelihood,
    identified_maximum,
    names_of,
    require_enough_equations,
)
from jaxel.inference._density import flat_prior
from jaxel.inference.search._start import flattened, search_model
from jaxel.inference.search._support import find_support
from jaxel.likelihood._equation import Moments
from jaxel.likelihood._layout import Layout
from jaxel.likelihood.designs._design import Blocks
from jaxel.runtime._arguments import generator_of


def estimate(
    moments: Moments,
    data: Any,
    guess: PyTree,
    *,
    family: str = "el",
    counts: Any = None,
    survey_weights: Any = None,
    clusters: Any = None,
    blocks: Blocks | None = None,
    seed: Any = 0,
) -> Estimate:
    """The maximum empirical likelihood estimate, its covariance and its profile intervals.

    Where the moments jump, as indicators do, the maximum and the intervals come from a random
    search, and the covariance from secants.

    Args:
        moments: `moments(row, theta)`, a ready equation, or a `Split`.
        data: A pytree of arrays with the rows on the first axis, or a frame.
        guess: Any pytree of numbers. It may lie outside the support.
        family: As in `log_likelihood`, as are the next four.
        seed: An integer or a JAX key, for the search.

    Examples:
        >>> import jaxel
        >>> found = jaxel.estimate(lambda x, mu: x - mu, [1.0, 2.0, 3.0, 4.0, 10.0], 0.0)
        >>> print(f"{found.theta:.4f}", "{:.4f} {:.4f}".format(*found.interval()))
        4.0000 2.0611 7.2384
    """
    (layout, flat), generator = Layout.of(guess), generator_of(seed)
    extras = {"counts": counts, "survey_weights": survey_weights, "clusters": clusters}
    notes: list[str] = []
    with jax.enable_x64(True):
        theta = layout.unflatten(flat)
        likelihood, equations = checked_likelihood(
            moments, data, theta, extras, family, blocks, notes
        )
        require_enough_equations(equations, layout.size)
        likelihood = flattened(likelihood, layout)
        inside = find_support(search_model(likelihood, Partial(flat_prior)), flat, generator)
        maximum = identified_maximum(likelihood, inside, generator, names_of(theta))
        return Estimate(
            theta=layout.unflatten(maximum.top),
            covariance=maximum.covariance,
            weights=maximum.weights(),
            notes=notes,
            maximum=maximum,
            **overidentification(maximum),
        )
