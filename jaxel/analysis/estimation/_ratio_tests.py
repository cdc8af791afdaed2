"""Empirical likelihood ratio tests, and their calibrations."""

from dataclasses import dataclass
from typing import Any, Unpack

import jax
import numpy as np
from jaxtyping import Array, PyTree
from scipy.special import fdtrc

from jaxel.analysis.estimation._profiles import plain_family, profiles_of
from jaxel.analysis.moments._fit import moment_model
from jaxel.analysis.pipeline._options import explains_keywords
from jaxel.analysis.pipeline._verdict import chi2_tail
from jaxel.analysis.pipeline.inputs._moments import checked_likelihood
from jaxel.likelihood._equation import Moments
from jaxel.likelihood._gmm import whitener
from jaxel.likelihood._layout import Layout
from jaxel.likelihood._likelihood import Likelihood, dual_at
from jaxel.likelihood.designs._blocks import Blocks
from jaxel.likelihood.designs._keywords import SamplingKeywords
from jaxel.likelihood.designs._sampling_design import SamplingDesign, sampling_design
from jaxel.likelihood.dual._newton import Dual, Status
from jaxel.likelihood.dual._solver import maximise
from jaxel.likelihood.matrices._matrix import Dense
from jaxel.runtime._arguments import generator_of, require_count
from jaxel.runtime._devices import analysis_scope
from jaxel.runtime._placement import chunk_size, map_chains
from jaxel.runtime._progress import show_phase
from jaxel.runtime._warnings import reporting
from jaxel.runtime.compiling._program import compiled

# The values of `test`'s `calibration`.
CALIBRATIONS = "chi2", "f", "bartlett", "bootstrap"
# Counts of resampled rows held at once: 128 MB.
RESAMPLED_ENTRIES = 2**24


@dataclass(frozen=True)
class RatioTest:
    """What `test` and `Estimate.test` return.

    Attributes:
        statistic: `-2 log R`, before any calibration; infinite outside the support.
        df: The number of independent equations, or of restrictions.
        pvalue: The p-value under the calibration.
        calibration: Its name.
    """

    statistic: float
    df: int
    pvalue: float
    calibration: str


@explains_keywords
@reporting
def test(
    moments: Moments,
    data: Any,
    theta: PyTree,
    *,
    calibration: str = "chi2",
    replicates: int = 1999,
    seed: Any = 0,
    progress: bool | None = None,
    **options: Unpack[SamplingKeywords],
) -> RatioTest:
    """Test that all the equations hold at `theta`. To test a part of it, see `Estimate.test`.

    Beside the usual families it takes `family="extended"`, as `estimate` does.

    Args:
        moments: `moments(row, theta)`, a ready equation, or a `Split`.
        data: A pytree of arrays with the rows on the first axis, or a frame.
        theta: The hypothesis.
        calibration: `"chi2"`; `"f"`, which refers the statistic to Hotelling's T² on the sampling
            design's degrees of freedom; `"bartlett"`, which divides it by an estimate of its mean
            over its degrees of freedom; or `"bootstrap"`, which resamples centred moments.
        replicates: Bootstrap samples.
        seed: An integer or a JAX key, for the bootstrap, or extended EL's search for the estimate.
        progress: Show the call's progress. By default, only in a terminal or a notebook.
        **options: The family and the sampling design. See "Shared options" in the manual.

    Examples:
        >>> import jaxel
        >>> result = jaxel.test(lambda x, mu: x - mu, [1.0, 2.0, 3.0, 4.0, 10.0], 3.0)
        >>> print(f"{result.statistic:.4f} {result.df} {result.pvalue:.4f}")
        0.6797 1 0.4097
    """
    if isinstance(moments, str):
        raise ValueError("For a formula, call jaxel.estimate(formula, frame).test('x = 0').")
    family = options.get("family", "el")
    is_stratified = options.get("strata") is not None or options.get("population") is not None
    _check_calibration(calibration, family, options.get("blocks"), is_stratified)
    replicates, generator = require_count("replicates", replicates), generator_of(seed)
    layout, flat = Layout.of(theta, "theta")
    with analysis_scope():
        theta = layout.unknowns(flat)
        if plain_family(family) != family:
            model = moment_model(moments, data, theta, sampling={**options, "family": "el"})
            profiles, sampling = profiles_of(model, family, seed), model.likelihood.sampling
            statistic, df = profiles.extended_statistic(flat), profiles.maximum.rank
            return RatioTest(
                statistic, df, _tail(calibration, statistic, df, sampling), calibration
            )

        likelihood, _ = checked_likelihood(moments, data, theta, options, [])
        dual, columns, sizes = jax.device_get(_solve(likelihood, theta))
        if (status := Status(int(dual.status))) not in (Status.CONVERGED, Status.INFEASIBLE):
            raise ValueError(status.advice)
        statistic, df = abs(2 * float(dual.log_ratio)), int(dual.rank)
        centred = columns - np.average(columns, axis=1, weights=sizes)[:, None]
        if calibration == "bootstrap":
            show_phase("resampling")
            null = _bootstrap(likelihood.sampling, centred, sizes, replicates, generator)
            # Resamples can tie with the data, up to rounding.
            pvalue = (1 + int(np.sum(null >= statistic * (1 - 1e-9) - 1e-12))) / (1 + replicates)
        else:
            factor = _bartlett_factor(centred, sizes) if calibration == "bartlett" else 1.0
            pvalue = _tail(calibration, statistic / factor, df, likelihood.sampling)
    return RatioTest(statistic, df, float(pvalue), calibration)


