"""Pooling under a logit, probit or log link: the scores of a likelihood with normal effects.

After the route and its checks come the groups' effects: their mean and covariance given the rows,
draw by draw.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline.inputs._working_design import WorkingDesign
from jaxel.analysis.pooling._coordinates import (
    DISPERSION,
    PooledCoordinates,
    sds_and_angles,
    spread_names,
    spreads_of,
    users_roots,
    with_dispersion,
)
from jaxel.analysis.pooling._linearised import linearised_link
from jaxel.analysis.pooling._marginal_likelihood import (
    MarginalLikelihood,
    UnresolvedError,
    integral_of,
    marginal_fit,
    runs_of,
)
from jaxel.analysis.pooling._route import GroupScores, Route
from jaxel.equations._marginal_scores import (
    LEAST_VARIANCE,
    MarginalScores,
    Runs,
    residuals_and_weights,
)
from jaxel.equations._mixed_model import EffectBlocks
from jaxel.formulas.design._design import RegressionDesign
from jaxel.formulas.design._groups import Grouping
from jaxel.results._groups import Conditional, Groups
from jaxel.results.files._packing import register
from jaxel.runtime._warnings import listing

# The quadrature's nodes multiply with each effect, and a fourth would leave too few for each.
MOST_EFFECTS = 3
# A count is whole if it is so to this share of its size, which allows for a product in float32.
WHOLE = 1e-6
# The search starts from sds of this, and from a dispersion of its square.
FIRST_SD = 0.5
# The fit without groups is settled when no linear predictor moves by more than this.
PLAIN_FIT_SETTLED = 1e-6
# The fit without groups takes at most this many steps, in each of which a separating term moves
# some predictor by about 1.
PLAIN_FIT_STEPS = 100
# A group's own fit is found with this working sd of the effects, which shrinks them by nothing.
UNSHRUNK = 1e3
# A group's own fit runs off to infinity if its information in some direction falls below this.
LEAST_INFORMATION = 1e-3


def may_be_overdispersed(design: RegressionDesign, link: str) -> bool:
    """Whether rows could vary more than their law allows, in a way that no effect could mimic.

    That needs groups with more rows than effects. A row of one trial has no variance to spare.
    """
    grouping = design.groupings[0]
    counts = design.row_counts * (link == "log" if design.trials is None else design.trials > 1)
    return bool(np.sum(np.bincount(grouping.codes, counts) > grouping.Z.shape[1]) > 1)


def link_route(
    design: RegressionDesign,
    working: WorkingDesign,
    basis: np.ndarray,
    units: np.ndarray,
    link: str,
    has_dispersion: bool,
) -> Route:
    """`basis` standardises the effects, and `units` are those of the rows."""
    (grouping,) = design.groupings
    runs = runs_of(design, working.x, grouping.Z @ basis)
    scores = MarginalScores(link, (grouping.blocks,), has_dispersion)
    likelihood = MarginalLikelihood(scores, runs)
    units = units[np.unique(grouping.codes, return_index=True)[1]][likelihood.group]
    is_sd = [spread.is_sd for spread in spreads_of(scores.blocks)] + [True] * has_dispersion
    first = np.append(FIRST_SD * np.array(is_sd), _without_groups(design, link, runs, working))
    try:
        fit, start, nodes, finer = marginal_fit(likelihood, units, first)
    except UnresolvedError as error:
        raise ValueError(_unresolved(design, link, error.fit)) from None

    scores, weights = replace(likelihood.scores, nodes=nodes), likelihood.weights
    effects = NormalEffects(
        runs=likelihood.runs._asdict(),
        link=link,
        blocks=scores.blocks,
        has_dispersion=scores.has_dispersion,
        nodes=nodes,
        basis=basis,
        coefficients=AffineCoordinates.of(np.zeros(len(working.basis)), working.basis),
    )
    variances = np.sum(scores.root_and_inverse(fit[:, None])[0] ** 2)
    groups = Groups.of(design.groupings, [_own_fits(likelihood, fit) @ basis.T], effects)
    return Route(
        equations=effects.equations(units),
        name="the maximum likelihood fit",
        fit=fit,
        moments=likelihood.at(fit, finer).moments,
        start=lambda: start,
        groups=replace(
            groups,
            law=_law(design, link, has_dispersion, scores.has_dispersion),
            work=runs.y.size * nodes ** len(basis),
        ),
        row_error=float(np.sqrt(runs.counts.sum() / weights.sum() + variances)),
    )


def require_integrable(design: RegressionDesign, link: str) -> None:
    """Refuse what the quadrature cannot serve, and rows that cannot show the effects' sd."""
    *outer, grouping = design.groupings
    if outer:
        raise ValueError(
            f"Under link={link!r} the effects are integrated out by quadrature, which serves one "
            f"factor and not the nested {listing([x.name for x in design.groupings])}. Keep the "
            f"term for {grouping.name} alone and {outer[0].as_clusters}: its sd then holds the "
            "outer effects too, and the intervals allow for them."
        )
    if len(grouping.columns) > MOST_EFFECTS:
        raise ValueError(
            f"{grouping.name} has {len(grouping.columns)} effects. Under link={link!r} they are "
            f"integrated out by quadrature, which serves at most {MOST_EFFECTS}. Keep those that "
            "vary most: the coefficients' intervals allow for the others all the same."
        )
    if DISPERSION in design.columns:
        raise ValueError(f"A pooled model has a {DISPERSION} of its own. Rename that column.")
    trials = np.ones(len(design.y)) if design.trials is None else design.trials
    counts = np.append(design.y * trials, trials)
    if (np.abs(counts - np.round(counts)) > WHOLE * np.maximum(counts, 1)).any():
        cure = "Write shares of known trials as cbind(successes, failures), in whole numbers"
        if link == "log":
            cure = "Write a rate as its count, with offset(np.log(exposure))"
        raise ValueError(
            f"{design.response} holds fractions, but group effects under link={link!r} need whole "
            f"counts. {cure}. For any other response, {_without_term(grouping)}."
        )
    if link != "log":
        totals = design.row_counts * trials
        successes, sizes = (np.bincount(grouping.codes, x) for x in (totals * design.y, totals))
        if sizes.max() <= 1:
            raise ValueError(
                f"Every group of {grouping.name} has one yes-or-no outcome, which cannot show how "
                "the groups vary. Leave that term out."
            )
        if (mixed := np.count_nonzero((successes > 0.5) & (successes < sizes - 0.5))) < 2:
            raise ValueError(
                f"{'Only one' if mixed else 'No'} group of {grouping.name} has both outcomes of "
                f"{design.response}, so the groups separate them, and no finite sd fits. For the "
                f"population's average, {_without_term(grouping)}."
            )


