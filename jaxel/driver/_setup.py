"""From what the search found of a posterior to the arrays with which its warm-up begins."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxel.inference.host_search._mode_search import MOST_MODES, MOST_WEIGHED
from jaxel.inference.warmup._choice import has_two_step, roles_of
from jaxel.inference.warmup._cycle import LONGEST_ROUND, Policy, round_length
from jaxel.inference.warmup._loop import Shape
from jaxel.kernels.moves._mixture import Modes
from jaxel.kernels.moves._move import FlatPosterior, Move
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.bounds._bracket import Bounds
from jaxel.likelihood.bounds._condensed import Condensed
from jaxel.runtime.placement._chunks import placed

# With this many units in all, and this many for each equation, a posterior is so nearly normal that
# warm-up need not learn its shape.
NORMAL_UNITS, NORMAL_EACH = 2**16, 2**11
# The steps in a round of warm-up that need not learn the posterior's shape.
SHORT_ROUND = LONGEST_ROUND // 2


def _itself(theta: Any) -> Any:
    return theta


class PosteriorTarget(NamedTuple):
    """A posterior over a flat parameter, and what the search found of it."""

    likelihood: Likelihood
    logprior: Callable  # a pytree
    modes: Sequence[Any]  # each with `point`, `basis` and `log_mass`; the heaviest first
    is_smooth: bool
    equations: int
    split: Likelihood | None = None  # the same likelihood, of (theta1, theta2)
    theta1_size: int = 0
    reported: Callable = Partial(_itself)  # a pytree: the scalars on which convergence is judged
    moves: Sequence[Move] = ()  # moves that use the model's structure, in place of the general
    bounds: Bounds | None = None  # bounds on the log ratio that cost less than a solve


class Setup(NamedTuple):
    """The arguments of `run_cycle`, on their devices."""

    model: FlatPosterior
    modes: Modes
    specialised: Sequence[Move]
    policy: Policy
    shape: Shape


def setup_of(
    target: PosteriorTarget, sampler: str, chains: int, draws: int, warmup: int | None
) -> Setup:
    """Choose the moves and the warm-up for a target. `draws` is the length of a first run."""
    size, bounds = len(target.modes[0].point), target.bounds
    specialised = [move for move in target.moves if sampler in ("auto", move.kind.name.lower())]
    roles = roles_of(
        sampler,
        size,
        is_smooth=target.is_smooth,
        has_split=target.split is not None,
        is_ragged=not target.is_smooth,
        has_one_mode=len(target.modes) == 1,
        specialised=[type(move) for move in specialised],
    )
    split: Any = target.split.moments if target.split and has_two_step(roles) else None
    if split is not None and isinstance(bounds, Condensed):  # the MCELE needs every row
        bounds = None
    model = FlatPosterior(target.likelihood, target.logprior, split, bounds)
    needs_shape = not (specialised or _is_nearly_normal(target))
    policy = Policy.of(roles, size, chains, steps=warmup, run=draws, needs_shape=needs_shape)
    length = round_length(chains, LONGEST_ROUND if needs_shape else SHORT_ROUND)
    shape = Shape(tuple(roles), target.theta1_size * (split is not None), chains, length, draws)
    return Setup._make([*placed((model, stacked(target.modes), specialised, policy)), shape])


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


def _is_nearly_normal(target: PosteriorTarget) -> bool:
    units = target.likelihood.sampling.units
    return len(target.modes) == 1 and units >= max(NORMAL_UNITS, NORMAL_EACH * target.equations)
