"""The same steps, on the host for many starts at once and in compiled code for one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxel.inference.search.host._evaluator import LikelihoodEvaluator
from jaxel.inference.search.pure._batches import Batches
from jaxel.kernels._target import Target, flat_prior
from jaxel.likelihood._gauss_newton import NEWTON_STEPS, gmm_estimate
from jaxel.likelihood._likelihood import build_likelihood

X = np.random.default_rng(0).lognormal(size=100)


def log_moments(x, theta):
    return x - jnp.exp(theta[0]), x**2 - jnp.exp(theta[0] + theta[1])


def test_both_callers_take_the_same_steps_and_no_start_disturbs_another():
    likelihood = build_likelihood(log_moments, X)
    root = np.log([X.mean(), np.mean(X**2) / X.mean()])
    # The starts need different numbers of steps, and the moments overflow at the last.
    starts, axes = np.array([root, [3.0, -2.0], [-4.0, 6.0], [1e3, 0.0]]), np.eye(2)
    evaluator = LikelihoodEvaluator(likelihood, None, starts[0])
    on_host = gmm_estimate(evaluator, starts, np.tile(axes, (4, 1, 1)), NEWTON_STEPS)
    traced = jax.jit(jax.vmap(gmm_estimate, (None, 0, None, None)))(
        Batches(Target(likelihood, Partial(flat_prior))), starts, axes, NEWTON_STEPS
    )
    assert isinstance(on_host.point, np.ndarray)
    assert on_host.is_converged.tolist() == [True, True, True, False]
    np.testing.assert_allclose(on_host.point, traced.point, rtol=1e-7)
    errors = np.linalg.norm(on_host.basis[0], axis=1)
    assert (np.abs(on_host.point[:3] - root) < 0.1 * errors).all()
