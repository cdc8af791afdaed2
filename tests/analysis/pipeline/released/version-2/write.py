"""Write small checkpoints of format 2 into this folder, and the draws that their calls returned.

The files here came from commit 3eb2177. Every later release must resume them: never replace them.
"""

import contextlib
import runpy
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxel

HERE = Path(__file__).parent
FIRST = runpy.run_path(str(HERE.parent / "write.py"))
FRAME, SHORT = FIRST["FRAME"], FIRST["SHORT"]
CALLS = FIRST["CALLS"] | {
    "two-step": lambda **options: FIRST["CALLS"]["quantreg"](sampler="two_step", **options),
    "select": lambda **options: jaxel.select("y ~ x + z", FRAME, **options),
}


def flat_draws(result):
    leaves = jax.tree.leaves(result.draws)
    return np.concatenate([leaf.reshape(*leaf.shape[:2], -1) for leaf in leaves], axis=2)


if __name__ == "__main__":
    from jaxel.analysis.pipeline.checkpoints import _checkpoint

    warnings.simplefilter("ignore")  # the runs are too short on purpose
    draws = {
        name: flat_draws(call(checkpoint=HERE / f"{name}.checkpoint", **SHORT))
        for name, call in CALLS.items()
    }
    np.savez(HERE / "draws.npz", **draws)

    def save_and_stop(store, progress):
        if progress.steps > 50:
            store.save(progress)
            raise KeyboardInterrupt

    _checkpoint._Store.offer = save_and_stop
    for name in "fit", "select":
        with contextlib.suppress(KeyboardInterrupt):
            CALLS[name](checkpoint=HERE / f"{name}-warming.checkpoint")
