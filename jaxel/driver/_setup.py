"""From what the search found of a posterior to the arrays with which its warm-up begins."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxel.inference.search.host._mode_search import MOST_MODES, MOST_WEIGHED
from jaxel.inference.warmup._choice import has_two_step, roles_of
from jaxel.inference.warmup._cycle import LONGEST_ROUND, Policy, round_length
from jaxel.inference.warmup._loop import Shape
from jaxel.kernels._target import Target, level_of
from jaxel.kernels.moves._independence import Independence
from jaxel.kernels.moves._mixture import Modes
from jaxel.kernels.moves._move import Move
from jaxel.kernels.moves._screened import Screened
from jaxel.kernels.moves._walk import Walk
from jaxel.likelihood._term_padding import pad, with_padded_terms
from jaxel.likelihood.bounds._condensed import Condensed
from jaxel.runtime._placement import placed

# The moves that leave the padding of a parameter alone.
PADDED_MOVES = {Independence, Walk, Screened}
# With this many units, a posterior is so nearly normal that warm-up need not learn its shape.
NORMAL_UNITS = 2**16
# That also takes this many units for each equation.
NORMAL_EACH = 2**11
# The steps in a round of warm-up that need not learn the posterior's shape.
SHORT_ROUND = LONGEST_ROUND // 2


class Explored(NamedTuple):
    """A target of a flat parameter, and what the search found of it."""

    target: Target
    modes: Sequence[Any]  # each with `point`, `basis` and `log_mass`; the heaviest first
    is_smooth: bool
    equations: int
    theta1_size: int = 0
    reported: Callable = np.asarray  # gives the scalars on which convergence is judged
    moves: Sequence[Move] = ()  # moves that use the model's structure, in place of the general


class Setup(NamedTuple):
    """The arguments of `run_cycle`, on their devices."""

    model: Target
    modes: Modes
    specialised: Sequence[Move]
    policy: Policy
    shape: Shape

    @property
    def spare(self) -> int:
        """How many entries of the chains' positions are padding."""
        size, real = self.modes.points.shape[1], self.modes.real_size
        return 0 if real is None else size - int(real)


def setup_of(
    found: Explored,
    sampler: str,
    chains: int,
    draws: int,
    warmup: int | None,
    may_pad: bool = False,
) -> Setup:
    """Choose the moves and the warm-up for a target. `draws` is the length of a first run."""
    target, size = found.target, len(found.modes[0].point)
    specialised = [move for move in found.moves if sampler in ("auto", move.kind.name.lower())]
    roles = roles_of(
        sampler,
        size,
        is_smooth=found.is_smooth,
        has_split=target.split is not None,
        is_ragged=not found.is_smooth,
        has_one_mode=len(found.modes) == 1,
        specialised=[type(move) for move in specialised],
    )
    split, bounds = target.split if has_two_step(roles) else None, target.bounds
    if split is not None and isinstance(bounds, Condensed):  # the MCELE needs every row
        bounds = None
    likelihood, modes = target.likelihood, stacked(found.modes)
    # Any other prior, move or bounds would give the model a program of its own, padded or not.
    is_shared = level_of(target.logprior) is not None and set(roles) <= PADDED_MOVES
    if is_shared and bounds is None and may_pad:
        likelihood, (spare, _) = with_padded_terms(likelihood)
        if likelihood is not target.likelihood:
            arrays: Any = pad(modes.points, spare), pad(modes.bases, spare, axes=2)
            modes = Modes._make([*arrays, modes.log_masses, np.int32(size)])
    model = Target(likelihood, target.logprior, split, bounds)
    needs_shape = not (specialised or _is_nearly_normal(found))
    policy = Policy.of(roles, size, chains, steps=warmup, run=draws, needs_shape=needs_shape)
    length = round_length(chains, LONGEST_ROUND if needs_shape else SHORT_ROUND)
    shape = Shape(tuple(roles), found.theta1_size * (split is not None), chains, length, draws)
    return Setup._make([*placed((model, modes, specialised, policy)), shape])


def stacked(modes: Sequence[Any]) -> Modes:
    """The search's modes, each with `point`, `basis` and `log_mass`, as arrays."""
    # Padding lets another number of modes share a program. With many parameters the search weighs
    # no further modes, and padding would only slow every step.
    is_padded = len(modes[0].point) <= MOST_WEIGHED
    room = MOST_MODES * math.ceil(len(modes) / MOST_MODES) if is_padded else 0
    filled = [*modes, *[modes[0]] * (room - len(modes))]
    log_masses = np.nan_to_num([mode.log_mass for mode in modes], neginf=-1e300)
    parts: Any = (
        np.array([mode.point for mode in filled], float),
        np.array([mode.basis for mode in filled], float),
        np.append(log_masses, np.full(len(filled) - len(modes), -np.inf)),
    )
    return Modes(*parts)


def _is_nearly_normal(found: Explored) -> bool:
    units = found.target.likelihood.sampling.units
    return len(found.modes) == 1 and units >= max(NORMAL_UNITS, NORMAL_EACH * found.equations)
