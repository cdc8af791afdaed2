"""Reversible jump: the gene network against enumeration, the paper's tuning, and a simulation."""

import warnings

import numpy as np
import pandas as pd
from harness import least_ess, main, real_data, show, timed

import jaxel


def network() -> None:
    genes = real_data("isoprenoid").iloc[:, :13]
    seconds, jumped = timed(lambda: jaxel.dag(genes, roots=3))
    other_seconds, exact = timed(lambda: jaxel.dag(genes, roots=3, method="enumerate"))
    sets = [each.parents(None).set_index(["child", "parents"]) for each in (jumped, exact)]
    gaps = sets[0]["probability"].sub(sets[1]["probability"], fill_value=0).abs()
    row = {"seconds": seconds, "converged": jumped.converged, "enumeration s": other_seconds}
    row["worst edge"] = (jumped.edges["probability"] - exact.edges["probability"]).abs().max()
    show([row | {"worst parent set": gaps.max()}])
    table = pd.concat([each["probability"] for each in sets], axis=1, keys=["jump", "enumerate"])
    print(table[table["enumerate"] > 0.02].round(3).to_csv())


def tuning() -> None:
    """Effective draws of the worst indicator whose probability lies between 0.05 and 0.95."""
    genes, found = real_data("isoprenoid").iloc[:, :13], []
    warnings.simplefilter("ignore", jaxel.ConvergenceWarning)
    for node in (5, 8, 12):
        row = {"node": genes.columns[node]}
        for method, draws in {"jump": 1000, "paper": 3000}.items():

            def run(draws: int, method: str = method, node: int = node) -> np.ndarray:
                result = jaxel.dag(genes.iloc[:, : node + 1], node, method=method, draws=draws)
                return result.draws[genes.columns[node]].included

            run(8)
            seconds, included = timed(lambda draws=draws: run(draws))
            is_open = abs(included.mean(axis=(0, 1)) - 0.5) < 0.45
            row[method] = least_ess(included[..., is_open]) / seconds
        found.append(row | {"ratio": row["jump"] / row["paper"]})
    show(found)


def simulation() -> None:
    """Neighbouring candidates correlate at 0.6, and the skewed errors' spread follows the first."""
    rng, active = np.random.default_rng(0), [0, 7, 8, 20, 33]
    x = rng.multivariate_normal(np.zeros(40), 0.6 ** abs(np.subtract.outer(*[range(40)] * 2)), 1000)
    noise = (rng.exponential(size=1000) - 1) * (0.5 + abs(x[:, 0]) / 2)
    y = x[:, active] @ [0.5, -0.4, 0.3, 0.3, -0.25] + noise
    seconds, result = timed(lambda: jaxel.select(x, y))
    inclusion = result.inclusion.to_numpy()
    row = {"seconds": seconds, "converged": result.converged, "median model": result.median_model}
    row["least active"] = inclusion[active].min()
    show([row | {"most inactive": np.delete(inclusion, active).max()}])


if __name__ == "__main__":
    main({"network": network, "tuning": tuning, "simulation": simulation})
