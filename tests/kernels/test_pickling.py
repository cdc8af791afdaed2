"""Kernels and their parts survive `pickle`, as workers need, and `deepcopy`."""

import copy
import pickle

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC

import jaxel
from jaxel import equations, proposals
from jaxel.equations._regression import INVERSE_LINKS, RegressionEquation

X = np.random.default_rng(0).normal(size=(80, 3))
Y, KEY = 0.8 * X[:, 0] + 0.6 * X[:, 2], jax.random.key(0)
IN_MODEL = jaxel.ModelPosition([True, False], [0.8, 0.0], 0.36)
PROPOSALS = {"guess": 1.0, "q1": proposals.normal(0.1), "q2": proposals.normal(0.1)}


def mean(y, mu):
    return y - mu


def gentle(theta):
    return -sum(leaf**2 for leaf in jax.tree.leaves(theta)) / 50


@pytest.fixture(
    params=[lambda x: pickle.loads(pickle.dumps(x)), copy.deepcopy], ids=["pickle", "deep"]
)
def copied(request):
    return request.param


def with_tuning(algorithm, model, *guess):
    """The kernel with a tuning of ones, which takes no compiling."""
    shapes = jax.eval_shape(jaxel.adaptation(algorithm, *model).run, KEY, *guess)[0].parameters
    return algorithm(*model, **jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes))


KERNELS = {
    "two-step": lambda: (
        with_tuning(jaxel.two_step, (mean, equations.variance(), Y, gentle), (0.0, 1.0)),
        (0.0, 1.0),
    ),
    "metropolis": lambda: (with_tuning(jaxel.metropolis, (mean, Y, gentle), 0.0), 0.0),
    "jump": lambda: (jaxel.reversible_jump(X[:, :2], Y), IN_MODEL),
    "tuned jump": lambda: (with_tuning(jaxel.reversible_jump, (X[:, :2], Y)), IN_MODEL),
}


@pytest.fixture(scope="module", params=KERNELS)
def kernel_and_position(request):
    return KERNELS[request.param]()


def test_a_copy_of_a_kernel_has_the_same_numbers_and_steps(kernel_and_position, copied):
    kernel, position = kernel_and_position
    again = copied(kernel)

    def outcome(algorithm):
        return jax.eval_shape(lambda: algorithm.step(KEY, algorithm.init(position)))

    np.testing.assert_equal(*(jax.device_get(jax.tree.leaves(x)) for x in (again, kernel)))
    assert outcome(again) == outcome(kernel)


def test_copies_of_the_ready_equations_give_the_same_moments(copied):
    row, theta = {"x": np.array([0.5]), "y": 1.0, "z": np.array([2.0])}, np.array([0.3])
    ready = [RegressionEquation(inverse_link=link) for link in INVERSE_LINKS.values()]
    ready += [equations.logistic(), equations.poisson(), equations.instrumental()]
    ready += [equations.quantile([0.5], "x", "y"), equations.known_means(2.0, of="y")]
    moments = jaxel.Split(
        equations.stack(*ready, equations.mean(of="y")), equations.variance(of="y")
    )
    np.testing.assert_array_equal(copied(moments)(row, (theta, 1.0)), moments(row, (theta, 1.0)))


def test_copies_of_the_proposals_have_the_same_density(copied):
    ready = [proposals.normal(2.0), proposals.student_t(2.0, 3), proposals.truncated_normal(2.0, 0)]
    for proposal in *ready, proposals.independent(proposals.exponential_power(2.0, 3.0), 1.0):
        assert copied(proposal).logdensity(0.5, 0.1) == proposal.logdensity(0.5, 0.1)


def test_a_pickled_mcmc_has_the_draws_and_can_step():
    kernel = jaxel.numpyro.TwoStep(mean, equations.variance(), Y, gentle, **PROPOSALS)
    mcmc = MCMC(kernel, num_warmup=0, num_samples=20, progress_bar=False)
    mcmc.run(KEY, init_params=(0.0, 1.0))
    again = pickle.loads(pickle.dumps(copy.deepcopy(mcmc)))
    np.testing.assert_equal(*jax.device_get([again.get_samples(), mcmc.get_samples()]))
    state = jax.eval_shape(again.sampler.sample, again.last_state, (), {})
    assert list(state.z) == ["theta1", "theta2"]
