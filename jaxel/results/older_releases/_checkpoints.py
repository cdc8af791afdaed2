"""Checkpoints of format 1, which release 0.1.0 wrote.

Such a file has no "version". It holds the bare leaves of that release's states and records, in the
working coordinates of that release.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxel.driver._sampling import Description
from jaxel.formulas.design._design import RegressionDesign
from jaxel.kernels.selection._model_space import ModelPosition

# From points in the working coordinates of release 0.1.0 to the same points in today's.
Conversion = Callable[[np.ndarray], np.ndarray]


def is_format_1(saved: dict[str, Any]) -> bool:
    return "version" not in saved


def conversion_of(
    design: RegressionDesign | None, taus: np.ndarray | None, coordinates: Any
) -> Conversion:
    """`fit` sampled as it does today, and `regression` sampled the coefficients themselves."""
    if design is None or not hasattr(coordinates, "flatten"):
        return np.asarray
    if taus is None:
        return coordinates.flatten
    return lambda points: coordinates.flatten(_quantile_coefficients(design, taus, points))


def _quantile_coefficients(
    design: RegressionDesign, taus: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """`quantreg` took its origin and units from least squares, and put the central level first."""
    sizes = np.abs(design.X).max(axis=0)
    triangle = np.linalg.qr(design.X / sizes, mode="r")
    basis = np.linalg.inv(triangle) / sizes[:, None] * len(design.y) ** 0.5
    shift = basis @ np.linalg.lstsq(design.X @ basis, design.y)[0]
    basis *= np.abs(design.y - design.X @ shift).mean()
    central_first = np.argsort(np.abs(taus - 0.5), kind="stable")
    by_level = points.reshape(*points.shape[:-1], len(taus), len(shift))
    return shift + by_level[..., np.argsort(central_first), :] @ basis.T


def chains_of_format_1(
    saved: dict[str, Any], description: Description, convert: Conversion
) -> tuple[PyTree, PyTree | None]:
    """Today's states of the file's chains, and today's records of its draws if it has any."""
    if isinstance(description.probes, ModelPosition):
        return _jump_chains(saved["chains"], saved["records"], description)
    # A state was (theta1, theta2, logdensity, centre), and came after the tuning.
    theta1, theta2, logdensity, _ = saved["chains"][-4:]
    points = np.hstack([part.reshape(len(part), part[0].size) for part in (theta1, theta2)])
    states = description.states_at(np.asarray(convert(points)), logdensity)
    if not saved["records"]:
        return states, None
    theta, _, logdensity, kind, outcome = saved["records"]
    records = description.records_at(np.asarray(convert(theta)), logdensity)
    return states, records._replace(kind=kind, outcome=outcome)


def _jump_chains(
    chains: list, draws: list, description: Description
) -> tuple[PyTree, PyTree | None]:
    # Where the model had a variance, its MCELE came last in a state, and next in a record.
    size = 2 + (description.probes.variance is not None)
    *position, logdensity = chains[len(chains) - 2 * size + 1 :][: size + 1]
    states = description.states_at(ModelPosition(*position), logdensity)
    if not draws:
        return states, None
    records = description.records_at(ModelPosition(*draws[:size]), draws[-2])
    records.outcomes[..., : draws[-1].shape[-1]] = draws[-1]
    return states, records


def saved_run_of_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `SavedRun`. With no model at hand, the draws stay in working coordinates."""
    records, draws, logdensity = saved["records"], None, None
    if records and records[0].dtype == bool:  # of `select` or `dag`
        has_variance = len(records) > 4
        draws = {"included": records[0], "beta": records[1]}
        draws |= {"variance": records[2]} if has_variance else {}
        logdensity = records[-2]
    elif records:
        draws, logdensity = records[0], records[2]
    return {
        "steps": saved["steps"],
        "draws": draws,
        "logdensity": logdensity,
        "in_working_units": True,
    }
