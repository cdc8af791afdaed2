import jax
import numpy as np
import pytest
from scipy import stats

from jaxel.driver._setup import stacked
from jaxel.inference.search.host._mixture import Mode
from jaxel.kernels.moves._mixture import Modes, draw, logdensity, mixture_of, noise_of, refitted
from jaxel.likelihood._term_padding import pad

RNG = np.random.default_rng(0)


def mixture(points, bases, log_masses):
    return mixture_of(Modes(*(np.array(each, float) for each in (points, bases, log_masses))))


def fitted(mixture, draw, rounds=12):
    for _ in range(rounds):
        every = np.ones(2000, bool)
        mixture = jax.jit(refitted)(mixture, draw(), every, every, 1.0)
    return jax.device_get(mixture)


def sds(mixture, component):
    return np.linalg.norm(mixture.factor[component], axis=1)


def test_the_density_is_that_of_its_student_ts_and_cauchys():
    bases = [np.array([[2, 1], [0, 1.0]]), np.array([[0.1, 0], [3, 5.0]])]
    found, point = mixture([[0, 1], [4, 2]], bases, [0, -1]), np.array([3, -1.0])
    expected = sum(
        weight * share * stats.multivariate_t(location, factor @ factor.T, df).pdf(point)
        for location, factor, _, _, weight, cauchy in zip(*found[:6], strict=True)
        for df, share in [(8, 1 - cauchy), (1, cauchy)]
    )
    assert logdensity(found, point) == pytest.approx(np.log(expected))
    np.testing.assert_allclose(found.factor[1] @ found.factor[1].T, bases[1] @ bases[1].T)


def test_a_shape_is_learnt_in_any_units_from_one_that_is_far_out():
    units = np.array([1e-8, 1, 1e8])
    start = mixture([np.zeros(3)], [np.diag(units * [100, 1, 0.3])], [0])
    found = fitted(start, lambda: units * RNG.normal(size=(2000, 3)))
    # A t of 8 degrees of freedom fits a normal with about 0.92 of its scale.
    np.testing.assert_allclose(sds(found, found.heaviest) / units, 0.92, rtol=0.15)


def test_a_far_plateau_gets_its_weight_and_leaves_the_modes_scale_alone():
    def draw():
        return np.where(RNG.random(2000) < 0.7, RNG.uniform(9, 1e4, 2000), RNG.normal(size=2000))

    start = mixture([[0], [3000]], [[[1]], [[2000]]], [0, -8])
    found = fitted(start, lambda: draw()[:, None])
    assert sds(found, 0) == pytest.approx(0.92, rel=0.15)
    assert found.weight[1] == pytest.approx(0.7, abs=0.07)


def test_a_mode_that_no_chain_visits_is_kept():
    start = mixture([[0], [6]], [[[1]], [[5]]], [0, 0])
    found = fitted(start, lambda: RNG.normal(size=(2000, 1)), rounds=60)
    assert found.weight[0] > 0.5 and found.weight[4] > 0.01
    assert (found.location[4], sds(found, 4)) == (6, 5)


def test_the_number_of_modes_changes_no_shape():
    one, twelve = (stacked([Mode(np.zeros(1), np.eye(1), 0.0, 0.0)] * n) for n in (1, 12))
    assert list(map(np.shape, one)) == list(map(np.shape, twelve))


def test_padding_changes_neither_the_density_nor_its_refit_and_is_never_drawn():
    rng = np.random.default_rng(0)
    plain = Modes(rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3)), np.zeros(2))
    wide = Modes(pad(plain.points, 7), pad(plain.bases, 7, axes=2), np.zeros(2), np.int32(3))
    points, counted = rng.normal(size=(200, 3)), np.ones(200, bool)

    @jax.jit
    def densities_and_draw(modes, points):
        mixture = refitted(mixture_of(modes), points, counted, counted, 0.5)
        return logdensity(mixture, points.T), draw(mixture, noise_of(jax.random.key(0), points[0]))

    values, drawn = densities_and_draw(wide, pad(points, 7))
    # The padding adds the same constant to every component's log determinant.
    assert np.ptp(values - densities_and_draw(plain, points)[0]) < 1e-9
    assert drawn[:3].all() and not drawn[3:].any()
