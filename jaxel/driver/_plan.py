"""How many chains to run, and for how long: what the user asks, and what suits the device."""

import math
import os
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxel.driver._segments import MAX_LANES
from jaxel.runtime._arguments import as_key, require_count
from jaxel.runtime._devices import devices, is_accelerator
from jaxel.runtime._placement import accelerator_entries, require_memory

# Copies of the kept records that exist while they are joined and diagnosed.
RECORD_COPIES = 3
# A draw's record takes about this many bytes beyond its position.
RECORD_BYTES = 16
# No analysis keeps fewer draws of a chain unless told to.
LEAST_DRAWS = 32
# A GPU takes a step of up to about this many chains in the time of one.
ACCELERATOR_CHAINS = 4096
# Each of many short chains keeps at least this many draws, to repay its warm-up.
SHORT_DRAWS = 2 * LEAST_DRAWS
# In the time of a CPU's longest run, an accelerator makes at least this many times its draws.
ACCELERATOR_GROWTH = 16
# From this many chains, groups of them share a start and R-hat is nested.
MANY_CHAINS = 64
# The number of superchains. They are few because nested R-hat needs some 300 effective draws in
# each.
SUPERCHAINS = 8
# From this many chains there are draws enough for twice as many superchains.
MANY_DRAWS_CHAINS = 1024
# With fewer superchains than this, their agreement says too little.
LEAST_SUPERCHAINS = 4


@dataclass(frozen=True)
class RunOptions:
    """What a user may say of a run. `None` leaves the choice to the analysis."""

    seed: Any = 0
    chains: int | None = None
    draws: int | None = None
    warmup: int | None = None
    thin: int = 1
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        as_key(self.seed)
        for name, least in {"chains": 1, "draws": 1, "warmup": 0, "thin": 1}.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, require_count(name, getattr(self, name), least))
        require_memory_for_draws(self.chains or 1, self.draws or LEAST_DRAWS, 8)


class RunSize(NamedTuple):
    """The size of an analysis's solves, and its own choice of draws."""

    rows: int
    equations: int
    draws: int  # before convergence is first judged
    max_draws: int


class Plan(NamedTuple):
    chains: int  # in each ensemble
    size: RunSize


def plan_of(options: RunOptions, size: RunSize, chains: int, ensembles: int = 1) -> Plan:
    """From an analysis's choice of `chains` and draws for a CPU, the choice for this device."""
    planned = chains
    if is_accelerator():
        room = accelerator_entries() // (size.rows * size.equations)
        room = min(room, ACCELERATOR_CHAINS) * len(devices()) // min(ensembles, MAX_LANES)
        planned = max(2 ** (room.bit_length() - 1) if room >= MANY_CHAINS else chains, chains)
        # A user who asks for long chains does not expect thousands of them.
        wanted = ACCELERATOR_GROWTH * chains * size.max_draws // (options.draws or 1)
        planned = max(min(planned, 2 ** max(wanted.bit_length() - 1, 0)), chains)
    planned = options.chains or planned
    if planned < MANY_CHAINS:
        return Plan(planned, size)
    draws = max(math.ceil(size.draws * chains / planned), SHORT_DRAWS)
    most = min(ACCELERATOR_GROWTH * size.max_draws * chains // planned, size.max_draws)
    return Plan(planned, size._replace(draws=draws, max_draws=max(most, 4 * draws)))


def superchains_of(chains: int) -> int | None:
    """Into how many equal groups of adjacent chains, each with one start, the chains fall."""
    if chains < MANY_CHAINS:
        return None
    best = 2 * SUPERCHAINS if chains >= MANY_DRAWS_CHAINS else SUPERCHAINS
    divisors = [count for count in range(LEAST_SUPERCHAINS, MANY_CHAINS) if not chains % count]
    return min(divisors, key=lambda count: abs(math.log(count / best)), default=None)


def require_memory_for_draws(chains: int, draws: int, position_bytes: int) -> None:
    require_memory(
        RECORD_COPIES * chains * draws * (position_bytes + RECORD_BYTES),
        f"Keeping {draws:,} draws of {chains:,} chains",
        "Lower draws= or chains=, and raise thin= to run as long.",
    )
