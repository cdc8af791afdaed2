"""`python -m jaxel`: the quantile study of the method's paper, by its two-step kernel."""

import argparse
from statistics import NormalDist

import numpy as np

import jaxel

TAUS = (0.5, 0.9, 0.95)


def simulate(rows: int, seed: int) -> dict[str, np.ndarray]:
    """Y = 1 + 0.5 U + 0.1 U ε, with U half normal and ε normal."""
    u, noise = np.random.default_rng(seed).normal(size=(2, rows))
    return {"u": np.abs(u), "y": 1 + np.abs(u) * (0.5 + 0.1 * noise)}


def true_coefficients() -> np.ndarray:
    return np.array([[1, 0.5 + 0.1 * NormalDist().inv_cdf(tau)] for tau in TAUS])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxel", description=__doc__)
    parser.add_argument("--rows", type=int, default=500, help="rows to simulate (default 500)")
    parser.add_argument("--seed", type=int, default=0, help="for data and chains (default 0)")
    arguments = parser.parse_args()

    print(f"y = 1 + 0.5 u + 0.1 u e on {arguments.rows} rows, at tau = {TAUS}", flush=True)
    try:
        frame = simulate(arguments.rows, arguments.seed)
        result = jaxel.quantreg("y ~ u", frame, TAUS, sampler="two_step", seed=arguments.seed)
    except ValueError as error:
        parser.error(str(error))
    moves = result.moves["two_step"]
    print(f"Sampled by {result.sampler}.")
    print(
        f"The two-step kernel accepted {moves['accepted'] / sum(moves.values()):.0%} of its moves."
    )
    table = result.summary()
    table.insert(0, "truth", true_coefficients().ravel())
    print(table.to_string(float_format="{:.4f}".format, formatters={"ess": "{:.0f}".format}))
    print(result.convergence_problem() or "Converged.")


if __name__ == "__main__":
    main()
