"""How many chains to run, and for how long, on the device at hand."""

import math
from typing import NamedTuple

from jaxel.driver._sampling import LEAST_DRAWS, RunOptions, RunSize
from jaxel.driver._segments import MAX_LANES
from jaxel.runtime._devices import devices, is_accelerator
from jaxel.runtime.placement._chunks import accelerator_entries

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


class Plan(NamedTuple):
    chains: int  # in each lane
    size: RunSize


def plan_of(options: RunOptions, size: RunSize, chains: int, lanes: int = 1) -> Plan:
    """From an analysis's choice of `chains` and draws for a CPU, the choice for this device."""
    planned = chains
    if is_accelerator():
        room = accelerator_entries() // (size.rows * size.equations)
        room = min(room, ACCELERATOR_CHAINS) * len(devices()) // min(lanes, MAX_LANES)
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
