import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxel
from jaxel.analysis.pipeline.inputs._tracing import traced
from jaxel.equations import mean, quantile, stack

PRELUDE = """
    import warnings, jax, jax.numpy as jnp, numpy as np
    from jaxel.analysis.pipeline.inputs._tracing import traced

    def make():
        A, order = np.array([1 / 3, 1 / 7]), np.array([1, 0])
        return lambda x: (A * x).sum() + jnp.dot(A, x[order])

    def in_float64(function):
        with jax.enable_x64(True), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            kept = traced(function, np.ones(2))
            value = jax.jit(lambda f, x: f(x))(kept, np.ones(2))
        assert value.dtype == "float64"
        return kept, abs(float(value) - 20 / 21), [str(each.message) for each in caught]
"""


@pytest.mark.floors
def test_a_function_still_works_in_float32_after_it_was_traced(fresh_process):
    printed = fresh_process(
        PRELUDE
        + """
    for function in (make(), jax.jit(make())):
        kept, error, messages = in_float64(function)
        later = jax.jit(function)(np.ones(2)), function(jnp.ones(2))
        print(error < 1e-15, messages, [f"{x:.5f} {x.dtype}" for x in later])
    """
    )
    assert printed.splitlines() == ["True [] ['0.95238 float32', '0.95238 float32']"] * 2


def test_a_function_jitted_in_float32_works_warns_and_is_not_compiled_again(fresh_process):
    printed = fresh_process(
        PRELUDE
        + """
    B = np.array([1 / 3, 1 / 7])
    for function in (jax.jit(lambda x: 2 * jnp.dot(B, x)), jax.jit(make())):
        function(np.ones(2))
        kept, error, messages = in_float64(function)
        is_honest = "float32" in str(messages) if error > 1e-15 else not messages
        print(error < 1e-7, is_honest, function._cache_size(), function(np.ones(2)).dtype)
    """
    )
    assert printed.splitlines() == ["True True 1 float32"] * 2


def program_of(function):
    return jax.tree.structure(traced(function, np.ones(2)))


@pytest.mark.floors
def test_new_constants_and_new_numbers_compile_nothing():
    traces = []

    @jax.jit
    def call(function, x):
        traces.append(1)
        return function(x)

    def scaled(array, number):
        return traced(lambda x: number * (array * x).sum(), np.ones(2))

    assert call(scaled(np.array([1.0, 2.0]), 1.0), np.ones(2)) == 3
    assert call(scaled(np.array([3.0, 4.0]), 1), np.ones(2)) == 7
    assert call(scaled(np.array([3.0, 4.0]), 1 + 1e-15), np.ones(2)) > 7
    weights = np.array([1.0, 1.0])
    assert call(traced(lambda y: 4.0 * (weights * y).sum(), np.ones(2)), np.ones(2)) == 8
    assert len(traces) == 1


@pytest.mark.floors
@pytest.mark.parametrize("name", ["Normal", "Cauchy", "Gamma", "StudentT", "Uniform"])
def test_a_distributions_parameters_are_arguments(name):
    from numpyro import distributions

    at, programs = np.array([0.6, 0.7]), []
    for parameters in [(0.5, 1.0), (0.25, 7.5), (1, 10)]:
        prior = getattr(distributions, name)(*parameters, validate_args=False)
        function = traced(lambda x, prior=prior: prior.log_prob(x).sum(), at)
        programs.append(jax.tree.structure(function))
    assert programs[0] == programs[1] == programs[2]
    expected = jax.jit(lambda x: prior.log_prob(x).sum())(at)
    np.testing.assert_allclose(jax.jit(function.__call__)(at), expected, rtol=1e-13)


def test_powers_branches_and_derivative_rules_tell_programs_apart():
    def with_slope(slope):
        function = jax.custom_jvp(lambda x: x.sum())
        function.defjvp(lambda x, dx: (function(*x), slope * dx[0].sum()))
        return function

    def branch(number):
        return lambda x: jax.lax.cond(x[0] > 0, lambda: number * x[1], lambda: x[1])

    for make in (with_slope, branch, lambda power: lambda x: x**power):
        assert program_of(make(2)) == program_of(make(2)) != program_of(make(3))
    slope = jax.grad(traced(lambda x: x**2.0 + x**3.0, 1.0).__call__)
    assert (slope(-1.0), slope(0.0)) == (1, 0)


def test_ready_equations_keep_their_structure_beside_a_users_own():
    with jax.enable_x64(False):
        split = jaxel.Split(quantile(0.1), stack(mean(), lambda x, a, b: x * a - b))
    result = traced(split, 1.0, (2.0, 3.0))
    assert result.g.is_smooth is False
    assert result.g.taus[0] == 0.1
    assert type(result.h.parts[0]) is type(mean())
    np.testing.assert_allclose(result(1.0, (2.0, 3.0)), [0.9, -2.0, -1.0])


def test_a_long_loop_is_not_unrolled_and_derivatives_pass_through():
    def power(x):
        return jax.nn.softplus(jax.lax.fori_loop(0, 2100, lambda _, y: y * x, 1.0))

    result = traced(power, 1.0)
    assert len(result.steps.jaxpr.eqns) < 10
    np.testing.assert_allclose(jax.grad(result)(1.0), 2100 * jax.nn.sigmoid(1.0))


def test_numpy_inside_a_function_gets_a_cure():
    with pytest.raises(ValueError, match="JAX cannot trace"):
        traced(lambda x: np.exp(x), 1.0)
    assert traced(lambda x: 0.0, jnp.ones(2))(np.ones(2)) == 0
