"""The prior of a formula analysis: by term, one for all, or by name."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxel.analysis.pipeline._coordinates import AffineCoordinates
from jaxel.analysis.pipeline._prior import (
    FLAT,
    Prior,
    PriorKind,
    describe_distribution,
    in_coordinates,
    is_distribution,
    read_prior,
)
from jaxel.formulas.design._design import RegressionDesign
from jaxel.formulas.syntax._names import spelt_as
from jaxel.kernels._proposals import student_t
from jaxel.kernels._target import constant_prior
from jaxel.likelihood._layout import Layout
from jaxel.likelihood.designs._sampling_design import SamplingDesign
from jaxel.runtime._warnings import listing

# The name by which a user asks for the weak prior.
WEAK = "weak"
# The fewest degrees of freedom at which the weak prior has a variance.
WEAK_DF = 3


class FewerDimensionsError(ValueError):
    """The prior lies on a set such as a simplex, which affine coordinates cannot span."""


class WeakPrior(NamedTuple):
    """For each level, a Student t with about one row's information."""

    centres: Float[np.ndarray, "levels terms"]
    roots: Float[np.ndarray, "levels terms terms"]  # square roots of the scale matrices
    df: float
    words: str

    def marginal(self, terms: list[int], levels: Any) -> Callable:
        """The log density of those terms at those levels, as a function of all coefficients."""
        factors = np.linalg.qr(self.roots[levels][:, terms].mT, mode="r").mT
        factors = factors * np.sign(np.diagonal(factors, axis1=1, axis2=2))[:, None]
        places = np.arange(self.centres.size).reshape(self.centres.shape)[levels][:, terms]
        centres = self.centres.ravel()[places]
        density = Partial(_student_logdensity, centres, factors, float(self.df))
        return Partial(_of_entries, density, places)


class Tied(NamedTuple):
    """Columns that have their prior at one level alone, since the other levels follow that one."""

    columns: Sequence[str] = ()
    level: int = 0


# Every column has its prior at every level.
UNTIED = Tied()


def chosen_prior(prior: Any, logprior_fn: Any) -> Any:
    """The one of the two arguments that was given."""
    if prior is not None and logprior_fn is not None:
        raise ValueError("`prior` and `logprior_fn` both state the prior: pass one of them.")
    return logprior_fn if prior is None else prior


def default_prior(design: RegressionDesign, sampling: SamplingDesign) -> str:
    """Flat, unless the likelihood levels off far from the estimate, which makes that improper."""
    return WEAK if design.Z is not None or sampling.widens_support else FLAT


def is_stated(prior: Any) -> bool:
    """Whether the user gave a distribution or a function, which may identify what data do not."""
    values = prior.values() if isinstance(prior, Mapping) else [prior]
    return any(not (value is None or isinstance(value, str)) for value in values)


def leaves_terms_out(prior: Any, design: RegressionDesign) -> bool:
    """Whether any term takes the default prior."""
    if prior is None or isinstance(prior, Mapping):
        return any(isinstance(x, str) and not x for x in _by_term(prior, design, "").values())
    return False


