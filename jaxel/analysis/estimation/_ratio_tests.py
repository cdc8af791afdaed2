"""Empirical likelihood ratio tests, and their calibrations."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree
from scipy.special import chdtrc

from jaxel.analysis.pipeline._inputs import checked_likelihood
from jaxel.inference.search._maximum import Maximum
from jaxel.inference.search._support import whitener_of
from jaxel.likelihood._dual import maximise
from jaxel.likelihood._equation import Moments
from jaxel.likelihood._layout import Layout
from jaxel.likelihood._likelihood import Likelihood, dual_at
from jaxel.likelihood._matrices import Dense
from jaxel.likelihood._newton import Dual
from jaxel.likelihood._status import Status
from jaxel.likelihood.designs._design import Blocks, SamplingDesign
from jaxel.runtime._arguments import generator_of, require_count
from jaxel.runtime._compile import compiled
from jaxel.runtime._placement import chunk_size, map_chains

CALIBRATIONS = "chi2", "bartlett", "bootstrap"
# Counts of resampled rows held at once: 128 MB.
RESAMPLED_ENTRIES = 2**24


@dataclass(frozen=True)
class RatioTest:
    """What `test` returns.

    Attributes:
        statistic: `-2 log R`, before any calibration; infinite outside the support.
        df: The number of independent equations.
        pvalue: The p-value under the calibration.
        calibration: Its name.
    """

    statistic: float
    df: int
    pvalue: float
    calibration: str


def test(
    moments: Moments,
    data: Any,
    theta: PyTree,
    *,
    calibration: str = "chi2",
    replicates: int = 1999,
    family: str = "el",
    counts: Any = None,
    survey_weights: Any = None,
    clusters: Any = None,
    blocks: Blocks | None = None,
    seed: Any = 0,
) -> RatioTest:
    """Test that all the equations hold at `theta`.

    Args:
        moments: `moments(row, theta)`, a ready equation, or a `Split`.
        data: A pytree of arrays with the rows on the first axis, or a frame.
        theta: The hypothesis.
        calibration: `"chi2"`; `"bartlett"`, which divides the statistic by an estimate of its
            mean over its degrees of freedom; or `"bootstrap"`, which resamples centred moments.
        replicates: Bootstrap samples.
        family: As in `log_likelihood`, as are the next four.
        seed: An integer or a JAX key, for the bootstrap.

    Examples:
        >>> import jaxel
        >>> found = jaxel.test(lambda x, mu: x - mu, [1.0, 2.0, 3.0, 4.0, 10.0], 3.0)
        >>> print(f"{found.statistic:.4f} {found.df} {found.pvalue:.4f}")
        0.6797 1 0.4097
    """
    if calibration not in CALIBRATIONS:
        raise ValueError(f"Unknown calibration {calibration!r}: choose one of {CALIBRATIONS}.")
    if calibration == "bartlett" and (family != "el" or blocks is not None):
        raise ValueError(
            "Bartlett's correction holds for plain EL on independent rows or clusters alone: use "
            'calibration="bootstrap".'
        )
    replicates, generator = require_count("replicates", replicates), generator_of(seed)
    layout, flat = Layout.of(theta, "theta")
    extras = {"counts": counts, "survey_weights": survey_weights, "clusters": clusters}
    with jax.enable_x64(True):
        theta = layout.unflatten(flat)
        likelihood, _ = checked_likelihood(moments, data, theta, extras, family, blocks, [])
        dual, columns, sizes = jax.device_get(_solve(likelihood, theta))
        if (status := Status(int(dual.status))) not in (Status.CONVERGED, Status.INFEASIBLE):
            raise ValueError(status.advice)
        statistic, df = abs(2 * float(dual.log_ratio)), int(dual.rank)
        centred = columns - np.average(columns, axis=1, weights=sizes)[:, None]
        if calibration == "bootstrap":
            null = _bootstrap(likelihood.sampling, centred, sizes, replicates, generator)
            # Resamples can tie with the data, up to rounding.
            pvalue = (1 + int(np.sum(null >= statistic * (1 - 1e-9) - 1e-12))) / (1 + replicates)
        else:
            factor = _bartlett_factor(centred, sizes) if calibration == "bartlett" else 1.0
            pvalue = _chi2_tail(statistic / factor, df)
    return RatioTest(statistic, df, float(pvalue), calibration)


test.__test__ = False  # type: ignore[attr-defined]  # or pytest collects it wherever it is imported


def overidentification(maximum: Maximum) -> dict[str, Any]:
    statistic, df = abs(2 * maximum.height), max(maximum.rank - len(maximum.top), 0)
    return {"statistic": statistic, "df": df, "pvalue": _chi2_tail(statistic, df)}


def describe_overidentification(result: Any) -> str:
    if not result.df:
        return "Exactly identified: there is no spare equation to test"
    return (
        f"Over-identification: -2 log R = {result.statistic:.3g} on {result.df} df, "
        f"p = {result.pvalue:.3g}"
    )


def _chi2_tail(statistic: float, df: int) -> float:
    return float(chdtrc(df, statistic)) if df else 1.0


@compiled
def _solve(likelihood: Likelihood, theta: PyTree) -> tuple[Dual, Array, Array]:
    problem = likelihood.sampling.pooled(likelihood.moments.matrix(likelihood.data, theta))
    return dual_at(likelihood, theta), problem.matrix.dense().columns, problem.all_counts()


def _bartlett_factor(centred: np.ndarray, counts: np.ndarray) -> float:
    """DiCiccio, Hall and Romano's, from the third and fourth moments of the whitened rows."""
    shares = counts / counts.sum()
    white = whitener_of((centred * shares) @ centred.T) @ centred
    fourth = shares @ np.sum(white**2, axis=0) ** 2
    third = sum(np.sum(((white * row * shares) @ white.T) ** 2) for row in white)
    return 1 + (fourth / 2 - third / 3) / max(len(white), 1) / counts.sum()


def _bootstrap(
    sampling: SamplingDesign,
    centred: np.ndarray,
    counts: np.ndarray,
    replicates: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """Statistics of resampled rows, clusters or blocks. Each resample is a vector of counts."""
    if (counts != counts.round()).any():
        raise ValueError(
            "The bootstrap resamples whole rows, so `counts` must be whole numbers: pass "
            "fractions as survey_weights."
        )
    size, units = round(counts.sum() * sampling.power), len(counts)
    shared = SamplingDesign(rows=units, units=units, family_name=sampling.family_name), centred
    batch = int(np.clip(RESAMPLED_ENTRIES // units, 1, replicates))
    chunk, found = chunk_size(batch, centred.size), []
    for _ in range(0, replicates, batch):
        resamples = generator.multinomial(size, counts / counts.sum(), batch).astype(float)
        found.append(map_chains(_statistics, shared, resamples, chunk))
    return np.concatenate(found)[:replicates]


def _statistics(shared: tuple[SamplingDesign, Array], resamples: Array) -> Array:
    sampling, centred = shared

    def statistic(counts: Array) -> Array:
        problem = replace(sampling, counts=counts).problem(Dense(centred))
        return -2 * maximise(problem, sampling.family).log_ratio

    return jax.vmap(statistic)(resamples)
