"""Write small checkpoints into this folder, and the draws that their calls returned.

The files here came from commit d163941. Every later release must resume them: never replace them.
"""

import contextlib
import runpy
import warnings
from pathlib import Path

import numpy as np

import jaxel

HERE = Path(__file__).parent
SECOND = runpy.run_path(str(HERE.parent / "version-2" / "write.py"))
Y, SHORT, flat_draws = SECOND["FRAME"]["y"], SECOND["SHORT"], SECOND["flat_draws"]
SPLIT = jaxel.Split(lambda y, mu: y - mu, lambda y, mu, variance: (y - mu) ** 2 - variance)
CALLS = {
    "regression": SECOND["CALLS"]["regression"],
    "two-step-levels": SECOND["CALLS"]["two-step"],
    "two-step-smooth": lambda **options: jaxel.fit(
        SPLIT, Y, None, (2.0, 2.0), sampler="two_step", **options
    ),
}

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
    with contextlib.suppress(KeyboardInterrupt):
        CALLS["two-step-smooth"](checkpoint=HERE / "two-step-smooth-warming.checkpoint")
