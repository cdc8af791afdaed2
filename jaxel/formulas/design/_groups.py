"""The groups whose effects are partially pooled, and the columns that those effects multiply."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxel.formulas.frames._complete_rows import CompleteRows
from jaxel.formulas.frames._forms import form_of
from jaxel.formulas.frames._labels import plain_labels
from jaxel.formulas.frames._row_options import is_nested
from jaxel.formulas.syntax._names import Factors, term_name
from jaxel.formulas.terms._encoder import Encoder
from jaxel.formulas.terms._factors import Evaluated
from jaxel.runtime._warnings import listing

# What to use in place of a group term, by the option that does not combine with one.
_WITH_CLUSTERS = "Leave the group term out, and pass the groups as clusters=."
REFUSED_OPTIONS = {
    "survey_weights": "one weight a row does not say how the groups, and the rows within them, "
    f"were each sampled. {_WITH_CLUSTERS} If the sampling depended only on known variables, you "
    "may instead add those as terms and drop the weights.",
    "strata": f"the groups' spread would be that of the sample alone. {_WITH_CLUSTERS}",
    "population": f"the model's groups come from an endless population. {_WITH_CLUSTERS}",
    "censored": f"a group's equations need all its responses. {_WITH_CLUSTERS}",
    "absorb": "absorbed effects tie the rows' errors together. Put a factor of few levels in the "
    "formula, as C(year), or absorb the groups too and leave their term out.",
}


class GroupedEffects(NamedTuple):
    """One group term of a formula."""

    variables: tuple[str, ...]  # the columns whose combinations are the groups
    encoder: Encoder
    is_correlated: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Grouping:
    """One grouping factor, with the effects of all its terms."""

    name: str
    labels: pd.DataFrame  # one row a group, in sorted order, and one column a variable
    forms: dict[str, str]  # of those variables, as `form_of` gives them
    codes: np.ndarray  # each row's group
    Z: np.ndarray  # (rows, effects)
    columns: list[str]
    blocks: tuple[int, ...]  # the sizes of the runs of columns whose effects are correlated
    encoders: list[Encoder]

    @property
    def as_clusters(self) -> str:
        """How to make these groups the clusters, for a message.

        That is the advice in place of a pooled term. `C(g)` as a term would take the rows for
        independent, and so miss slopes that vary between the groups.
        """
        if self.labels.shape[1] == 1:
            return f"pass clusters={self.name!r}"
        return f"pass as clusters= a column that numbers the groups of {self.name}"

    def named(self, groups: np.ndarray) -> str:
        """Some of the groups, for a message."""
        return listing(group_labels(self.labels.iloc[groups]).tolist(), 8)


def group_labels(labels: pd.DataFrame) -> pd.Index:
    """One label a group: its variable's own value, or the values of several joined by ':'."""
    if labels.shape[1] == 1:
        return pd.Index(labels.iloc[:, 0].tolist())
    return pd.Index([":".join(map(str, row)) for row in labels.itertuples(index=False)])


def require_poolable(options: Mapping[str, Any]) -> None:
    """Refuse every option but those that the pooled models are known to get right."""
    for name in [*REFUSED_OPTIONS, *options]:
        if name not in ("counts", "clusters") and options.get(name) is not None:
            reason = REFUSED_OPTIONS.get(name, f"pooling does not allow for it. {_WITH_CLUSTERS}")
            raise ValueError(f"`{name}` does not combine with a term such as (1 | g): {reason}")


def groupings_of(
    terms: Sequence[GroupedEffects], values: Sequence[dict[str, Evaluated]], rows: CompleteRows
) -> tuple[Grouping, ...]:
    """The factors from the outermost inwards. Refuses those that are not nested."""
    by_factor: dict[frozenset[str], list[tuple[GroupedEffects, np.ndarray]]] = {}
    for term, evaluated in zip(terms, values, strict=True):
        Z, names = term.encoder.matrix(evaluated, len(rows.kept))
        term.encoder.columns = [name for columns in names.values() for name in columns]
        _require_no_reference_level(term, evaluated, names)
        by_factor.setdefault(frozenset(term.variables), []).append((term, Z))
    groupings = [_grouping(parts, rows.columns) for parts in by_factor.values()]
    groupings.sort(key=lambda grouping: len(grouping.labels))
    for outer, inner in pairwise(groupings):
        if not is_nested(inner.codes, outer.codes):
            raise ValueError(
                f"The factors {outer.name} and {inner.name} are crossed: some groups of each have "
                "rows in several groups of the other, and only nested factors can be pooled. "
                + _instead_of_crossed(outer, inner, groupings[0])
            )
        if len(outer.labels) == len(inner.labels):
            raise ValueError(
                f"The factors {outer.name} and {inner.name} make the same groups, so their effects "
                "cannot be told apart. Keep one."
            )
    return tuple(groupings)


