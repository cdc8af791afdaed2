"""Write a checkpoint and an estimate of censored times into this folder, and what they gave.

The files here came from commit d163941. Every later release must open them: never replace them.
"""

import warnings
from pathlib import Path

import numpy as np

import jaxel

HERE = Path(__file__).parent
RNG = np.random.default_rng(0)
X, NOISE = RNG.uniform(-1, 1, 120), RNG.normal(size=120)
TIME, END = X + NOISE / 2, np.minimum(np.log(RNG.exponential(4, 120)) - X, 1)
FRAME = {"x": X, "y": np.minimum(TIME, END), "lost": END < TIME}
SHORT = {"censored": "lost", "chains": 8, "draws": 24}

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the run is too short on purpose
    fit = jaxel.quantreg("y ~ x", FRAME, checkpoint=HERE / "quantreg.checkpoint", **SHORT)
    estimate = jaxel.estimate("y ~ x", FRAME, censored="lost")
    estimate.save(HERE / "estimate.jaxel")
    said = {
        "draws": fit.draws,
        "summary": estimate.summary(0.8),
        "scheme": fit.fingerprint["scheme"],
    }
    np.savez(HERE / "said.npz", **said)
