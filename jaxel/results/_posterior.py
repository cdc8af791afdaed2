"""What every posterior result offers: a summary, a verdict, a display, and its draws for ArviZ."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from jax import tree_util

from jaxel.inference._diagnostics import Diagnostics, diagnose
from jaxel.results._coefficients import (
    Coefficients,
    HasCoefficients,
    exponentiated,
    summarise_draws,
)
from jaxel.results._report import describe_rows
from jaxel.results.files._packing import register
from jaxel.runtime._warnings import ConvergenceWarning, warn
from jaxel.runtime.compiling._modules import unknowns_of, with_modules

# The header locates each mode by at most this many parameters.
MODE_PARAMETERS = 4
# netCDF reads "/" as a path, so a variable's name gets the division slash, which looks the same.
DIVISION_SLASH = "\u2215"


def named_leaves(draws: Any) -> dict[str, np.ndarray]:
    """The leaves of a pytree by their paths: `theta`, `theta[0]`, `beta`, `group.scale`."""
    leaves: dict[str, np.ndarray] = {}
    for path, leaf in tree_util.tree_leaves_with_path(unknowns_of(draws)):
        name = ""
        for step in path:
            key = getattr(step, "name", getattr(step, "key", getattr(step, "idx", None)))
            name += f".{key}" if isinstance(key, str) else f"[{key}]"
        name = name[1:] if name.startswith(".") else f"theta{name}"
        while name in leaves:
            name += "'"
        leaves[name] = leaf
    return leaves


def scalar_names(draws: Any) -> list[str]:
    """A name for each scalar of a pytree with leading axes (chain, draw), in `flatten`'s order."""
    return [
        f"{name}[{', '.join(map(str, position))}]" if position else name
        for name, leaf in named_leaves(draws).items()
        for position in np.ndindex(leaf.shape[2:])
    ]


def flatten(draws: Any) -> np.ndarray:
    """A pytree with leading axes (chain, draw) as one (chain, draw, scalar) array."""
    leaves = [np.asarray(x, dtype=np.float64) for x in tree_util.tree_leaves(unknowns_of(draws))]
    return np.concatenate([leaf.reshape(*leaf.shape[:2], -1) for leaf in leaves], axis=2)