def _without_term(grouping: Grouping) -> str:
    return f"leave the group term out and {grouping.as_clusters}"


def _without_groups(
    design: RegressionDesign, link: str, runs: Runs, working: WorkingDesign
) -> np.ndarray:
    """The working coefficients of the plain fit. Where they are infinite, so are the pooled."""
    x, counts = runs.x.reshape(-1, runs.x.shape[2]), runs.counts.ravel()
    y, failures, offset = runs.y.ravel(), runs.failures.ravel(), runs.offset.ravel()
    linked = np.log(y + 0.5) - (0 if link == "log" else np.log(failures + 0.5))
    beta = x.T @ (counts * (linked / (1 + (link == "probit")) - offset)) / counts.sum()
    for _ in range(PLAIN_FIT_STEPS):
        residuals, weights = residuals_and_weights(link, y, failures, x @ beta + offset, None)
        information = (x.T * (counts * weights)) @ x
        step = np.linalg.lstsq(information, (counts * residuals) @ x)[0]
        if (move := np.abs(x @ step).max()) < PLAIN_FIT_SETTLED:
            sizes = np.linalg.eigvalsh(information)
            if sizes[0] > PLAIN_FIT_SETTLED**2 * sizes[-1] and sizes[0] > PLAIN_FIT_SETTLED:
                return beta
            step = np.linalg.eigh(information)[1][:, 0]
            break
        beta = beta + step / max(np.sqrt(counts @ (x @ step) ** 2 / counts.sum()), 1, move**0.5)
    parts = np.abs(working.basis @ step) * design.X.std(axis=0)
    names = [x for x, part in zip(design.columns, parts, strict=True) if part > parts.max() / 10]
    raise ValueError(
        f"The values of {design.response} are separated by {listing(names, 8)}: beyond some line "
        f"they are all {'zero' if link == 'log' else 'alike'}, so no finite coefficients fit. "
        "Leave such a term out, or merge its levels."
    )


