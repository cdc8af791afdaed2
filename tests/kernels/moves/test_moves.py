"""Each move alone against quadrature, on the mean and variance of ten numbers.

The mixtures are lopsided on purpose, so that every term of a ratio matters. One program serves all.
"""

from typing import Any, NamedTuple

import numpy as np
import pytest
from answers.monte_carlo import LIMIT
from answers.posteriors import features, mean_variance_posterior, worst_z
from jax.tree_util import Partial

import jaxel
from jaxel.driver._flat_chains import states_at
from jaxel.driver._plan import RunOptions, RunSize
from jaxel.driver._sampling import Ensemble, sample_ensembles
from jaxel.kernels._target import Target
from jaxel.kernels._two_step import propose_theta1, sometimes_local
from jaxel.kernels.moves._hamiltonian import Trajectory
from jaxel.kernels.moves._independence import Independence
from jaxel.kernels.moves._mixture import Modes, mixture_of
from jaxel.kernels.moves._move import Cycle, Kind, step
from jaxel.kernels.moves._screened import Screened
from jaxel.kernels.moves._two_step import TwoStepMove
from jaxel.kernels.moves._walk import Walk
from jaxel.likelihood._likelihood import build_likelihood

X = np.random.default_rng(0).normal(size=10)
MIDDLE = np.array([X.mean(), X.var()])


class Weighed(NamedTuple):
    """A move whose two terms, q1's and the rest, are multiplied by `terms`."""

    move: Any
    terms: np.ndarray

    @property
    def kind(self):
        return self.move.kind

    def propose(self, model, mixture, noise, state):
        proposed = self.move.propose(model, mixture, noise, state)
        first = 0
        if self.kind is Kind.TWO_STEP:
            tuning = sometimes_local(noise.key, self.move.tuning, state.position.dtype)
            first = propose_theta1(noise.key, state.position[:1], None, tuning)[1]
        kept = self.terms[0] * first + self.terms[1] * (proposed.log_correction - first)
        return proposed._replace(log_correction=kept)


def mixture_at(*modes):
    return mixture_of(Modes(*(np.array(each, float) for each in modes)))


def logprior(theta):
    return -theta[0] - theta[1]


def moments(x, theta):
    return x - theta[0], (x - theta[0]) ** 2 - theta[1]


@pytest.fixture(scope="module")
def exact():
    return mean_variance_posterior(X, lambda mu, var: -mu - var)


@pytest.fixture(scope="module")
def run():
    likelihood = build_likelihood(moments, X)
    split = jaxel.Split(jaxel.equations.mean(), jaxel.equations.variance())
    model = Target(likelihood, Partial(logprior), split)
    places = [MIDDLE + [0.15, 0.1], MIDDLE - [0.3, 0.1]]
    mixture = mixture_at(places, [np.array([[0.3, 0], [0.1, 0.25]]), 0.06 * np.eye(2)], [1, 0])
    two_step = TwoStepMove(
        mixture_at([place[:1] for place in places], [[[0.3]], [[0.06]]], [1, 0]),
        mixture_at([[0.05]], [[[0.2]]], [0]),
        MIDDLE[1:],
    )
    screened = Screened.about(likelihood, MIDDLE)
    moves = Independence(), Walk(np.asarray(0.7)), screened, Trajectory.of(1), two_step

    def run(kinds, terms=(1.0, 1.0)):
        weighed = [Weighed(move, np.array(terms)) for move in moves]
        own = Partial(step, model, Cycle(mixture, weighed, np.resize(np.int32(kinds), 2)))
        states = states_at(1, np.tile(MIDDLE, (64, 1)), np.full(64, logprior(MIDDLE)))
        ensemble = Ensemble(
            lambda _: own, lambda *old: (*old[:2], 0), lambda _: 1, None, states, 200, 0
        )
        return sample_ensembles([ensemble], RunOptions(), RunSize(10, 2, 1000, 1000))[0].records

    return run


def error(records, exact):
    return worst_z(features(*np.moveaxis(records.position, -1, 0)), exact)


@pytest.mark.parametrize("kind", list(Kind)[:5], ids=lambda kind: kind.name)
def test_a_move_matches_quadrature_and_does_not_without_its_correction(kind, run, exact):
    records = run([kind])
    assert (records.kind == kind).all() and (records.outcome == 0).mean() > 0.1
    assert error(records, exact) < LIMIT
    assert error(run([kind], terms=(1.0, 0.0)), exact) > LIMIT


def test_the_two_step_move_needs_its_first_proposals_term_too(run, exact):
    assert error(run([Kind.TWO_STEP], terms=(0.0, 1.0)), exact) > LIMIT


def test_the_two_step_move_finds_the_mcele_again_after_another_move(run, exact):
    records = run([Kind.TWO_STEP, Kind.INDEPENDENCE])
    assert error(records, exact) < LIMIT
    after = records.kind[0] == Kind.TWO_STEP
    for position, centre in zip(
        records.position[0, after][:5], records.centre[0, after], strict=False
    ):
        centred = X - position[0]
        weights = jaxel.solve(centred).weights
        assert centre[0] == pytest.approx(weights @ centred**2)
