"""Model probabilities with their Monte Carlo errors, and whether chains have settled on them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxel.inference._diagnostics import diagnose
from jaxel.kernels.selection._model_space import ModelPosition

# No probability's Monte Carlo error may exceed this, so each is right to about 0.025.
MAX_ERROR = 0.008
# Errors come from the means of about this many batches: whole chains, or long parts of them.
BATCHES = 48
# Chains whose inclusion probabilities differ by more than this sit in different places.
DISAGREEMENT = 0.5
# Each chain must change model `MIN_JUMPS` times, unless one model holds the share `DOMINANT`.
MIN_JUMPS = 10
DOMINANT = 0.95
# While a run goes on, errors are watched for the models of this many evenly spaced draws.
WATCHED_MODELS = 256


class ModelTable(NamedTuple):
    included: Bool[np.ndarray, "models terms"]
    probabilities: Float[np.ndarray, " models"]
    errors: Float[np.ndarray, " models"]
    inclusion_errors: Float[np.ndarray, " terms"]

    @property
    def worst_error(self) -> float:
        return float(max(self.errors.max(), self.inclusion_errors.max()))


def tabulate(
    included: Bool[np.ndarray, "chains draws terms"], superchains: int | None = None
) -> ModelTable:
    """The models visited, with batch-means errors."""
    pooled = included.reshape(-1, included.shape[2])
    packed = np.packbits(pooled, axis=1)
    keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}").ravel()
    _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
    models = pooled[firsts]
    batches = _batches(_grouped(codes.reshape(included.shape[:2]), superchains))
    shares = np.stack([np.bincount(part, minlength=len(models)) / len(part) for part in batches])
    errors = (_errors(means, superchains) for means in (shares, shares @ models))
    return ModelTable(models, np.bincount(codes) / len(codes), *errors)


def growth_needed(draws: ModelPosition, superchains: int | None) -> float:
    """By what factor a run must grow to converge; at most 1 if it has."""
    error, top, (lowest, highest), jumps = _indicator_statistics(
        _grouped(draws.included, superchains)
    )
    factor = max((error / MAX_ERROR) ** 2, (highest - lowest).max() / DISAGREEMENT)
    if top < DOMINANT:
        factor = max(factor, MIN_JUMPS / max(jumps, 1))
    if factor > 1:
        return factor
    scalars, is_judged = continuous(draws)
    return diagnose(scalars[..., is_judged], superchains).growth


def continuous(draws: ModelPosition) -> tuple[Any, Any]:
    """The coefficients and the variance, and which of them R-hat can judge."""
    variance = [] if draws.variance is None else [draws.variance[..., None]]
    scalars = np.concatenate([draws.beta, *variance], axis=2)
    # A coefficient is zero while its term is out, and a node's intercept is fixed while all are.
    is_fixed = (scalars == np.median(scalars, axis=(0, 1))).mean(axis=(0, 1)) > 0.5
    return scalars, ((scalars != 0).mean(axis=(0, 1)) > DOMINANT) & (is_fixed.all() | ~is_fixed)


def indicator_problem(
    table: ModelTable,
    included: Bool[np.ndarray, "chains draws terms"] | None,
    terms: list[str],
    superchains: int | None = None,
) -> str | None:
    """Why the probabilities are not to be trusted. `included` is None after an enumeration."""
    if included is None:
        if table.worst_error <= MAX_ERROR:
            return None
        return (
            f"Not converged: a probability has a Monte Carlo error of {table.worst_error:.3f} "
            f'(at most {MAX_ERROR} is needed). Use method="jump", or fewer candidates.'
        )
    (lowest, highest), jumps = _mixing(_grouped(included, superchains))
    worst = (highest - lowest).argmax()
    if highest[worst] - lowest[worst] > DISAGREEMENT:
        return (
            f"Not converged: the chains disagree on {terms[worst]}, which they include "
            f"with probabilities from {lowest[worst]:.2f} to {highest[worst]:.2f}. Raise draws= "
            "and warmup=, or drop candidates that stand in for one another."
        )
    if jumps < MIN_JUMPS and table.probabilities.max() < DOMINANT:
        return (
            f"Not converged: the chains seldom jump, and one changed model only {jumps} times. "
            "Raise draws=, or use fewer candidates for these rows."
        )
    if table.worst_error > MAX_ERROR:
        return (
            f"Not converged: a probability has a Monte Carlo error of {table.worst_error:.3f} (at "
            f"most {MAX_ERROR} is needed). Raise draws= about "
            f"{int(1.2 * (table.worst_error / MAX_ERROR) ** 2) + 1}-fold."
        )
    return None


def _grouped(values: Any, superchains: int | None) -> Any:
    """The values with axes (group, chain, draw), where a group's chains share a start."""
    return values.reshape(superchains or len(values), -1, *values.shape[1:])


def _batches(grouped: Any) -> Any:
    """Equal parts of each group's draws: whole chains, if it has enough of them."""
    groups, chains, draws, *rest = grouped.shape
    pieces = min(-(-BATCHES // groups), chains if chains > 1 else draws)
    pooled = grouped.reshape(groups, chains * draws, *rest)
    return pooled[:, chains * draws % pieces :].reshape(groups * pieces, -1, *rest)


def _errors(means: Any, superchains: int | None) -> Any:
    """Standard errors from batch means, or from superchains' means if those differ more."""
    coarse = means.reshape(superchains or len(means), -1, means.shape[1]).mean(axis=1)
    return np.maximum(*(m.std(axis=0) / max(len(m) - 1, 1) ** 0.5 for m in (means, coarse)))


def _mixing(grouped: Any) -> tuple[tuple[Any, Any], Any]:
    """Each term's least and greatest inclusion in a group, and any group's fewest jumps."""
    inclusion = grouped.mean(axis=(1, 2))
    jumps = (grouped[:, :, 1:] != grouped[:, :, :-1]).any(axis=3).sum(axis=(1, 2))
    return (inclusion.min(axis=0), inclusion.max(axis=0)), jumps.min()


def _indicator_statistics(grouped: Any) -> tuple[Any, ...]:
    """The largest error of a probability, the top model's probability, and `_mixing`."""
    codes = (grouped * np.random.default_rng(0).integers(2**48, size=grouped.shape[3])).sum(axis=3)
    is_in = codes[..., None] == codes.ravel()[:: max(codes.size // WATCHED_MODELS, 1)]
    superchains = len(grouped) if grouped.shape[1] > 1 else None
    errors = [_errors(_batches(x).mean(axis=1), superchains).max() for x in (grouped, is_in)]
    return np.maximum(*errors), is_in.mean(axis=(0, 1, 2)).max(), *_mixing(grouped)
