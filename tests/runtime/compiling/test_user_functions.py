"""Modules, functions with only reverse derivatives, and functions that cannot be traced."""

import math
import pickle
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from answers.likelihood import log_ratios

import jaxel
from jaxel.analysis.pipeline.inputs._tracing import traced
from jaxel.kernels._metropolis import init
from jaxel.kernels._target import Target
from jaxel.likelihood._layout import Layout
from jaxel.runtime.compiling._functions import as_pytree

X = np.random.default_rng(0).gamma(4.0, size=40)


def doubled(value):
    return 2 * value


class Level(eqx.Module):
    """Its value is `2 ** layers` times one of its weights."""

    weights: jax.Array
    place: jax.Array
    activation: Callable = doubled
    layers: int = 2
    is_on: bool = True

    def __call__(self):
        value = self.weights[self.place]
        for _ in range(self.layers if self.is_on else 0):
            value = self.activation(value)
        return value


class Residual(eqx.Module):
    shift: jax.Array
    activation: Callable = doubled

    def __call__(self, x, level):
        return self.activation(x + self.shift - level())


class Ridge(eqx.Module):
    sd: jax.Array
    power: int = 2

    def __call__(self, level):
        return -math.prod([level() / self.sd] * self.power) / 2


def level_of(value):
    return Level(jnp.array([value / 4]), jnp.array(0))


def test_only_a_modules_floating_arrays_are_unknowns_and_a_plain_integer_still_is():
    layout, flat = Layout.of({"level": level_of(2.0), "slope": 0})
    assert flat.tolist() == [0.5, 0.0]
    level = layout.unflatten(np.ones((3, 2)))["level"]
    assert level.weights.shape == (3, 1) and level.place.shape == ()
    assert (level.activation, level.layers, level.is_on) == (doubled, 2, True)
    with pytest.raises(ValueError, match="only floating arrays"):
        jaxel.laplace(Residual(jnp.zeros(())), X, None, Level(1.0, 0))


def test_the_likelihood_is_differentiable_by_the_arrays_of_both_modules():
    def value(modules):
        return jaxel.log_likelihood(modules[0], X)(modules[1])

    slopes = eqx.filter_jit(eqx.filter_grad(value))((Residual(jnp.array(0.5)), level_of(4.0)))
    ends = log_ratios((X - 3.5 + np.array([[1e-5], [-1e-5]]))[..., None])
    slope = (ends[0] - ends[1]) / 2e-5
    np.testing.assert_allclose([slopes[0].shift, *slopes[1].weights], [slope, -4 * slope], 1e-6)


def test_laplace_takes_and_returns_modules_and_other_arrays_compile_nothing(compilations):
    def mode(shift):
        moments, prior = Residual(np.array(shift)), Ridge(np.array(1e6))
        return jaxel.laplace(moments, X, prior, Level(np.zeros(1), np.array(0))).mode

    first = mode(0.0)
    compilations.clear()
    second = mode(1.0)
    assert not compilations
    np.testing.assert_allclose([first(), second()], X.mean() + np.arange(2), rtol=1e-6)


def test_a_kernels_state_shows_a_module_and_passes_through_jit_and_pickle():
    posterior = Target.of(Residual(jnp.zeros(())), X, Ridge(jnp.array(2.0)))
    state = jax.jit(lambda state: state)(eqx.filter_jit(init)(level_of(4.0), posterior))
    state = pickle.loads(pickle.dumps(state))
    assert state.position() == 4
    assert state.logdensity == pytest.approx(log_ratios((X - 4)[None, :, None])[0] - 2)


def test_an_estimate_of_a_module_is_named_by_its_paths_and_can_be_saved(tmp_path):
    fitted = jaxel.estimate(Residual(jnp.zeros(())), X, level_of(1.0))
    assert fitted.theta() == pytest.approx(X.mean())
    ends = np.array([end() for end in fitted.interval()])
    np.testing.assert_allclose(-2 * log_ratios((X - ends[:, None])[..., None]), 3.841459, 1e-5)
    fitted.save(tmp_path / "fit.jaxel")
    loaded = jaxel.load(tmp_path / "fit.jaxel").summary()
    assert loaded.index.tolist() == ["weights[0]"] and loaded.equals(fitted.summary())


@jax.custom_vjp
def exponential(value):
    return jnp.exp(value)


exponential.defvjp(lambda x: (exponential(x),) * 2, lambda value, slope: (slope * value,))


@pytest.mark.parametrize("entered", [as_pytree, lambda function: traced(function, *np.ones(3))])
def test_a_reverse_only_function_has_forward_derivatives_up_to_the_third(entered):
    function = entered(lambda x, rate, _: {"value": exponential(rate * x), "is_low": x < 1})

    def value(point):
        return function(*point)["value"]

    x, rate, _ = point = np.array([0.5, 3.0, 0.0])
    third = jax.jit(jax.jacfwd(jax.hessian(value)))(point) / np.exp(rate * x)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(value))(point), np.exp(1.5) * point[[1, 0, 2]])
    exact = [rate**3, 2 * rate + x * rate**2, x**3]
    np.testing.assert_allclose([third[0, 0, 0], third[0, 0, 1], third[1, 1, 1]], exact)


def test_a_reverse_only_function_has_derivatives_by_what_it_closes_over():
    def value(scale):
        return as_pytree(lambda x: exponential(scale * x))(2.0)

    assert jax.jacfwd(jax.jacfwd(value))(0.5) == pytest.approx(4 * np.e)


def test_a_forward_only_loop_keeps_its_derivative_beside_a_reverse_only_constant():
    def cubed(x):
        end = jax.lax.while_loop(lambda at: at[0] < 3, lambda at: (at[0] + 1, at[1] * x), (0, 1.0))
        return end[1] * exponential(jnp.zeros(()))

    assert jax.jacfwd(as_pytree(cubed))(2.0) == 12


def filled(value):
    entries = np.zeros(1)
    entries[0] = value
    return entries[0]


@pytest.mark.parametrize(
    ("faulty", "cause"),
    [
        (lambda k: np.exp(k), "NumPy or SciPy"),
        (lambda k: scipy.special.gamma(k), "NumPy or SciPy"),
        (lambda k: math.exp(k), "Python number"),
        (lambda k: float(k), "Python number"),
        (filled, "Python number"),
        (lambda k: k if k > 0 else -k, "branches on a value"),
        (lambda k: [1.0, 2.0][k.astype(int)], "Python integer"),
        (lambda k: jnp.ones(3)[k > jnp.arange(3)].sum(), "mask"),
    ],
)
def test_a_function_that_cannot_be_traced_is_told_the_cause_and_its_line(faulty, cause):
    def moments(x, k):
        return x - faulty(k)

    for call in [
        lambda: jaxel.laplace(moments, X, None, 1.0),
        lambda: jaxel.estimate(moments, X, 1.0),
        lambda: jaxel.fit(jaxel.equations.mean(), X, faulty, 1.0),
        lambda: jax.jit(as_pytree(faulty).__call__)(1.0),
    ]:
        with pytest.raises(ValueError, match=f"test_user_functions.py.*{cause}.*pure_callback"):
            call()


def test_the_callback_that_the_message_names_keeps_float64_in_an_analysis():
    def moments(x, k):
        shape = jax.ShapeDtypeStruct((), jnp.result_type(float))
        return x - jax.pure_callback(scipy.special.exp2, shape, k, vmap_method="sequential")

    with jax.enable_x64(False):
        statistic = jaxel.test(moments, X, 1.9).statistic
    assert statistic == pytest.approx(-2 * log_ratios((X - 2**1.9)[None, :, None])[0], rel=1e-10)