def term_prior(
    prior: Any,
    design: RegressionDesign,
    coordinates: AffineCoordinates,
    start: np.ndarray,
    weak_prior: Callable[[], WeakPrior],
    default: str,
    notes: list[str],
    tied: Tied = UNTIED,
) -> tuple[Prior, np.ndarray]:
    """The prior, and the flat `start` moved into its support. `default` is `FLAT` or `WEAK`."""
    terms, beta = design.columns, coordinates.unflatten(start)
    places: Any = np.arange(beta.size).reshape(beta.shape)
    is_for_all = is_distribution(prior) and bool(tied.columns)
    if prior is None or isinstance(prior, str | Mapping) or is_for_all:
        choices = _by_term(prior, design, default)
        stated = {name: choices[name] for name in terms if not isinstance(choices[name], str)}
        places = {name: places[..., terms.index(name)] for name in stated}
        places |= {name: places[name][tied.level] for name in tied.columns if name in stated}
    elif callable(prior):
        choices, stated = dict.fromkeys(terms), prior
    else:
        raise ValueError(
            f"The prior is {prior!r}: give a NumPyro distribution, a dict of them by term, "
            '"flat" or "weak".'
        )

    parts: list[tuple[float, Callable]] = []
    kind, words, draws = PriorKind.NORMALISED, "", None
    if stated != {}:
        guess = jax.tree.map(lambda place: beta.ravel()[place], places)
        read, free, inside = read_prior(stated, None, guess, notes)
        if not free.is_plain:
            raise FewerDimensionsError(
                f"The prior {read.words} lies on a set of fewer dimensions than the coefficients: "
                "pass the equations and that prior to jaxel.fit."
            )
        entries = Layout.of(places)[1].astype(int)
        parts.append((1.0, Partial(_of_entries, read.logdensity, entries)))
        kind, words = read.kind, read.words

        def working(values: np.ndarray) -> np.ndarray:
            whole = np.tile(beta.ravel(), (len(values), 1))
            whole[:, entries] = values
            return coordinates.flatten(whole.reshape(-1, *beta.shape))

        start = working(inside[None])[0]
        draws = None if read.draws is None else working(read.draws)

    def having(choice: str) -> list[int]:
        return [place for place, name in enumerate(terms) if choices[name] == choice]

    weak = weak_prior() if having(WEAK) else None
    if weak is not None:
        # Where weak is the default, the weak terms' prior is conditional on the stated terms: the
        # joint density over that of the stated ones. They then still follow those along a plateau.
        given = [terms.index(name) for name in stated] if default == WEAK else []
        is_leading = (np.arange(len(weak.centres)) == tied.level) | (not tied.columns)
        for sign, marginal in (1.0, having(WEAK) + given), (-1.0, given):
            untied = [place for place in marginal if terms[place] not in tied.columns]
            parts += [
                (sign, weak.marginal(among, levels))
                for among, levels in ((marginal, is_leading), (untied, ~is_leading))
                if among and levels.any()
            ]
    if isinstance(stated, dict):
        words = _words(choices, weak.words if weak else WEAK)
    logdensity = Partial(in_coordinates, Partial(_summed, parts), coordinates)
    if not parts:
        logdensity = Partial(constant_prior, coordinates.log_determinant)
    if having(FLAT):
        kind = PriorKind.FLAT if len(having(FLAT)) == len(terms) else PriorKind.PARTLY_FLAT
    return Prior(logdensity, kind, words, draws), start


def columns_named(name: str, design: RegressionDesign, option: str) -> list[str]:
    """The column of that name, or all those of a factor or a spline."""
    name = spelt_as(name, [*design.columns, *(term.name for term in design.terms)])
    if name in design.columns:
        return [name]
    for term in design.terms:
        if term.name == name:
            return [design.columns[place] for place in term.columns]
    raise ValueError(
        f"`{option}` names {name!r}, which is no term. The terms are {listing(design.columns, 40)}."
    )


def _by_term(prior: Any, design: RegressionDesign, default: str) -> dict[str, Any]:
    """For each column a distribution, `FLAT` or `WEAK`."""
    choices: dict[str, Any] = dict.fromkeys(design.columns, default)
    if not isinstance(prior, Mapping):
        prior = {} if prior is None else dict.fromkeys(design.columns, prior)
    # A column's own entry comes last, and so overrides its factor's.
    for name, choice in sorted(
        prior.items(), key=lambda item: spelt_as(item[0], choices) in choices
    ):
        if not is_distribution(choice) and not (isinstance(choice, str) and choice in (FLAT, WEAK)):
            raise ValueError(
                f'The prior {choice!r} is unknown: give a NumPyro distribution, "flat" or "weak".'
            )
        choices |= dict.fromkeys(columns_named(name, design, "prior"), choice)
    return choices


def _words(choices: dict[str, Any], weak: str) -> str:
    named = {FLAT: FLAT, WEAK: weak}
    by_term = {
        name: named[x] if isinstance(x, str) else describe_distribution(x)
        for name, x in choices.items()
    }
    words = list(by_term.values())
    if len(set(words)) == 1 and (words[0] in named.values() or len(words) > 1):
        return words[0]
    usual = max(named.values(), key=words.count)
    listed = [f"{name} ~ {text}" for name, text in by_term.items() if text != usual]
    return "; ".join(listed + [f"otherwise {usual}"] * (usual in words))


def _of_entries(logdensity: Callable, entries: Array, beta: Array) -> Array:
    return logdensity(beta.ravel()[entries])


def _student_logdensity(centres: Array, factors: Array, df: float, values: Array) -> Array:
    def of_level(centre: Array, factor: Array, value: Array) -> Array:
        return student_t(factor, df).logdensity(value, centre)

    return jax.vmap(of_level)(centres, factors, values).sum()


def _summed(parts: Sequence[tuple[float, Callable]], beta: Array) -> Any:
    return sum((sign * logdensity(beta) for sign, logdensity in parts), 0.0)
