from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answers.closeness import approx
from answers.likelihood import interior_margin, precise_solve

import jaxel
from jaxel import Status

X = np.array([1.0, 2, 3, 4, 10])
FACE = np.array([[1, 0], [-2, 0], [0.5, 0], [0.3, 1], [0, 0]])
solve_all = jax.jit(jax.vmap(jaxel.solve))


def statistic(G, **options):
    return -2 * jaxel.solve(G, **options).log_ratio


def skewed(seed, rows=30, equations=4):
    return np.random.default_rng(seed).exponential(size=(rows, equations)) - 0.9


@pytest.mark.parametrize(
    ("mu", "options", "expected", "digits"),
    [
        (3, {}, 0.6796885296, 10),
        (9.999, {}, 66.286962, 6),
        (3, {"family": "etel"}, 0.7023114709, 10),
        (3, {"family": "adjusted"}, 0.387698, 6),
        (11, {"family": "adjusted"}, 2.719031, 6),
        (1e6, {"family": "adjusted"}, 2.911032, 6),
        (3, {"counts": [2, 1, 1, 1, 3]}, 3.183110, 6),
    ],
)
def test_known_statistics(mu, options, expected, digits):
    for unit in (1, 1e8, 1e-8, 1e200, 1e-200):
        found = statistic(X * unit - mu * unit, **options)
        assert found == approx(expected, abs=10.0**-digits)


@pytest.mark.parametrize(
    ("G", "options"),
    [
        (X - 10, {}),
        (X - 11, {}),
        (X - 10, {"family": "etel"}),
        (np.array([[0, 0], [1, 0], [0, 1], [0.2, 0.2], [0.3, 0.1]]) - 0.6, {}),
        (FACE, {}),
        (FACE @ np.array([[0.6, 0.8], [-0.8, 0.7]]), {}),
        ([1, 2, -1, -1, np.nan], {"counts": [0.25, 0.25, 0, 0, 0]}),
    ],
)
def test_zero_outside_the_hull_or_on_a_face_is_proved_infeasible(G, options):
    solution = jaxel.solve(G, **options)
    assert (solution.status, solution.log_ratio) == (Status.INFEASIBLE, -np.inf)
    assert not solution.weights.any()
    scores = np.nan_to_num(np.reshape(G, (5, -1))) @ solution.multiplier
    scores = scores[np.flatnonzero(options.get("counts", np.ones(5)))]
    assert scores.max() > 0 and scores.min() > -1e-12 * scores.max()


@pytest.mark.parametrize("family", ["el", "etel"])
def test_repeated_and_zero_equations_change_only_the_rank(family):
    for second in (X - 3, 0 * X, 1e8 * (X - 3) / 3):
        solution = jaxel.solve(np.c_[X - 3, second], family=family)
        assert solution.rank == 1
        assert solution.log_ratio == approx(-statistic(X - 3, family=family) / 2, abs=1e-12)


def test_values_and_weights_match_a_high_precision_solve():
    for seed in range(6):
        G = skewed(seed)
        exact, weights = precise_solve(G)
        assert jaxel.log_ratio(G) == approx(exact, abs=1e-12)
        np.testing.assert_allclose(jaxel.solve(G).weights, weights, rtol=1e-10)


@pytest.mark.parametrize("distance", [1e-2, 1e-4, 1e-7, 1e-11])
def test_next_to_a_face_the_error_is_that_of_rounding_the_input(distance):
    G = np.array([[1, 0], [-2, 0], [0.5, 0], [0.3, 1], [-1, 2]]) - [0, distance]
    assert jaxel.log_ratio(G) == approx(precise_solve(G)[0], abs=1e-10)
    # Rotated, the distance is itself known only to one rounding of the rows.
    G = G @ np.array([[0.6, 0.8], [-0.8, 0.6]])
    assert jaxel.log_ratio(G) == approx(precise_solve(G)[0], abs=1e-10 + 4e-15 / distance)


def trials_on_a_face(dtype, size, count=400):
    """The totals of 20 clusters of `size` rows, in three arms, with the last arm's mean far off.

    The other arms' totals lie on a face of the hull, but for the rounding of their sums.
    """
    rng = np.random.default_rng(0)
    arms = np.arange(20) % 3
    design = rng.normal(size=(count, 3, 1, 3))[:, arms].astype(dtype)
    errors = rng.normal(size=(count, 20, size, 1))
    errors[:, arms == 2] += 10 ** rng.uniform(0.5, 4, (count, 1, 1, 1))
    return np.cumsum(errors.astype(dtype) * design, axis=2)[:, :, -1]


