"""An index out of bounds in a user's moments is an error, where JAX would clamp it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxel
from jaxel.analysis.pipeline.inputs import _moments
from jaxel.analysis.pipeline.inputs._moments import checked_likelihood

pytestmark = pytest.mark.filterwarnings("error")

DATA = {"y": np.linspace(0, 1, 60), "k": np.tile([1, 2, 3], 20)}
TABLE = np.array([1.0, 2.0, 4.0])


def shifted(row, bias):
    return row["y"] - jnp.asarray(TABLE)[row["k"]] - bias


def check(moments, **options):
    return checked_likelihood(moments, DATA, np.ones(3), options, [])


@pytest.mark.floors
def test_every_analysis_names_the_index():
    for call in (
        lambda: jaxel.estimate(shifted, DATA, 0.0),
        lambda: jaxel.fit(shifted, DATA, None, 0.0),
        lambda: jaxel.test(shifted, DATA, 0.0),
        lambda: jaxel.estimate(jaxel.equations.stack(shifted), DATA, 0.0),
    ):
        with pytest.raises(ValueError, match="20 rows. In row 2, index 3 is outside .* size 3"):
            call()


@pytest.mark.floors
@pytest.mark.parametrize(
    ("moments", "index"),
    [
        (lambda row, theta: row["y"] - theta[3], 3),
        (lambda row, theta: row["y"] - theta[-2 * row["k"]], -4),
        (lambda row, theta: row["y"] - jnp.take(theta, row["k"]), 3),
        (lambda row, theta: jnp.zeros(3).at[row["k"]].set(row["y"]) - theta, 3),
    ],
)
def test_parameters_and_updates_are_checked_too(moments, index):
    with pytest.raises(ValueError, match=f"index {index} is outside"):
        check(moments)


def test_the_second_part_of_split_moments_is_checked():
    split = jaxel.Split(lambda row, a: row["y"] - a, lambda row, a, b: shifted(row, a + b))
    with pytest.raises(ValueError, match="index 3 is outside"):
        jaxel.estimate(split, DATA, (0.0, 0.0))


@pytest.mark.floors
def test_indices_that_are_guarded_or_have_no_weight_pass():
    def guarded(row, theta):
        k = row["k"]
        return [
            theta[k - 1] + theta[-k] + theta[jnp.clip(k, 0, 2)],
            jnp.take(theta, k, mode="clip") + theta.at[k].get(mode="fill", fill_value=0),
            jax.lax.cond(k < 3, lambda: theta[k], lambda: 0.0),
            jnp.repeat(theta, np.array([1, 0, 0])) * row["y"],
        ]

    assert check(guarded)[1] == 4
    assert check(shifted, counts=1.0 * (DATA["k"] < 3))[1] == 3


def test_moments_without_indexing_are_not_run(monkeypatch):
    monkeypatch.delattr(_moments, "_is_outside")
    assert check(lambda row, theta: row["y"] - theta[0] - theta[-1] * theta[1:].sum())[1] == 1