vars(test)["__test__"] = False  # or pytest would collect it wherever a user imports it


def _check_calibration(name: str, family: str, blocks: Blocks | None, is_stratified: bool) -> None:
    if name not in CALIBRATIONS:
        raise ValueError(f"Unknown calibration {name!r}: choose one of {CALIBRATIONS}.")
    if name in ("bartlett", "bootstrap") and is_stratified:
        raise ValueError(
            f"calibration={name!r} takes the rows or clusters for independent draws, which with "
            '`strata` or `population` they are not: use calibration="f" or "chi2".'
        )
    if name in ("bartlett", "bootstrap") and family == "extended":
        raise ValueError(
            f'family="extended" is itself a correction for small samples, and does not combine '
            f'with calibration={name!r}: use family="el", or calibration="chi2".'
        )
    if name == "bartlett" and (family != "el" or blocks is not None):
        raise ValueError(
            "Bartlett's correction holds for plain EL on independent rows or clusters alone: use "
            'calibration="bootstrap".'
        )


def _tail(calibration: str, statistic: float, df: int, sampling: SamplingDesign) -> float:
    if calibration != "f" or not df:
        return chi2_tail(statistic, df)
    tally = sampling.tally()
    freedom = tally.size * sampling.worth - tally.lost  # overlapping blocks count for less
    if freedom < df:
        raise ValueError(
            f"The sampling design leaves {freedom:g} degrees of freedom, too few for "
            f'calibration="f" on {df} equations: use fewer equations, or shorter blocks.'
        )
    return float(fdtrc(df, freedom - df + 1, statistic * (freedom - df + 1) / (df * freedom)))


@compiled
def _solve(likelihood: Likelihood, theta: PyTree) -> tuple[Dual, Array, Array]:
    problem = likelihood.of_units(theta)
    return dual_at(likelihood, theta), problem.matrix.dense().columns, problem.all_counts()


def _bartlett_factor(centred: np.ndarray, counts: np.ndarray) -> float:
    """DiCiccio, Hall and Romano's, from the third and fourth moments of the whitened rows."""
    shares = counts / counts.sum()
    white = whitener((centred * shares) @ centred.T) @ centred
    white = white[white.any(axis=1)]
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
    size, units = round(counts.sum() * sampling.worth), len(counts)
    shared = sampling_design(units, family=sampling.family_name), centred
    batch = int(np.clip(RESAMPLED_ENTRIES // units, 1, replicates))
    chunk, statistics = chunk_size(batch, centred.size), []
    for _ in range(0, replicates, batch):
        resamples = generator.multinomial(size, counts / counts.sum(), batch).astype(float)
        statistics.append(map_chains(_statistics, shared, resamples, chunk))
    return np.concatenate(statistics)[:replicates]


def _statistics(shared: tuple[SamplingDesign, Array], resamples: Array) -> Array:
    sampling, centred = shared

    def statistic(counts: Array) -> Array:
        resample = sampling_design(len(counts), family=sampling.family_name, counts=counts)
        problem = resample.problem(Dense(centred))
        return -2 * maximise(problem, sampling.family).log_ratio

    return jax.vmap(statistic)(resamples)