def _require_no_reference_level(
    term: GroupedEffects, values: Mapping[str, Evaluated], names: Mapping[Factors, list[str]]
) -> None:
    """Uncorrelated differences from a reference level would force that level to vary least."""
    encoder = term.encoder
    for factors, columns in names.items():
        whole = math.prod(
            len(encoder.levels[x]) if (numbers := values[x].numbers) is None else numbers.shape[1]
            for x in factors
        )
        if not term.is_correlated and len(columns) < whole and "[T." in columns[0]:
            groups, effects = _typed(term.variables), _typed_terms(encoder)
            correlated = " + ".join(effects if () in encoder.terms else ["0", *effects])
            apart = [f"({x} | {groups})" if x == "1" else f"(0 + {x} || {groups})" for x in effects]
            raise ValueError(
                f"Before '||', the effects of {term_name(factors, encoder.variables)} would be "
                "uncorrelated differences from a reference level, which forces that level to vary "
                f"least. For correlated levels, as in lme4, write ({correlated} | {groups}). For "
                f"an independent effect at every level, write {' + '.join(apart)}."
            )


def _instead_of_crossed(outer: Grouping, inner: Grouping, outermost: Grouping) -> str:
    if shared := [x for x in outer.labels if x in inner.labels]:
        within = ":".join(f"C({_typed([x])})" for x in outer.labels if x not in shared)
        terms = [x for encoder in outer.encoders for x in _typed_terms(encoder)]
        effects = [f"(0 + {within}{f':{x}' * (x != '1')} || {_typed(shared)})" for x in terms]
        return (
            f"In place of the term for {outer.name}, write {' + '.join(effects)}, which gives the "
            "same effects, with an sd for each level."
        )
    if outermost is not outer and all(is_nested(x.codes, outermost.codes) for x in (outer, inner)):
        return (
            f"Leave the term for one of them out. The groups of {outermost.name} remain the "
            "independent units, so the coefficients' intervals still allow for its effects."
        )
    both = f"clusters={[outer.name, inner.name]}"
    if max(outer.labels.shape[1], inner.labels.shape[1]) > 1:
        both = "as clusters= a list of two columns that number their groups"
    return (
        f"If one is numbered within the other, write it as (1 | {_typed(outer.labels)} / "
        f"{_typed(inner.labels)}). Otherwise leave the group terms out and pass {both}."
    )


def _typed(variables: Iterable[Any]) -> str:
    """The combinations of some columns, as a formula spells them."""
    return ":".join(x if x.isidentifier() else f"`{x}`" for x in variables)


def _typed_terms(encoder: Encoder) -> list[str]:
    def typed(factor: str) -> str:
        name = encoder.name(factor)
        return _typed([name]) if factor in encoder.variables else name

    return [":".join(map(typed, term)) or "1" for term in encoder.terms]


def _grouping(
    parts: list[tuple[GroupedEffects, np.ndarray]], columns: Mapping[str, pd.Series]
) -> Grouping:
    variables, terms = list(parts[0][0].variables), [term for term, _ in parts]
    name, names = ":".join(variables), [x for term in terms for x in term.encoder.columns]
    if repeated := [column for column in names if names.count(column) > 1]:
        raise ValueError(
            f"Two terms give {name} an effect on {repeated[0]}. For effects that are not "
            f"correlated, write (1 + x || {name}) or (1 | {name}) + (0 + x | {name})."
        )
    frame = pd.DataFrame({x: plain_labels(columns[x].astype("category")) for x in variables})
    codes = frame.groupby(variables, observed=True).ngroup().to_numpy()
    firsts = np.unique(codes, return_index=True)[1]
    blocks = [[Z.shape[1]] if term.is_correlated else [1] * Z.shape[1] for term, Z in parts]
    return Grouping(
        name=name,
        labels=frame.iloc[firsts].astype(object).infer_objects().reset_index(drop=True),
        forms={x: form_of(columns[x]) for x in variables},
        codes=codes,
        Z=np.hstack([Z for _, Z in parts]),
        columns=names,
        blocks=tuple(sum(blocks, [])),
        encoders=[term.encoder for term in terms],
    )
