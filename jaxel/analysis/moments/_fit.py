"""The posterior of a user's own moments, and their model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
from jaxtyping import PyTree

from jaxel.analysis.moments._result import Fit
from jaxel.analysis.pipeline._linearised import Top, linearised_moments
from jaxel.analysis.pipeline._model import Model
from jaxel.analysis.pipeline._options import MomentKeywords, explains_keywords, sampling_and_run
from jaxel.analysis.pipeline._prior import PriorKind, read_prior
from jaxel.analysis.pipeline._run import posteriors
from jaxel.analysis.pipeline.influence._kept import KeptUnits
from jaxel.analysis.pipeline.inputs._moments import checked_likelihood, names_of
from jaxel.formulas.frames._row_options import is_chosen
from jaxel.likelihood._equation import Moments, Split
from jaxel.likelihood._layout import Flattened, require_unknowns
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime._transformations import refuse_tracing
from jaxel.runtime._warnings import reporting
from jaxel.runtime.compiling._modules import with_modules


@explains_keywords
@reporting
def fit(
    moments: Moments,
    data: Any,
    logprior_fn: Any,
    guess: PyTree,
    *,
    constraints: Any = None,
    small_sample: bool = False,
    sampler: str | None = "auto",
    **options: Unpack[MomentKeywords],
) -> Fit:
    """The posterior from moment conditions and a prior, with no tuning.

    It finds the support itself. It raises `ValueError` if the data are not finite, if prior and
    support do not meet, or if neither the moments nor a proper prior identify the parameters.

    Args:
        moments: `moments(row, theta)`, a ready equation, or a `Split`.
        data: A pytree of arrays with the rows on the first axis, or a frame, whose rows are dicts.
        logprior_fn: The log prior density of theta; or NumPyro distributions, one for all of
            theta or one for each part; or `None` for a flat prior.
        guess: Any pytree of numbers, or for a `Split` a pair. It may lie outside the support.
        constraints: NumPyro constraints or their names, such as `"positive"`, arranged like the
            distributions. The prior is a density of theta itself, cut down to this set.
        small_sample: Calibrate the likelihood for few rows or clusters, as `regression` does.
        sampler: `"independence"`, `"hamiltonian"`, `"walk"`, or for a `Split` `"two_step"`, the
            paper's algorithm. By default warm-up chooses the moves, and the result names them.
        **options: The family, the sampling design and the run. See "Shared options" in the manual.

    Examples:
        >>> import jaxel
        >>> x = [1.0, 2.0, 3.0, 4.0, 10.0]
        >>> result = jaxel.fit(lambda row, mu: row - mu, x, lambda mu: -((mu / 100) ** 2) / 2, 0.0)
        >>> print(result.converged, f"{result.estimate:.1f}")
        True 4.0
    """
    refuse_tracing("fit", "jaxel.sample(key, moments, data, logprior_fn, guess)")
    sampling, run = sampling_and_run(options)
    with analysis_scope():
        model = moment_model(moments, data, guess, logprior_fn, constraints, sampling, small_sample)
        kept = KeptUnits.of_moments(model, data, sampling)
        ((fields, exploration),) = posteriors([model], sampler, run)
    kept.working["maximum"] = Top(*(getattr(exploration.maximum, name) for name in Top._fields))
    result = Fit(**fields | {"estimate": with_modules(fields["estimate"])}, kept_units=kept)
    result._warn_unless_converged()
    return result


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
