"""Write one small file of each kind into this folder, and what the release said of each.

The files here came from commit 5cc19af, and those in a subfolder from the commit that names it.
Every later release must open them: never replace them. Pass a new subfolder's name to write more.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from numpyro.distributions import HalfNormal, Normal

import jaxel

HERE = Path(__file__).parent.joinpath(*sys.argv[1:])
NEW = {"x": [0.5, 1.5], "w": [0.0, 1.0], "g": ["a", "b"], "school": [0, 99]}


def results():
    rng = np.random.default_rng(0)
    z, w, u, noise = rng.normal(size=(4, 80))
    frame = pd.DataFrame({"x": z + u / 2, "w": w, "z": z, "g": rng.choice(["a", "b"], 80)})
    frame["y"] = 1 + frame.x + (frame.g == "b") + noise
    frame["won"] = (frame.y > 1.5).astype(float)
    y, short = frame.y.to_numpy(), {"chains": 2, "draws": 40, "progress": False}

    def moments(y, theta):
        return y - theta["mean"], (y - theta["mean"]) ** 2 - theta["km/h"], (y - theta["mean"]) ** 3

    def saving(name):
        return short | {"checkpoint": HERE / f"{name}.checkpoint"}

    guess, prior = {"mean": 1.0, "km/h": 2.0}, {"mean": Normal(0, 5), "km/h": HalfNormal(5)}
    fit = jaxel.fit(moments, y, prior, guess, chains=2, draws=800, progress=False)
    fit.evidence(draws=2000)
    yield "fit", fit
    yield "estimate", jaxel.estimate(moments, y, guess)
    yield "quantreg", jaxel.quantreg("y ~ x + I(x**2)", frame, [0.75, 0.5], **saving("quantreg"))
    yield "regression", jaxel.regression("won ~ x + g", frame, link="logit", **saving("regression"))
    yield "iv", jaxel.iv("y ~ np.exp(w) + [x ~ z]", frame, **short)
    yield "select", jaxel.select("y ~ x + w + g", frame, **saving("select"))
    yield "enumerate", jaxel.select("y ~ x + w + g", frame, method="enumerate", **short)
    yield "dag", jaxel.dag(frame[["z", "x", "y"]], **short)

    def simulate(rng):
        return rng.normal(3, 1, size=30), 3.0

    yield "calibration", jaxel.calibrate(simulate, jaxel.equations.mean(), datasets=8, **short)

    # The kinds below are newer than 3eb2177.
    yield "formula_estimate", jaxel.estimate("won ~ x + g", frame, link="logit")
    school = np.arange(120) % 40
    x, noise = rng.normal(size=(2, 120))
    y = x + rng.normal(size=40)[school] + noise
    pupils, pooled = {"x": x, "y": y, "school": school}, "y ~ x + (1 | school)"
    yield "pooled_regression", jaxel.regression(pooled, pupils, **short)
    yield "pooled_estimate", jaxel.estimate(pooled, pupils)
    pupils = {name: np.tile(column, 5) for name, column in pupils.items()}
    pupils["y"] += rng.normal(size=600)
    pupils["school"] %= 10
    yield "pooled_quantreg", jaxel.quantreg(pooled, pupils, [0.4, 0.5], **short)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the runs are too short on purpose
    said = {}
    for name, result in results():
        result.save(HERE / f"{name}.jaxel")
        summary = result.summary().select_dtypes("number")
        said[name] = {
            "summary": {column: values.tolist() for column, values in summary.items()},
            "converged": np.asarray(getattr(result, "converged", True)).tolist(),
        }
        if hasattr(result, "predict"):
            said[name]["predict"] = result.predict(NEW).to_numpy().tolist()
        if hasattr(result, "group_effects"):
            said[name]["group_effects"] = result.group_effects().to_numpy().tolist()
    (HERE / "said.json").write_text(json.dumps(said) + "\n")