@pytest.mark.parametrize("family", ["el", "etel"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_zero_within_rounding_of_a_face_is_outside_the_support(dtype, family):
    G = np.concatenate([trials_on_a_face(dtype, size) for size in (30, 300)])
    solutions = jax.jit(jax.vmap(partial(jaxel.solve, family=family)))(G)
    np.testing.assert_array_equal(solutions.status, Status.INFEASIBLE)


def test_linear_maps_and_row_order_change_nothing():
    rng = np.random.default_rng(0)
    for seed in range(20):
        G = skewed(seed)
        mapped = rng.permutation(G) @ rng.normal(size=(4, 4)) * 10.0 ** rng.integers(-8, 9, 4)
        assert jaxel.log_ratio(mapped) == approx(jaxel.log_ratio(G), abs=1e-10)


def test_nearly_collinear_equations_are_kept():
    G = skewed(0)
    close = np.c_[G[:, :3], G[:, 2] + 1e-10 * G[:, 3]]
    solution = jaxel.solve(close)
    assert solution.rank == 4
    assert solution.log_ratio == approx(precise_solve(close)[0], abs=1e-4)  # eps / 1e-10


@pytest.mark.parametrize("size", [1e10, 1e14])
def test_one_huge_row_hides_no_equation(size):
    G = skewed(0)
    G[0] *= size
    solution = jaxel.solve(G)
    assert solution.rank == 4
    assert solution.log_ratio == approx(precise_solve(G)[0], abs=1e-8)


def test_no_more_rows_than_equations():
    rows = np.random.default_rng(0).normal(size=(3, 5))
    assert jaxel.solve(rows).status == Status.INFEASIBLE
    weights = np.array([0.2, 0.3, 0.5])
    solution = jaxel.solve(rows - weights @ rows)
    assert solution.rank == 2
    np.testing.assert_allclose(solution.weights, weights, rtol=1e-10)


def generated_problems(count, rng):
    """Continuous, whole-number and indicator moments, 10 rows by 4, in equal numbers."""
    continuous = rng.normal(size=(count, 10, 4)) + rng.normal(size=(count, 1, 4)) * 0.3
    whole = rng.integers(-1, 2, size=(count, 10, 4))
    design = np.stack([np.ones((count, 10)), rng.integers(0, 3, (count, 10))], axis=2)
    below = rng.random((count, 10, 1)) < [0.35, 0.65]
    indicator = ((below - np.array([0.3, 0.7]))[..., None] * design[:, :, None]).reshape(-1, 10, 4)
    return np.concatenate([continuous, whole, indicator])


@pytest.mark.slow
def test_the_verdict_agrees_with_a_linear_programme_on_ten_thousand_problems():
    rng = np.random.default_rng(0)
    problems = generated_problems(3400, rng)
    margins = np.array([interior_margin(G) for G in problems])
    expected = np.where(margins > 1e-9, Status.CONVERGED, Status.INFEASIBLE)
    on_face = (margins > -1) & (margins <= 1e-9)
    assert min(on_face.sum(), (margins == -1).sum(), (margins > 1e-9).sum()) > 500

    rotated = problems @ np.linalg.qr(rng.normal(size=(4, 4)))[0] * [1e-8, 1, 1e8, 1]
    for version in (problems, rotated, problems.astype(np.float32)):
        status = np.concatenate([solve_all(part).status for part in np.split(version, 102)])
        np.testing.assert_array_equal(status, expected)


def test_weights_are_positive_and_meet_the_equations():
    for family in ("el", "etel"):
        for seed in range(10):
            weights = jaxel.solve(skewed(seed), family=family).weights
            assert weights.min() > 0 and weights.sum() == approx(1)
            np.testing.assert_allclose(weights @ skewed(seed), 0, atol=1e-13)


def test_another_equation_never_raises_the_ratio_and_etel_never_exceeds_el():
    for seed in range(20):
        G = skewed(seed)
        assert jaxel.log_ratio(G) < jaxel.log_ratio(G * [1, 1, 1, 0])
        assert jaxel.solve(G, family="etel").log_ratio < jaxel.log_ratio(G)


def test_etel_converges_beside_a_far_outlier():
    G = np.array([-1, -2, 3, 4, 1e6])
    solution = jaxel.solve(G, family="etel")
    assert solution.status == Status.CONVERGED
    assert solution.weights @ G == approx(0, abs=1e-10)


def test_fractional_and_huge_counts_match_a_high_precision_solve():
    for counts in ([0.25, 1e-3, 2, 1, 0.5], [1e-9] * 5, [1e6, 1, 2e5, 3, 1e4]):
        exact = precise_solve(X - 3, counts)[0]
        assert jaxel.solve(X - 3, counts=counts).log_ratio == approx(exact, rel=1e-11)


def test_no_start_changes_the_answer():
    for start in (jaxel.solve(X - 11).multiplier, [np.nan], [0.4], [1e300], [0.16]):
        assert statistic(X - 3, start=start) == approx(statistic(X - 3), abs=1e-13)
    warm = jaxel.solve(X - 3, start=jaxel.solve(X - 3).multiplier)
    assert warm.iterations == 1


def test_bad_values_are_reported_as_such():
    for bad in (np.nan, np.inf):
        solution = jaxel.solve(np.r_[X[:4] - 3, bad])
        assert (solution.status, solution.log_ratio) == (Status.NONFINITE, -np.inf)
    for counts in ([1, 1, -1, 1, 1], [0] * 5, [1, 1, np.nan, 1, 1], [1, np.inf, 1, 1, 1]):
        assert jaxel.solve(X - 3, counts=counts).status == Status.NONFINITE


def test_a_failed_lane_never_disturbs_its_neighbours():
    problems = generated_problems(34, np.random.default_rng(1))[:100]
    problems[::7, 0, 0], problems[1::7, :, 1] = np.nan, problems[1::7, :, 0]
    together = solve_all(problems)
    for lane, G in enumerate(problems):
        alone = jaxel.solve(G)
        assert together.status[lane] == alone.status
        np.testing.assert_allclose(together.weights[lane], alone.weights, rtol=1e-9)


@pytest.mark.parametrize("rows", [100, 100_000])
def test_float32_is_right_to_four_decimals(rows):
    noise = np.random.default_rng(0).normal(size=(rows, 5)).astype(np.float32)
    single = jaxel.log_ratio(noise)
    assert single.dtype == jnp.float32
    assert single == approx(jaxel.log_ratio(noise.astype(float)), abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"G": np.ones((2, 3, 4))}, "vmap"),
        ({"G": []}, "needs rows"),
        ({"G": X, "family": "gel"}, "Unknown family"),
        ({"G": X, "counts": [1, 2]}, "one value for each row"),
    ],
)
def test_wrong_shapes_and_names_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxel.solve(**arguments)
