"""The model of a user's own moments."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jaxtyping import PyTree

from jaxel.analysis.pipeline._linearised import linearised_moments
from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline.inputs._moments import checked_likelihood, names_of
from jaxel.analysis.pipeline.priors._prior import PriorKind, read_prior
from jaxel.formulas.frames._row_options import is_chosen
from jaxel.likelihood._equation import Moments, Split
from jaxel.likelihood._layout import Flattened, require_unknowns


def moment_model(
    moments: Moments,
    data: Any,
    guess: PyTree,
    logprior_fn: Any = None,
    constraints: Any = None,
    sampling: Mapping[str, Any] | None = None,
    small_sample: bool = False,
) -> Model:
    """The arguments are `fit`'s. Call it inside a float64 scope."""
    notes: list[str] = []
    prior, coordinates, start = read_prior(logprior_fn, constraints, guess, notes)
    require_unknowns(coordinates.size)
    theta = coordinates.unflatten(start)
    likelihood, equations = checked_likelihood(
        moments, data, theta, sampling or {}, notes, is_chosen(small_sample)
    )
    if equations < coordinates.size and prior.kind is PriorKind.FLAT:
        raise ValueError(
            f"{equations} equations do not identify {coordinates.size} parameters: add equations, "
            "fix some parameters, or give them a proper prior."
        )

    whole, split, theta1_size = likelihood.moments, None, 0
    if isinstance(whole, Split) and whole.g is not None and whole.h is not None:
        theta1 = coordinates.layout.unknowns(start)[0]
        if theta1_size := sum(leaf.size for leaf in jax.tree.leaves(theta1)) % coordinates.size:
            split = Split(
                Flattened(whole.g, coordinates, "g"), Flattened(whole.h, coordinates, "h")
            )
    likelihood = replace(likelihood, moments=Flattened(whole, coordinates))
    linearise = partial(linearised_moments, likelihood, coordinates)
    return Model(
        names=names_of(theta),
        coordinates=coordinates,
        likelihood=likelihood,
        linearise=linearise if small_sample else None,
        equations=equations,
        prior=prior,
        starts=[start],
        data=likelihood.data,
        notes=notes,
        split=split,
        theta1_size=theta1_size,
    )
