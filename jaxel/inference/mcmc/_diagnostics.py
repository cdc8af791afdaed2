"""Convergence diagnostics from ArviZ, and what to do when they fall short."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

# The thresholds of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
MAX_R_HAT = 1.01
MIN_ESS = 400
# Above this the chains sit in different places, and more of the same draws will not join them.
FAR_R_HAT = 1.1
# Split chains need two draws a half, and a single chain is split twice.
MIN_DRAWS = 8


def import_arviz() -> Any:
    """ArviZ, which is slow to import and in version 0.23 warns of its own future."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    return arviz


@dataclass(frozen=True, kw_only=True, eq=False)
class Diagnostics:
    """One value a scalar in each field. A value that cannot be computed is NaN."""

    r_hat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    mcse: np.ndarray  # of the mean
    stuck: np.ndarray  # the number of chains in which the scalar never moved

    @property
    def ess(self) -> np.ndarray:
        """The lesser of the bulk and tail effective draws."""
        return np.minimum(self.ess_bulk, self.ess_tail)

    @property
    def passed(self) -> np.ndarray:
        """Whether each scalar has converged."""
        return (self.r_hat <= MAX_R_HAT) & (self.ess >= MIN_ESS) & (self.stuck == 0)

    @property
    def converged(self) -> bool:
        return bool(self.passed.all())

    def excusing_constants(self, draws: np.ndarray) -> "Diagnostics":
        """A scalar that is constant while others move, as a term never included, has no error."""
        is_constant = (draws == draws[:1, :1]).all(axis=(0, 1))
        is_constant &= ~is_constant.all()
        size = draws.shape[0] * draws.shape[1]
        ideal = {"r_hat": 1, "ess_bulk": size, "ess_tail": size, "mcse": 0, "stuck": 0}
        return Diagnostics(
            **{name: np.where(is_constant, x, getattr(self, name)) for name, x in ideal.items()}
        )

    def message(self, names: Sequence[str]) -> str | None:
        """The worst scalar and what to change, or None if all have converged."""
        if self.converged:
            return None
        # Both R-hat - 1 and 1 / ESS shrink in proportion to the length of the run.
        shortfall = np.maximum((self.r_hat - 1) / (MAX_R_HAT - 1), MIN_ESS / self.ess)
        worst = np.lexsort((np.nan_to_num(shortfall, nan=np.inf), self.stuck))[-1]
        start = f"Not converged in {(~self.passed).sum()} of {len(self.passed)} quantities: "
        if self.stuck[worst]:
            return (
                f"{start}{names[worst]} never moved in {self.stuck[worst]} of the chains. Raise "
                "warmup=, and check that there are enough rows for the equations."
            )
        if np.isnan(shortfall[worst]):
            return (
                f"{start}{names[worst]} cannot be diagnosed, because its draws are too few or "
                "not finite. Raise draws=, and check that the prior is proper."
            )
        if self.r_hat[worst] > FAR_R_HAT:
            cure = (
                "The chains disagree: raise warmup= and draws=. If that does not help, the "
                "posterior may have several modes, or the data may not identify it."
            )
        else:
            cure = f"Raise draws= about {math.ceil(1.2 * shortfall[worst])}-fold."
        return (
            f"{start}{names[worst]} has R-hat {self.r_hat[worst]:.3f} (at most {MAX_R_HAT} is "
            f"needed) and {math.floor(self.ess[worst])} effective draws (at least {MIN_ESS}). "
            f"{cure}"
        )


def diagnose(draws: np.ndarray) -> Diagnostics:
    """Rank-normalised split R-hat, effective draws and MCSE of a (chain, draw, scalar) array."""
    draws = np.asarray(draws, dtype=np.float64)
    if draws.ndim != 3:
        raise ValueError(f"Draws must have shape (chain, draw, scalar), not {draws.shape}.")
    length = draws.shape[1]
    r_hat, bulk, tail, mcse = np.full((4, draws.shape[2]), np.nan)
    stuck = (draws == draws[:, :1]).all(axis=1).sum(axis=0) * (length >= MIN_DRAWS)
    usable = np.isfinite(draws).all(axis=(0, 1)) & (draws != draws[:1, :1]).any(axis=(0, 1))
    if length >= MIN_DRAWS and usable.any():
        arviz = import_arviz()
        # ArviZ takes a range below 1e-15 for a constant, whatever the units.
        values = draws[:, :, usable] - draws[0, 0, usable]
        spread = np.abs(values).max(axis=(0, 1))
        values /= spread
        whole = _dataset(values)
        # R-hat needs two chains, so the halves of a single one stand in for them.
        halves = values[:, length % 2 :].reshape(2, length // 2, -1) if len(values) == 1 else values
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # what they warn of shows in the verdict
            r_hat[usable] = arviz.rhat(_dataset(halves), method="rank")["x"]
            bulk[usable] = arviz.ess(whole, method="bulk")["x"]
            tail[usable] = arviz.ess(whole, method="tail", prob=(0.05, 0.95))["x"]
            mcse[usable] = arviz.mcse(whole, method="mean")["x"].to_numpy() * spread
    return Diagnostics(r_hat=r_hat, ess_bulk=bulk, ess_tail=tail, mcse=mcse, stuck=stuck)


def _dataset(values: np.ndarray) -> Any:
    import xarray

    coordinates = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    return xarray.Dataset({"x": (("chain", "draw", "scalar"), values)}, coords=coordinates)
