"""The one description of a model, which every analysis builds and hands to the pipeline."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxel.analysis.pipeline._checks import COMFORTABLE_UNITS
from jaxel.analysis.pipeline._coordinates import AffineCoordinates, Coordinates, scalars_of
from jaxel.analysis.pipeline._prior import Prior, PriorKind
from jaxel.driver._sampling import NoStartError
from jaxel.equations._means import mean
from jaxel.formulas.design._design import RegressionDesign
from jaxel.inference._small_sample import Alone, Linearised, SmallSample
from jaxel.inference.search.host._maximum import Maximum, UnidentifiedError
from jaxel.inference.search.host._modes import Exploration, explore
from jaxel.inference.search.host._support import NoSupportError, ScaledPoint
from jaxel.inference.search.host._tails import FARTHEST, Plateau, default_directions
from jaxel.kernels.moves._move import Move
from jaxel.likelihood._equation import Split
from jaxel.likelihood._layout import Flattened
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.bounds._condensed import Condensed
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.results._groups import Groups
from jaxel.runtime._warnings import listing

Found = TypeVar("Found")


class Classical(NamedTuple):
    """The estimate that a user would otherwise report, in working coordinates."""

    name: str
    point: np.ndarray
    # Whether the result gives it as its estimate, in place of the search's maximum. That suits a
    # likelihood that is ragged at its top, or level at an edge such as an sd of 0.
    is_reported: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """What the pipeline needs of one posterior.

    Points, the likelihood and the prior are all in *working coordinates*: the flat, well-scaled
    vector that is searched and sampled. `coordinates` turns that into the user's parameter.
    """

    names: list[str]  # of the scalars that the user sees
    coordinates: Coordinates
    likelihood: Likelihood
    equations: int
    prior: Prior
    starts: list[np.ndarray]
    data: PyTree  # the rows in the user's own units, by which files and rival fits are matched
    notes: list[str]  # the warnings given so far

    # Given if the likelihood is to be calibrated for few units. It is told the likelihood's
    # maximum, or None if the units are too few for a hull.
    linearise: Callable[[Maximum | None], Linearised] | None = None
    known_calibration: SmallSample | None = None

    # What a formula adds.
    design: RegressionDesign | None = None
    taus: np.ndarray | None = None  # the levels of a quantile regression
    terms: list[str] | None = None  # the names within a level, if more than the design's columns
    groups: Groups | None = None  # the groups whose effects are partially pooled
    # The arrays, beside the result's rows, from which `influence` builds the likelihood again.
    kept: Mapping[str, Any] = field(default_factory=dict)

    # What makes the search and the chains quicker. The posterior does not depend on these.
    split: Split | None = None  # the same moments, of (flat[:theta1_size], flat[theta1_size:])
    theta1_size: int = 0
    estimate: ScaledPoint | np.ndarray | None = None  # at the likelihood's maximum, or near it
    moves: tuple[Move, ...] = ()  # moves that use this model's structure
    condensed: Condensed | None = None  # bounds on the log ratio from a few of the rows

    # What the checks and the messages need.
    classical: Classical | None = None
    statistic: float | None = None  # of over-identification, if the maximum is too ragged to tell
    correlations: tuple[int, ...] = ()  # the scalars whose standard errors say nothing near ±1
    # From any point, the one within the edges, such as an sd of 0, that means the same parameter.
    folded: Callable[[np.ndarray], np.ndarray] = np.asarray
    borrows: bool = False  # whether the prior is meant to narrow some scalars, by tying them
    tied_jump: float = 0.0  # how far ties make the equations jump, in standard errors
    weakened: Callable[[], "Model"] | None = None  # builds it with the weak prior in place of flat
    is_flat_by_default: bool = False  # whether the user left that choice to us
    likely_cause: str = ""  # to add to the error if the search finds no support or identification

    @property
    def reported(self) -> Callable:
        """A pytree callable: from flat vectors with any leading axes, the scalars of `names`."""
        return Partial(scalars_of, self.coordinates)

    @property
    def is_bounded(self) -> bool:
        """Whether the posterior is known to have no far tails, so that the search need not look.

        A quantile regression of full rank has a bounded support, unless it has instruments or its
        sampling design widens that. A pooled model's prior bounds whatever its likelihood does not.
        """
        if self.groups is not None:
            return True
        is_regular = self.taus is not None and self.estimate is not None
        is_regular = is_regular and (self.design is None or self.design.Z is None)
        sampling = self.likelihood.sampling
        return is_regular and not sampling.widens_support and sampling.family_name != "adjusted"

    @property
    def directions(self) -> np.ndarray:
        """The directions in which to look for far mass, one a row.

        Each moves one coefficient alone. For quantiles, others move one level of a factor alone,
        since a gap in the response may lie in one group only.
        """
        if not isinstance(self.coordinates, AffineCoordinates):
            return default_directions(self.coordinates.size)
        design, matrix = self.design, self.coordinates.matrix
        axes = np.linalg.inv(matrix[self.coordinates.distinct]).T
        if self.taus is None or design is None or not design.labels or len(matrix) > len(axes):
            return axes
        X, labels = design.X, [pd.factorize(label)[0] for label in design.labels.values()]
        groups = np.hstack([label[:, None] == np.arange(label.max() + 1) for label in labels])
        sizes = np.abs(X).max(axis=0)
        levels = np.linalg.lstsq(X / sizes, groups)[0].T / sizes
        return np.vstack([axes, np.kron(np.eye(len(self.taus)), levels) @ axes])

    def explore(self, likelihood: Likelihood, generator: np.random.Generator) -> Exploration:
        """Search for the modes and tails.

        `likelihood` is the model's own, padded and on its devices.
        """
        with explained(self):
            exploration = explore(
                likelihood,
                self.prior.logdensity,
                self.starts,
                generator,
                estimate=self.estimate,
                prior_draws=self.prior.draws,
                directions=self.directions,
                is_bounded=self.is_bounded,
                is_proper=self.prior.kind is not PriorKind.FLAT,
                calibrate=self.calibration,
            )
        top = exploration.maximum.top
        endless = [ray for ray in exploration.plateaus if not self._meets_an_edge(top, ray.step)]
        return exploration._replace(plateaus=endless)

    def calibration(self, maximum: Maximum, plateaus: list[Plateau]) -> SmallSample | None:
        """The calibration for few units, if the model has one."""
        if self.known_calibration is not None or self.linearise is None:
            return self.known_calibration
        linear, sampling = self.linearise(maximum), self.likelihood.sampling
        # A design that subtracts rows makes a plateau of its own. Weak instruments make a real one.
        is_artefact = bool(plateaus) and sampling.widens_support and not linear.is_weak
        return SmallSample(linear, sampling, Alone.PLATEAU if is_artefact else None)

    def searched(self, search: Callable[["Model"], Found]) -> Found:
        """`search` of this model, or if its units are too few for a hull, of Student's t alone."""
        if self.linearise is None:
            return search(self)
        freedom = self.likelihood.sampling.tally().degrees_of_freedom
        try:
            if freedom >= self.equations:
                return search(self)
        except NoSupportError:
            # Few units can leave zero outside their hull by chance. Many do so only with cause,
            # and so do ties that make the equations jump by more than a standard error.
            has_cause = freedom >= COMFORTABLE_UNITS * self.equations or self.tied_jump > 1
            if self.estimate is None or has_cause:
                raise
        return search(self._student_alone())

    def _student_alone(self) -> "Model":
        """The model whose likelihood is Student's t.

        The search takes its scales from a model's equations. So this one's are the mean of a few
        made-up rows, with the t's centre and covariance, and adjusted EL's unbounded support.
        """
        assert self.linearise is not None
        sampling = self.likelihood.sampling
        with explained(self):
            linear = self.linearise(None)
        if linear.is_weak or self.estimate is None:
            cause = "weak instruments" if linear.is_weak else "terms that the prior must identify"
            raise ValueError(
                f"{sampling.tally().size} {sampling.tally().kind} are too few for an empirical "
                f"likelihood with {self.equations} equations, and Student's t does not hold for "
                f"{cause}. Use fewer terms or instruments, or more data."
            )
        small_sample = SmallSample(linear, sampling, Alone.NO_HULL)
        point = self.estimate.point if isinstance(self.estimate, ScaledPoint) else linear.centre
        root = small_sample.precision_root(point)
        rows = np.sqrt(2) * len(point) * np.vstack([np.eye(len(point)), -np.eye(len(point))])
        moments = Flattened(mean(), AffineCoordinates.of(-root @ point, root))
        return replace(
            self.bare(),
            likelihood=Likelihood(moments, rows, sampling_design(len(rows), family="adjusted")),
            equations=len(point),
            estimate=ScaledPoint(point, np.linalg.inv(root)),
            notes=self.notes,
            known_calibration=small_sample,
        )

    def _meets_an_edge(self, point: np.ndarray, step: np.ndarray) -> bool:
        """Whether the user's parameter comes to rest along a ray, as at the edge of a simplex.

        The likelihood then levels off in working coordinates alone, which is no plateau.
        """
        far, farther = self.reported(point + np.outer([FARTHEST, 2 * FARTHEST], step))
        return bool(np.abs(farther - far).max() <= np.finfo(float).eps * np.abs(far).max())

    def bare(self) -> "Model":
        """The plain posterior, without what was built to sample these very equations quickly."""
        unset: dict[str, Any] = dict.fromkeys(
            ["split", "estimate", "statistic", "condensed", "weakened", "linearise"]
        )
        return replace(self, theta1_size=0, moves=(), notes=[], **unset)

    def names_along(self, entries: np.ndarray) -> list[str]:
        """The scalars that change with these working coordinates."""
        start = self.starts[0]
        moved = start + np.diag(1 + np.abs(start))[entries]
        changes = np.asarray(self.reported(moved)) != np.asarray(self.reported(start))
        return [self.names[place] for place in np.flatnonzero(changes.any(axis=0))]


@contextmanager
def explained(model: Model) -> Iterator[None]:
    """Restate a failed search in the model's own names, with its likely cause."""
    try:
        yield
    except UnidentifiedError as error:
        raise ValueError(
            "The moments do not identify the parameters: they stay the same along a direction in "
            f"{listing(model.names_along(error.entries), 12)}. Add an equation that tells these "
            f"apart, remove one of them, or give it a proper prior. {model.likely_cause}".strip()
        ) from None
    except (NoSupportError, NoStartError) as error:
        raise NoSupportError(f"{error} {model.likely_cause}".strip()) from None
