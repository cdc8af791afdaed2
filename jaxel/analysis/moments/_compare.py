"""Compare moment models by their marginal likelihoods."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxel.analysis.moments._result import MomentPosterior
from jaxel.runtime._warnings import warn


def compare(
    *fits: MomentPosterior | Mapping[str, MomentPosterior] | Sequence[MomentPosterior],
    **named: MomentPosterior,
) -> pd.DataFrame:
    """The posterior probabilities of models that were equally likely beforehand.

    The fits need proper priors, the same rows and options, and the same number of equations. To
    doubt an equation, keep it and subtract a free parameter from it. Returns a frame, best model
    first, with `log_evidence`, its `mcse`, `log_bayes_factor` against the best, and `probability`.

    Args:
        *fits: Results of `fit`, `regression`, `iv` or `quantreg`; or one list, or one dict by
            name, of them.
        **named: Further results, by name.

    Examples:
        >>> import numpy as np, jaxel
        >>> from numpyro.distributions import Normal
        >>> x = np.random.default_rng(0).exponential(size=200)
        >>> def skew(third):
        ...     moments = lambda x, mu: (x - mu, (x - mu) ** 3 - third * mu**3)
        ...     return jaxel.fit(moments, x, Normal(0, 5), 1.0)
        >>> jaxel.compare(exponential=skew(2.0), other=skew(0.5)).index[0]
        'exponential'
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | Sequence) else fits
    if not isinstance(given, Mapping):
        given = {f"model {number}": each for number, each in enumerate(given)}  # type: ignore[misc]
    models: dict[str, MomentPosterior] = {**given, **named}
    _require_comparable(models)
    table = pd.DataFrame([each.evidence() for each in models.values()], pd.Index(list(models)))
    table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
    table["probability"] = softmax(table["log_evidence"].to_numpy())
    if not any(each.df for each in models.values()):
        warn(
            "No model has an over-identifying restriction, so each fits the rows exactly, and the "
            "comparison is one of priors alone. State each model's restrictions as equations."
        )
    for name, each in models.items():
        if not each.converged:
            warn(f"{name} has not converged, so its evidence may miss part of the posterior.")
    return table.iloc[np.argsort(-table["log_evidence"], kind="stable")].rename_axis("model")


def _require_comparable(models: dict[str, MomentPosterior]) -> None:
    if len(models) < 2 or not all(isinstance(each, MomentPosterior) for each in models.values()):
        raise ValueError("compare takes two or more results of fit, regression, iv or quantreg.")
    for name, each in models.items():
        if not getattr(each, "joint", True):
            raise ValueError(f"{name} has no joint posterior, and so no evidence: use joint=True.")
        if each.fingerprint is None:
            raise ValueError(f"{name} was saved without its evidence: fit it again.")
    (first_name, first), *others = models.items()
    for name, other in others:
        pair, ours, theirs = f"{first_name} and {name}", first.fingerprint, other.fingerprint
        assert ours is not None and theirs is not None
        if ours["scheme"] != theirs["scheme"] or not {*ours["columns"]} & {*theirs["columns"]}:
            raise ValueError(
                f"{pair} were not fitted to the same rows, with the same family, counts, survey "
                "weights, clusters and blocks. Fit both to the same data."
            )
        levels = [sorted(each.taus) for each in (first, other) if hasattr(each, "taus")]
        if levels and levels[0] != levels[-1]:
            raise ValueError(f"{pair} are of different quantiles: fit both at the same taus.")
        if first.equations != other.equations:
            raise ValueError(
                f"{pair} have {first.equations} and {other.equations} equations, so their "
                "likelihoods are not comparable. Give both all the equations, and subtract a free "
                "parameter from each one that a model does not assert. To choose among the terms "
                "of a regression, use jaxel.select."
            )
