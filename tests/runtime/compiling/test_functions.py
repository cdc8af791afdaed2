from types import SimpleNamespace

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxel
from jaxel.runtime.compiling._functions import Captured, Deferred, as_pytree, capture_within
from jaxel.runtime.compiling._jaxprs import all_steps
from jaxel.runtime.compiling._program import Program

SHIFT = 0.0


def shifted(x, scale=1.0):
    return scale * x + SHIFT


@jax.jit
def call(function, x):
    return function(x)


@pytest.mark.floors
@pytest.mark.parametrize("function", [shifted, Partial(shifted, scale=1.0)])
def test_a_function_is_compiled_again_only_if_a_global_changed(function, monkeypatch, compilations):
    assert call(as_pytree(function), 1.0) == 1
    compilations.clear()
    assert call(as_pytree(function), 2.0) == 2
    assert not compilations
    monkeypatch.setitem(globals(), "SHIFT", 5.0)
    assert call(as_pytree(function), 1.0) == 6


def test_an_attribute_and_an_array_changed_in_place_are_seen():
    held = SimpleNamespace(power=2, weights=np.ones(3))

    def function(x):
        return (held.weights * x**held.power).sum()

    assert call(as_pytree(function), 2.0) == 12
    held.power = 3
    assert call(as_pytree(function), 2.0) == 24
    held.weights[0] = 0
    assert call(as_pytree(function), 2.0) == 16


def test_a_change_between_wrapping_and_compiling_misleads_no_later_call():
    held = [1.0]

    def function(x):
        return held[0] * x

    first = as_pytree(function)
    assert call(first, 1.0) == 1
    held[0] = 2.0
    jax.jit(lambda function: function(1.0))(first)
    held[0] = 1.0
    assert jax.tree.structure(as_pytree(function)) != jax.tree.structure(first)


def test_a_function_may_close_over_a_tracer():
    assert jax.grad(lambda scale: call(as_pytree(lambda x: scale * x), 3.0))(1.0) == 3


def captured_at(function, x):
    return capture_within(as_pytree(function), lambda call: call(x))


@pytest.mark.floors
def test_a_captured_function_keeps_weak_types_and_indexes_its_own_numpy_arrays():
    x = np.float32(1)
    assert (x + captured_at(lambda _: 0.5, x)(x)).dtype == np.float32
    table = captured_at(Partial(lambda table, x: table[x.astype(int)], np.array([2.0, 7.0])), x)
    assert isinstance(table, Captured) and table(x) == 7


@pytest.mark.floors
def test_a_rule_within_a_loop_is_compared_although_the_loop_has_no_gradient():
    def structure(slope):
        double = jax.custom_jvp(lambda x: 2 * x)
        double.defjvps(lambda change, *_: slope * change)
        looped = captured_at(lambda x: jax.lax.while_loop(lambda y: y < 9, double, x), 1.0)
        return jax.tree.structure(looped)

    assert structure(2.0) == structure(2.0) != structure(3.0)


def test_a_function_stays_deferred_if_a_capture_would_not_serve():
    def with_a_closed_rule(row, theta):
        scaled = jax.custom_jvp(lambda x: row * x)
        scaled.defjvps(lambda change, *_: 2 * row * change)
        return scaled(theta)

    held = capture_within(as_pytree(with_a_closed_rule), lambda call: call(3.0, 1.0))
    assert isinstance(held, Deferred) and jax.grad(held, 1)(3.0, 1.0) == 6
    held = capture_within(as_pytree(jnp.sum), lambda call: (call(np.ones(2)), call(np.ones(3))))
    assert isinstance(held, Deferred)


def test_kernels_and_importance_sampling_see_a_changed_global(monkeypatch, compilations):
    def logprior(theta):
        return -((jax.tree.leaves(theta)[0] - SHIFT) ** 2) / 2

    def flat(_):
        return 0.0

    def results():
        walk, x = jaxel.proposals.normal(1.0), np.array([1.0, 2.0, 3.0, 4.0, 10.0])
        parts = jaxel.equations.mean(), None, x, logprior
        kernel = jaxel.two_step(*parts, guess=(), q1=walk, q2=walk)
        logdensity = kernel.init((4.0, ())).logdensity
        compilations.clear()
        found = jaxel.importance_sample(flat, logprior, mean=0.5, covariance=2.0)
        return logdensity, found.mean, 5 / np.sqrt(found.ess)

    for shift in (0.0, 1.0):
        monkeypatch.setitem(globals(), "SHIFT", shift)
        logdensity, mean, error = results()
        assert float(logdensity) == pytest.approx(-((4 - shift) ** 2) / 2)  # log R is 0 at the mean
        assert abs(mean - shift) < error < 0.2
    assert not compilations


X = np.random.default_rng(0).normal(size=(30, 2)).astype(np.float32)
KEY, START = jax.random.key(0), (np.float32(0), np.float32(1))


def walking(moments, prior):
    loglik = jaxel.log_likelihood(moments, X[:, 0])
    walk = blackjax.additive_step_random_walk.normal_random_walk
    return walk(lambda theta: loglik(theta) + prior(theta), 1.0)


def stepping(moments, prior):
    walk = jaxel.proposals.normal(1.0)
    return jaxel.two_step(moments, None, X[:, 0], prior, guess=(), q1=walk, q2=walk)


