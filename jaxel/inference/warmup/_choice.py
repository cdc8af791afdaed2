"""Which moves a sampler's name stands for, and on what terms each has its turns."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any

from jaxel.kernels.moves._hamiltonian import Trajectory
from jaxel.kernels.moves._independence import Independence
from jaxel.kernels.moves._move import Move
from jaxel.kernels.moves._screened import Screened
from jaxel.kernels.moves._two_step import RaggedTwoStepMove, TwoStepMove
from jaxel.kernels.moves._walk import Walk

# What a user may pass as `sampler=`.
SAMPLERS = "auto", "two_step", "independence", "hamiltonian", "walk"
# With fewer parameters than this, independence proposals are accepted too often to need screening.
FEW_PARAMETERS = 3
# With fewer parameters than this, Hamiltonian moves cannot beat a random walk.
MANY_PARAMETERS = 12
# With this many parameters, a random walk moves too little even to free a stuck chain.
TOO_MANY_TO_WALK = 50


class Role(IntEnum):
    ALWAYS = 0  # has a turn whether or not it pays
    WARM_UP = 1  # has one turn in each period of warm-up, beside the move that the user chose
    BETWEEN_MODES = 2  # has that turn after warm-up too, if there are several modes
    OPTIONAL = 3  # kept if it pays
    RESERVE = 4  # tried if the others mix badly, and kept if it pays


def roles_of(
    sampler: str,
    size: int,
    *,
    is_smooth: bool | None,
    has_split: bool,
    is_ragged: bool,
    has_one_mode: bool = True,
    specialised: Sequence[type[Move]] = (),
) -> dict[type, Role]:
    """The moves and their roles. Nearly every sampler warms up with the first two.

    `is_smooth` is `None` where that is not known while tracing, and then warm-up tries the moves
    for both cases. `is_ragged` asks for the two-step move that suits moments that jump.
    `specialised` moves use one model's structure, and replace the general ones.
    """
    _check(sampler, is_smooth, has_split)
    if sampler == "two_step" and is_ragged:
        # Its tries reach every mode, and its local steps are a walk, so it needs no other move.
        return {RaggedTwoStepMove: Role.ALWAYS}
    is_auto, is_mixed = sampler == "auto", sampler in ("auto", "independence")
    roles: dict[type, Role] = {
        Walk: Role.ALWAYS if is_mixed or sampler == "walk" else Role.WARM_UP,
        Independence: Role.ALWAYS if is_mixed else Role.BETWEEN_MODES,
    }
    if specialised:
        if is_auto and has_one_mode:
            roles[Independence] = Role.OPTIONAL
            roles[Walk] = Role.OPTIONAL if size >= TOO_MANY_TO_WALK else Role.ALWAYS
        return roles | dict.fromkeys(specialised, Role.ALWAYS)

    role, may_be_smooth = Role.RESERVE if is_auto else Role.ALWAYS, is_smooth is not False
    if is_mixed and not is_smooth and size >= FEW_PARAMETERS:
        roles[Screened] = Role.OPTIONAL
    if sampler == "hamiltonian" or (is_auto and may_be_smooth and size >= MANY_PARAMETERS):
        roles[Trajectory] = role
    # Where the moments jump, screened moves make more of their work than two-step moves do.
    if sampler == "two_step" or (is_auto and has_split and may_be_smooth):
        # A curved ridge shows as several modes. Other moves seldom reach its ends in warm-up,
        # and so seem to mix well until they are set beside one that does.
        two_step = RaggedTwoStepMove if is_ragged else TwoStepMove
        roles[two_step] = Role.OPTIONAL if is_auto and not has_one_mode else role
    return roles


def has_two_step(move_types: Iterable[type]) -> bool:
    return any(issubclass(move_type, TwoStepMove) for move_type in move_types)


def _check(sampler: Any, is_smooth: bool | None, has_split: bool) -> None:
    if sampler not in SAMPLERS:
        raise ValueError(f"Unknown sampler {sampler!r}: choose {', '.join(SAMPLERS)}.")
    if sampler == "two_step" and not has_split:
        raise ValueError(
            "Two-step moves need jaxel.Split(g, h) with parameters in both parts, or several "
            'quantile levels: pass those, or use sampler="auto".'
        )
    if sampler == "hamiltonian" and is_smooth is False:
        raise ValueError(
            "The moments jump, as indicators do, so Hamiltonian moves would follow a zero or "
            'wrong gradient: use sampler="auto", or smooth the moments.'
        )
