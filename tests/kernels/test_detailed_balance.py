"""Every move is reversible: from the posterior, as much flows from one cell to another as back.

Two quantiles of a few numbers have a likelihood that is constant between the order statistics. So
the posterior is discrete but for the prior within each cell, and can be drawn from exactly.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from answers.likelihood import log_ratios
from scipy import stats

import jaxel
from jaxel.analysis.quantiles import _model, _shortcuts
from jaxel.formulas._read import read_design
from jaxel.kernels import _two_step
from jaxel.kernels._target import Target
from jaxel.kernels.moves._hamiltonian import Trajectory
from jaxel.kernels.moves._independence import Independence
from jaxel.kernels.moves._mixture import Modes, mixture_of
from jaxel.kernels.moves._move import Cycle, CycleState, Kind, step
from jaxel.kernels.moves._screened import Screened
from jaxel.kernels.moves._two_step import RaggedTwoStepMove, TwoStepMove
from jaxel.kernels.moves._walk import Walk
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.proposals import exponential_power

Y = np.sort(np.random.default_rng(0).normal(size=8))
TAUS, PRIOR_SD, STARTS = np.array([0.5, 0.75]), 0.6, 400_000
# A reversible move fails once in this many tests.
P_VALUE = 1e-4


def asymmetry(before, after):
    """The p-value of Bowker's test that the flows between cells are symmetric."""
    cells = max(before.max(), after.max()) + 1
    flows = np.bincount(before * cells + after, minlength=cells**2).reshape(cells, cells)
    is_counted = np.triu(flows + flows.T >= 20, 1)
    assert is_counted.sum() >= 5  # the move does move
    gaps, totals = (flows - flows.T)[is_counted], (flows + flows.T)[is_counted]
    return stats.chi2.sf((gaps**2 / totals).sum(), is_counted.sum())


def cell_of(quantiles):
    return np.searchsorted(Y, quantiles) @ [len(Y) + 1, 1]


def exact_draws(temperature):
    rng, cdf = np.random.default_rng(0), stats.norm(0, PRIOR_SD).cdf(Y)
    gaps = np.stack(np.triu_indices(len(Y) - 1, 1), axis=1)
    G = (np.arange(len(Y))[:, None] <= gaps[:, None]) - TAUS
    ratios = log_ratios(G)
    masses = np.exp(temperature * ratios) * np.diff(cdf)[gaps].prod(axis=1)
    chosen = gaps[rng.choice(len(gaps), STARTS, p=masses / masses.sum())]
    return stats.norm(0, PRIOR_SD).ppf(rng.uniform(cdf[chosen], cdf[chosen + 1]))


class Weighed(NamedTuple):
    """A move whose correction is multiplied by `weight`."""

    move: Any
    weight: Any

    @property
    def kind(self):
        return self.move.kind

    def propose(self, *args):
        proposed = self.move.propose(*args)
        return proposed._replace(log_correction=self.weight * proposed.log_correction)


class PapersMove(TwoStepMove):
    """Exponential powers about theta1 and about the exact MCELE."""

    @property
    def tuning(self):
        scales = (jnp.abs(part.factor[0, 0, 0]) for part in (self.first, self.offset))
        return _two_step.TwoStepTuning(*(exponential_power(scale, 3.0) for scale in scales))


@pytest.fixture(scope="module")
def p_value():
    return p_values_at(None)