# Each takes the moments and the prior.
ENTRIES = {
    "sample": lambda g, prior: jaxel.sample(KEY, g, X[:, 0], prior, 0.0),
    "laplace": lambda g, prior: jaxel.laplace(g, X[:, 0], prior, 0.0),
    "interval": lambda g, prior: jaxel.interval(g, X[:, 0], 0.0, prior),
    "profile": lambda g, prior: jaxel.profile(g, X[:, 0], 0.0, prior, 0.0),
    "mean": lambda g, prior: jaxel.posterior_mean(KEY, g, X[:, 0], prior, 0.0, prior),
    "cycle": lambda g, prior: jaxel.adaptation(jaxel.metropolis, g, X[:, 0], prior).run(KEY, 0.0),
    "two-step": lambda g, prior: jaxel.adaptation(jaxel.two_step, g, None, X[:, 0], prior).run(
        KEY, (0.0, ())
    ),
    "jump": lambda g, prior: jaxel.adaptation(
        jaxel.reversible_jump, g, X, guess=np.zeros(2), beta_prior=lambda beta, _: prior(beta)
    ).run(KEY),
    "start": lambda g, prior: jaxel.feasible_start(g, X[:, 0], 0.0, logprior_fn=prior),
    "variational": lambda g, prior: jaxel.variational(jaxel.log_likelihood(g, X), prior, 0.0),
    "our chains": lambda *model: jaxel.run_chains(stepping(*model), (np.zeros(2), ())),
    "BlackJAX's chains": lambda *model: jaxel.run_chains(walking(*model), np.zeros(2)),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_other_numbers_and_arrays_in_new_lambdas_ask_for_the_same_program(entry, monkeypatch):
    """Each call is stopped where it first asks for a program, so that none is compiled."""

    def stop(program, *args, **kwargs):
        leaves, structure = jax.tree.flatten((args, kwargs))
        raise LookupError(program, structure, [np.shape(leaf) for leaf in leaves])

    def request(number, operation=jnp.square):
        shift = np.full(1, number)
        with pytest.raises(LookupError) as stopped:
            ENTRIES[entry](
                lambda x, theta: operation(number * x) - theta - shift,
                lambda theta: -jnp.sum(jax.tree.leaves(theta)[0] ** 2) / number,
            )
        return stopped.value.args

    monkeypatch.setattr(Program, "_started", stop)
    assert request(2.0) == request(5.0) != request(2.0, jnp.abs)


def with_a_product(*values):
    """Any prior or moment, by a product of a length that nothing else here has."""
    vector = sum(leaf.sum() for leaf in jax.tree.leaves(values)) * np.ones(13, np.float32)
    return -vector @ vector


def one_step(kernel, start):
    return kernel.step(KEY, kernel.init(start))


def two_step():
    g, h, q2 = jaxel.equations.mean(), jaxel.equations.variance(), jaxel.proposals.normal(0.1)
    q1 = jaxel.proposals.hamiltonian(0.1, 2, logprior_fn=with_a_product)
    return one_step(jaxel.two_step(g, h, X[:, 0], with_a_product, guess=1.0, q1=q1, q2=q2), START)


def reversible_jump():
    priors = dict.fromkeys(["model_prior", "beta_prior", "variance_prior"], with_a_product)
    start = jaxel.ModelPosition(np.ones(1, bool), np.zeros(1, np.float32), START[1])
    model = jaxel.reversible_jump.build_model(X[:, :1], X[:, 1])
    swapped = jaxel.reversible_jump.init(start, model._replace(beta_prior=Partial(with_a_product)))
    return one_step(jaxel.reversible_jump(X[:, :1], X[:, 1], **priors), start), swapped


def adapted_metropolis():
    model = jaxel.equations.mean(), X[:, 0], with_a_product
    (state, tuning), _ = jaxel.adaptation(jaxel.metropolis, *model).run(KEY, 0.0)
    return one_step(jaxel.metropolis(*model, **tuning), state.position)


@pytest.mark.parametrize(
    "run",
    [
        two_step,
        reversible_jump,
        adapted_metropolis,
        lambda: jaxel.laplace(jaxel.equations.mean(), X[:, 0], with_a_product, 0.0),
        lambda: jaxel.sample(KEY, jaxel.equations.mean(), X[:, 0], with_a_product, 0.0),
        lambda: jaxel.log_likelihood(with_a_product, X)(START[0]),
    ],
)
def test_a_users_products_are_at_full_precision_which_a_gpus_are_not_by_default(run):
    with jax.enable_x64(False):
        steps = all_steps(jax.make_jaxpr(lambda: jax.tree.leaves(run()))().jaxpr)
    precisions = {
        step.params["precision"]
        for step in steps
        if step.primitive.name == "dot_general" and any(13 in x.aval.shape for x in step.invars)
    }
    assert precisions == {(jax.lax.Precision.HIGHEST,) * 2}


def test_moments_with_a_product_are_compiled_once(compilations):
    call(jaxel.log_likelihood(with_a_product, X), 0.0)
    compilations.clear()
    call(jaxel.log_likelihood(with_a_product, X), 1.0)
    assert not compilations
