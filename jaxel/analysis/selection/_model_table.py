"""Model probabilities with their Monte Carlo errors, and whether chains have settled on them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxel.kernels.selection._model_space import ModelPosition

# No probability's Monte Carlo error may exceed this, so each is right to about 0.025.
MAX_ERROR = 0.008
# Errors come from the means of about this many batches: whole chains, or long parts of them.
BATCHES = 48
# Chains whose inclusion probabilities differ by more than this sit in different places.
DISAGREEMENT = 0.5
# A chain must change model this often, unless all chains spend this share in one and the same.
MIN_JUMPS = 10
DOMINANT = 0.95


class ModelTable(NamedTuple):
    included: Bool[np.ndarray, "models terms"]
    probabilities: Float[np.ndarray, " models"]
    errors: Float[np.ndarray, " models"]
    inclusion_errors: Float[np.ndarray, " terms"]

    @property
    def worst_error(self) -> float:
        return float(max(self.errors.max(), self.inclusion_errors.max()))


def tabulate(included: Bool[np.ndarray, "chains draws terms"]) -> ModelTable:
    """The models visited, with batch-means errors."""
    chains, draws, terms = included.shape
    pooled = included.reshape(-1, terms)
    packed = np.packbits(pooled, axis=1)
    keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}").ravel()
    _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
    models = pooled[firsts]
    pieces = min(-(-BATCHES // chains), draws)
    batches = [
        part for chain in codes.reshape(chains, -1) for part in np.array_split(chain, pieces)
    ]
    shares = np.stack([np.bincount(part, minlength=len(models)) / len(part) for part in batches])

    def errors(values: np.ndarray) -> np.ndarray:
        return values.std(axis=0) / np.sqrt(max(len(values) - 1, 1))

    probabilities = np.bincount(codes) / len(codes)
    return ModelTable(models, probabilities, errors(shares), errors(shares @ models))


def continuous(position: ModelPosition) -> Float[np.ndarray, "chains draws scalars"]:
    """The coefficients and variance that R-hat can judge: those seldom exactly zero."""
    beta = np.asarray(position.beta)
    parts = [beta[..., (beta != 0).mean(axis=(0, 1)) > DOMINANT]]
    parts += [] if position.variance is None else [position.variance[..., None]]
    return np.concatenate(parts, axis=2)


def indicator_problem(
    table: ModelTable, included: Bool[np.ndarray, "chains draws terms"] | None, terms: list[str]
) -> str | None:
    """Why the probabilities are not to be trusted. `included` is None after an enumeration."""
    if included is None:
        if table.worst_error <= MAX_ERROR:
            return None
        return (
            f"Not converged: a probability has a Monte Carlo error of {table.worst_error:.3f} "
            f'(at most {MAX_ERROR} is needed). Use method="jump", or fewer candidates.'
        )
    by_chain = included.mean(axis=1)
    if (ranges := np.ptp(by_chain, axis=0)).max() > DISAGREEMENT:
        worst = by_chain[:, ranges.argmax()]
        return (
            f"Not converged: the chains disagree on {terms[ranges.argmax()]}, which they include "
            f"with probabilities from {worst.min():.2f} to {worst.max():.2f}. Raise draws= and "
            "warmup=, or drop candidates that stand in for one another."
        )
    jumps = (included[:, 1:] != included[:, :-1]).any(axis=2).sum(axis=1).min()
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
