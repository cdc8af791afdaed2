import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pytest
from jax.scipy import stats

from jaxel.runtime.compiling._functions import capture
from jaxel.runtime.compiling._jaxprs import Jump


def closure(function):
    number = jnp.array([2.0])
    return capture(lambda theta: function(theta, number[0]), 1.0)


@pytest.mark.parametrize(
    ("function", "jump"),
    [
        (lambda t, a: a * ((a < t) - 0.5), Jump.CERTAIN),
        (lambda t, a: jnp.array([a - t, jnp.sign(a - t) + t]), Jump.CERTAIN),
        (lambda t, a: jnp.floor(t / a), Jump.CERTAIN),
        (lambda t, a: (a - t) * (0.5 - (a < t)), Jump.POSSIBLE),
        (lambda t, a: jnp.where(abs(a - t) < 1, a - t, jnp.sign(a - t)), Jump.POSSIBLE),
        (lambda t, a: jax.nn.leaky_relu(a - t), Jump.UNLIKELY),
        (lambda t, a: (a > 0) * jax.nn.relu(t - a), Jump.NONE),
    ],
)
def test_only_a_step_that_nothing_can_cancel_is_certain(function, jump):
    assert closure(function).jump() is jump


@pytest.mark.parametrize(
    ("prior", "is_moved"),
    [
        (lambda t, a: stats.uniform.logpdf(t, 0, a), True),
        (lambda t, a: jnp.where(t < a, -(t**2), -jnp.inf), True),
        (lambda t, a: stats.expon.logpdf(t, 0, a), False),
        (lambda t, a: stats.gamma.logpdf(t, a, 0, a), False),
        (lambda t, a: stats.beta.logpdf(t, a, a), False),
        (lambda t, a: stats.t.logpdf(t, a, a, a), False),
        (lambda t, a: dist.HalfCauchy(a).log_prob(t), False),
        (lambda t, a: dist.LogNormal(a, a).log_prob(t), False),
        (lambda t, a: dist.InverseGamma(a, a).log_prob(t), False),
        (lambda t, a: dist.TruncatedNormal(a, a, low=0.0).log_prob(t), False),
    ],
)
def test_a_priors_scale_and_shape_move_no_bound(prior, is_moved):
    closed = closure(prior)
    assert (closed.jump([True] * len(closed.values)) >= Jump.POSSIBLE) == is_moved


def test_what_does_not_depend_on_the_argument_is_computed_beforehand():
    closed = closure(lambda t, a: jnp.exp(a) * t).precomputed()
    assert closed(3.0) == pytest.approx(3 * jnp.exp(2.0))
    assert "exp" not in [step.primitive.name for step in closed.steps.jaxpr.eqns]