@register("posterior")
@dataclass(kw_only=True, eq=False, repr=False)
class Posterior(HasCoefficients):
    """Draws from a posterior.

    Attributes:
        draws: A pytree of NumPy arrays with leading axes (chain, draw).
        sampler: How they were drawn, in words.
        moves: For each kind of move, the count of each outcome.
        notes: The warnings that the analysis gave.
        superchains: The number of groups of adjacent chains that shared a start, if any did.
            R-hat is then nested.
        prior: The prior, in words.
        modes: If there are several, one row each: its place and its `mass`.
        problem: Why the draws cannot be trusted, whatever R-hat says; or None.
        rows: The number of rows fitted.
        clusters: The number of clusters, if the rows have any.
    """

    draws: Any
    sampler: str = ""
    moves: dict[str, dict[str, int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    superchains: int | None = None
    prior: str = ""
    modes: pd.DataFrame | None = None
    problem: str | None = None
    rows: int | None = None
    clusters: int | None = None
    known_diagnostics: Diagnostics | None = None  # of the summary's rows, from the sampler

    def __post_init__(self) -> None:
        unknowns = tree_util.tree_map(np.asarray, unknowns_of(self.draws))
        self.draws = with_modules(unknowns)
        self.notes = list(self.notes)
        shapes = [leaf.shape for leaf in tree_util.tree_leaves(unknowns)]
        leading = {shape[:2] for shape in shapes}
        if len(leading) != 1 or len(first := leading.pop()) != 2 or 0 in first:
            raise ValueError(
                f"Draws must share leading axes (chain, draw), neither empty, but have {shapes}."
            )
        # Take the diagnostics out of the fields, so that a copy with other draws cannot inherit
        # them.
        known, self.known_diagnostics = self.known_diagnostics, None
        if known is not None:
            self.diagnostics = known.excusing_constants()

    # A subclass may override any of the next six methods.

    def _scalars(self) -> np.ndarray:
        """The (chain, draw, scalar) array that is summarised and diagnosed."""
        return flatten(self.draws)

    def _index(self) -> pd.Index:
        """The summary's index, one entry a scalar."""
        return pd.Index(scalar_names(self.draws), name="parameter")

    def _extra_columns(self) -> dict[str, Any]:
        """Further columns of the summary, one value a scalar."""
        return {}

    def _title(self) -> str:
        return f"Empirical likelihood posterior{describe_rows(self.rows, self.clusters)}"

    def _table(self) -> pd.DataFrame:
        table = self.summary()
        return table[sorted(table, key=lambda column: column != "median")]

    def _arviz_variables(self) -> tuple[dict[str, Any], dict[str, list[str]], dict[str, Any]]:
        """Arrays by name, the names of their axes after (chain, draw), and those axes' labels."""
        return named_leaves(self.draws), {}, {}

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """R-hat, bulk and tail effective draws and MCSE, in the order of the summary's rows."""
        return diagnose(self._scalars(), self.superchains).excusing_constants()

    def convergence_problem(self) -> str | None:
        """Why the chains have not converged and what to change, or None. The verdict follows it."""
        return self.problem or self.diagnostics.message(self._names())

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.01, with at least 400 bulk and tail effective draws."""
        return self.convergence_problem() is None

    def _warn_unless_converged(self) -> None:
        """Give a `ConvergenceWarning`, and keep it in `notes`, if the chains fall short."""
        if problem := self.convergence_problem():
            warn(problem, self.notes, ConvergenceWarning)

    def summary(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """One row a scalar: mean, sd, the central interval, bulk effective draws and R-hat.

        Where tails are so heavy that a mean is unstable, there is also the `median`. With
        `exponentiate`, each coefficient's row is of its draws' exponentials: odds or rate ratios.
        """
        scalars, index = self._scalars(), self._index()
        draws = scalars.reshape(-1, scalars.shape[2])
        extra = {name: np.ravel(values) for name, values in self._extra_columns().items()}
        if exponentiate:
            ratios = partial(exponentiated, is_ratio=self._is_ratio(len(index)), index=index)
            draws = ratios(draws)
            extra |= {x: ratios(extra[x]) for x in ("estimate", "two_stage") if x in extra}
            if "two_stage_se" in extra:
                extra["two_stage_se"] = extra["two_stage_se"] * extra["two_stage"]
        columns = summarise_draws(draws, level)
        median = {"median": columns.pop("median")} if "median" in columns else {}
        columns |= {"ess": self.diagnostics.ess_bulk, "r_hat": self.diagnostics.r_hat}
        return pd.DataFrame(columns | extra | median, index=index)

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them: `InferenceData` before 1.0, a `DataTree` since.

        Chains that ran in superchains are joined end to end, since ArviZ's R-hat is not nested.
        """
        return as_arviz(*self._arviz_variables(), self.superchains)

    def _display(self) -> tuple[str, str | None, list[str]]:
        chains, length = tree_util.tree_leaves(unknowns_of(self.draws))[0].shape[:2]
        run = f"{chains} chain{'s' * (chains != 1)} of {length:,} draws"
        if self.superchains:
            run += f" in {self.superchains} superchains"
        problem = self.convergence_problem()
        alarm = problem and f"NOT CONVERGED: do not rely on this table. {problem}"
        parts = [run, self.sampler, "" if problem else "converged"]
        lines = ["; ".join(filter(None, parts)), *self._details()]
        return "\n".join(lines), alarm, [note for note in self.notes if note != problem]

    def _details(self) -> list[str]:
        lines = super()._details() + [f"Prior: {self.prior}"] * bool(self.prior)
        if self.modes is not None:
            lines.append(_describe_modes(self.modes))
        scalars = self._scalars()
        if "median" in summarise_draws(scalars.reshape(-1, scalars.shape[2]), 0.95):
            lines.append("Heavy tails make the mean and sd unstable: quote the median and interval")
        return lines

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {
            "prior": self.prior or "not recorded",
            "converged": self.converged,
        }

    def _coefficients(self) -> Coefficients:
        scalars = self._scalars()
        return Coefficients(scalars.reshape(-1, 1, scalars.shape[2]), self._names())

    def _names(self) -> list[str]:
        return list(map(str, self._index().tolist()))


def _describe_modes(modes: pd.DataFrame) -> str:
    places = modes.drop(columns="mass").select_dtypes("number")
    spread = ((places.max() - places.min()) / places.abs().max()).fillna(0).to_numpy()
    places = places.iloc[:, np.sort(np.argsort(-spread, kind="stable")[:MODE_PARAMETERS])]
    parts = [
        f"mass {mass:.2g} at " + ", ".join(f"{name} = {x:.4g}" for name, x in place.items())
        for mass, (_, place) in zip(modes["mass"], places.iterrows(), strict=True)
    ]
    return f"The posterior has {len(modes)} modes: {'; '.join(parts)}"


def import_arviz() -> Any:
    """ArviZ, which is slow to import and in version 0.23 warns of its own future."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    return arviz


def as_arviz(
    variables: dict[str, Any],
    dims: dict[str, list[str]],
    coords: dict[str, Any],
    superchains: int | None = None,
) -> Any:
    """From arrays by name, the names of their axes after (chain, draw), and the axes' labels."""
    arviz = import_arviz()
    axes = {axis: _exportable(axis) for names in dims.values() for axis in names}
    # ArviZ drops a variable that shares its name with an axis.
    taken, names = {"chain", "draw", *axes.values()}, {}
    for key in variables:
        name = _exportable(key)
        while name in taken:
            name += "_"
        taken.add(name)
        names[key] = name
    posterior = {names[key]: _joined(value, superchains) for key, value in variables.items()}
    labels = {
        "dims": {
            names[key]: [axes[axis] for axis in axis_names] for key, axis_names in dims.items()
        },
        "coords": {axes[axis]: values for axis, values in coords.items()},
    }
    with warnings.catch_warnings():
        # With more chains than draws, ArviZ suspects that the axes were swapped.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior, **labels)
        return arviz.from_dict({"posterior": posterior}, **labels)


def _joined(draws: Any, superchains: int | None) -> Any:
    """Many short chains, end to end as a few long ones.

    ArviZ's R-hat would fail the short ones however well they have converged. It compares the
    halves of chains, so with two superchains to a chain it compares what nested R-hat does.
    """
    if superchains is None:
        return draws
    chains = superchains if superchains % 2 else superchains // 2
    return draws.reshape(chains, -1, *draws.shape[2:])


def _exportable(name: object) -> str:
    return str(name).replace("/", DIVISION_SLASH)
