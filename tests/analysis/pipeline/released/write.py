"""Write small checkpoints into this folder, and the draws that their calls returned.

The files here came from commit 5cc19af. Every later release must resume them: never replace them.
"""

import contextlib
import warnings
from pathlib import Path

import numpy as np

import jaxel

HERE = Path(__file__).parent
X, NOISE, Z = np.random.default_rng(0).exponential(size=(3, 60))
FRAME = {"x": X, "y": X + NOISE, "z": X + Z / 4}
SHORT = {"chains": 8, "draws": 24}


def mean(x, mu):
    return x - mu


def gentle(coefficients):
    return -(coefficients**2).sum() / 50


CALLS = {
    "quantreg": lambda **options: jaxel.quantreg("y ~ x", FRAME, [0.75, 0.5], **options),
    "fit": lambda **options: jaxel.fit(mean, X, None, 0.0, **options),
    "regression": lambda **options: jaxel.regression("y ~ x", FRAME, logprior_fn=gentle, **options),
    "iv": lambda **options: jaxel.iv("y ~ [x ~ z]", FRAME, logprior_fn=gentle, **options),
}

if __name__ == "__main__":
    from jaxel.analysis import _checkpoint

    warnings.simplefilter("ignore")  # the runs are too short on purpose
    draws = {
        name: call(checkpoint=HERE / f"{name}.checkpoint", **SHORT).draws
        for name, call in CALLS.items()
    }
    np.savez(HERE / "draws.npz", **draws)

    def save_and_stop(checkpoint, progress):
        checkpoint.save(progress)
        raise KeyboardInterrupt

    _checkpoint.Checkpoint.offer = save_and_stop
    with contextlib.suppress(KeyboardInterrupt):
        CALLS["quantreg"](checkpoint=HERE / "warming.checkpoint")