def _unresolved(design: RegressionDesign, link: str, fit: np.ndarray) -> str:
    (grouping,) = design.groupings
    names = spread_names(design.groupings)
    spreads = zip(spreads_of((grouping.blocks,)), fit, names, strict=False)
    size, name = max((value, name) for spread, value, name in spreads if spread.is_sd)
    fewer = "Give the groups fewer effects, or" if len(grouping.columns) > 1 else "Instead"
    return (
        f"The quadrature cannot follow the effects of {grouping.name}: those of {name} move the "
        f"linear predictor by {size:.2g} or more. With the terms, they then all but separate the "
        f"{'zeros' if link == 'log' else 'outcomes'} of {design.response}. {fewer} "
        f"{_without_term(grouping)}, for the population's average."
    )


def _own_fits(likelihood: MarginalLikelihood, fit: np.ndarray) -> np.ndarray:
    """Each group's effects by maximum likelihood; NaN where they are infinite or unknown."""
    scores, own = likelihood.scores, MarginalLikelihood(likelihood.scores, likelihood.runs)
    wide = [UNSHRUNK * spread.is_sd for spread in spreads_of(scores.blocks)]
    own.touch(np.append(wide, fit[len(wide) :]))
    informations = own.runs.products[own.runs.back == 0, :, : own.modes.shape[1]]
    is_known = np.linalg.eigvalsh(informations)[:, 0] > LEAST_INFORMATION
    return np.where(is_known[:, None], own.modes, np.nan)


def _law(design: RegressionDesign, link: str, was_tried: bool, has_dispersion: bool) -> str:
    """That of a row, given its group's effects."""
    if has_dispersion:
        return "negative binomial" if link == "log" else "beta-binomial"
    plain = "Poisson" if link == "log" else "Bernoulli" if design.trials is None else "binomial"
    return plain + ", since they show no further dispersion" * was_tried


@register("normal_effects")
@dataclass(kw_only=True, eq=False)
class NormalEffects:
    """The arrays of `MarginalScores` and `PooledCoordinates`, as a file holds them."""

    runs: dict[str, np.ndarray]
    link: str
    blocks: EffectBlocks
    has_dispersion: bool
    nodes: int
    basis: np.ndarray
    coefficients: AffineCoordinates

    @property
    def _scores(self) -> MarginalScores:
        return MarginalScores(self.link, self.blocks, self.has_dispersion, self.nodes)

    def equations(self, units: np.ndarray, _: Any = None) -> GroupScores:
        coordinates = PooledCoordinates(
            self.coefficients,
            [self.basis] + [np.eye(1)] * self.has_dispersion,
            np.ones(()),
            with_dispersion(self.blocks, self.has_dispersion),
            has_residual=False,
            has_dispersion=self.has_dispersion,
        )
        return GroupScores(self._scores, Runs(**self.runs), units, coordinates, linearised_link)

    def roots(self, points: np.ndarray) -> list[np.ndarray]:
        return users_roots(self.blocks, points[:, 0, self.coefficients.size :])

    def given(self, points: np.ndarray, leaves: np.ndarray) -> Conditional:
        runs, size = Runs(**self.runs), len(self.basis)
        runs = runs.take(np.isin(np.cumsum(runs.back == 0) - 1, leaves))
        means = integral_of(self._scores, runs, self._flat(points), of_effects=True).means
        means = np.moveaxis(means[..., runs.back == 0], 0, -1)
        mean, products = means[..., :size], means[..., size:].reshape(*means.shape[:2], size, size)
        values, axes = np.linalg.eigh(products - mean[..., None] * mean[..., None, :])
        root = self.basis @ axes * np.sqrt(values.clip(0))[..., None, :]
        return Conditional((mean @ self.basis.T)[:, None], root[:, None])

    def _flat(self, points: np.ndarray) -> np.ndarray:
        """From a result's coefficients, flat parameters shaped (size, point)."""
        root = np.linalg.solve(self.basis, self.roots(points)[0][:, 0])
        root = np.linalg.cholesky(root @ root.mT + LEAST_VARIANCE**1.5 * np.eye(len(self.basis)))
        spreads = sds_and_angles(self.blocks, [np.moveaxis(root, 0, -1)])
        dispersion = [np.sqrt(points[:, 0, -1].clip(0))] * self.has_dispersion
        beta = self.coefficients.flatten(points[:, 0, : self.coefficients.size])
        return np.vstack([spreads, *dispersion, beta.T])