def p_values_at(temperature):
    with pytest.MonkeyPatch.context() as patch, pytest.warns(match="Thin tails"):
        patch.setattr(_shortcuts, "MANY_COEFFICIENTS", 1)
        design, prior = read_design("y ~ 1", {"y": Y}, {}), dist.Normal(0, PRIOR_SD)
        (own,) = _model.quantile_models(design, TAUS, prior=prior).models
    own = replace(
        own,
        likelihood=replace(
            own.likelihood, sampling=sampling_design(len(Y), temperature=temperature)
        ),
    )
    model = Target(own.likelihood, own.prior.logdensity, own.split)
    origin = np.asarray(own.reported(np.zeros(2)))
    slopes = np.asarray(own.reported(np.eye(2))) - origin
    starts = (exact_draws(temperature or 1) - origin) @ np.linalg.inv(slopes)

    # The modes are lopsided on purpose, so that every term of a ratio matters.
    centre, root = starts.mean(axis=0), np.linalg.cholesky(np.cov(starts.T))
    modes = Modes(
        centre + np.array([[0.5, 0.3], [-1, 0]]) @ root.T,
        np.stack([1.2 * root, 0.3 * root]),
        np.array([1.0, 0]),
    )
    mixture = mixture_of(modes)
    screened = Screened.about(own.likelihood, centre)._replace(tries=np.uint32(8))  # one step
    general = Independence(), Walk(np.asarray(0.7)), screened, Trajectory.of(2)
    moves = {
        move.kind: move for move in (*general, TwoStepMove.untuned(None, modes, 1), *own.moves)
    }
    moves["ragged"] = RaggedTwoStepMove.untuned(own.likelihood, modes, 1)
    moves["paper"] = PapersMove(*moves[Kind.TWO_STEP])
    keys = jax.random.split(jax.random.key(0), STARTS)

    @jax.jit
    def density(points):
        return jax.lax.map(
            lambda x: model.likelihood(x) + model.logprior(x), points, batch_size=500
        )

    @partial(jax.jit, static_argnames="local_share")
    def moved(move, states, keys, local_share):
        cycle = Cycle(mixture, [move], np.zeros(1, np.int32))

        def one(given):
            return step(model, cycle, *given, jnp.int32(0))[0].position

        with mock.patch.object(_two_step, "LOCAL_SHARE", local_share):
            return jax.lax.map(one, (keys, states), batch_size=500)

    states = CycleState(starts, density(starts), np.full((STARTS, 1), np.nan))

    def p_value(kind, weight, local_share=_two_step.LOCAL_SHARE):
        ends = moved(Weighed(moves[kind], weight), states, keys, local_share)
        return asymmetry(*(cell_of(np.asarray(own.reported(each))) for each in (starts, ends)))

    return p_value


@pytest.mark.slow
@pytest.mark.parametrize("kind", list(Kind), ids=lambda kind: kind.name)
def test_a_move_is_reversible_and_is_not_without_its_correction(kind, p_value):
    assert p_value(kind, 1.0) > P_VALUE
    assert p_value(kind, 0.0) < P_VALUE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("move", "local_share"),
    [("ragged", 0), ("ragged", 1), ("paper", 0)],
    ids=["tries", "local tries", "paper"],
)
def test_each_two_step_proposal_is_reversible_and_is_not_without_its_correction(
    move, local_share, p_value
):
    assert p_value(move, 1.0, local_share) > P_VALUE
    assert p_value(move, 0.0, local_share) < P_VALUE


@pytest.mark.slow
def test_a_screened_move_is_reversible_for_the_tempered_posterior():
    assert p_values_at(0.4)(Kind.SCREENED, 1.0) > P_VALUE


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["adapted", "unadapted", "paper"])
def test_as_many_jumps_go_from_one_model_to_another_as_back(kernel):
    raw = np.random.default_rng(3).normal(size=(30, 4))
    raw[:, 3] += 0.3 * raw[:, :3].sum(axis=1)
    table = (raw - raw.mean(axis=0)) / raw.std(axis=0)
    model, options = (table[:, :3], table[:, 3]), {"paper": kernel == "paper"}
    if kernel == "adapted":
        warm_up = jaxel.adaptation(jaxel.reversible_jump, *model)
        tuning = warm_up.run(jax.random.key(0))[0].parameters["tuning"]
        # Two jumps in a row need not be reversible, so a step is cut to the second.
        paths = jax.tree.map(lambda leaf: leaf[:, 1:], tuning.paths)
        options = {"tuning": replace(tuning, paths=paths)}
    beta = np.linalg.lstsq(*model)[0]
    start = jaxel.ModelPosition(np.ones(3, bool), beta, np.var(model[1] - model[0] @ beta))
    starts = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (128, *np.shape(leaf))), start)
    algorithm = jaxel.reversible_jump(*model, **options)
    models = jaxel.run_chains(algorithm, starts, draws=1000, warmup=300).draws.included @ [4, 2, 1]
    # Steps far apart are nearly independent, as the test assumes.
    assert asymmetry(models[:, ::10].ravel(), models[:, 1::10].ravel()) > P_VALUE
