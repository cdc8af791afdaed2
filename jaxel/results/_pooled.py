"""What a partially pooled result says of its groups: their effects, a plot, and predictions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxel.formulas.syntax._names import spelt_as
from jaxel.results._groups import Factor, Groups
from jaxel.results._hypotheses import place_of_level, unknown_name
from jaxel.results.effects._fitted_values import (
    CHUNK_ENTRIES,
    INVERSE_LINKS,
    SCOPES,
    averaged_predictor,
    check_scope,
)
from jaxel.results.effects._formula_result import FormulaResult
from jaxel.results.plots._style import COLOURS, DATA_COLOUR, new_axes, plain
from jaxel.runtime._placement import require_memory

# Each draw must be evaluated for each group. Beyond this many pairs the draws are thinned.
MOST_WORK = 2**24
# Thinning leaves at least this many draws, at which an interval's ends err by a tenth of an sd.
FEWEST_DRAWS = 800
# Under a link, what the coefficients describe.
WITHIN = "for a given group"
# A caterpillar plot labels its groups if it has at most this many.
MOST_LABELLED = 70
# A caterpillar plot draws at most this many groups, evenly spread over the ranks.
MOST_DRAWN = 400


@dataclass(kw_only=True, eq=False, repr=False)
class PooledResult(FormulaResult):
    """The result of a formula with a term such as `(1 + x | school)`.

    Its sds and correlations follow its coefficients, in `terms`, `draws` and `summary()`.
    """

    groups: Groups

    def group_effects(self, factor: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each group's departure from the common coefficient, one row a (group, term).

        The columns are `mean`, `sd`, `lower` and `upper`; quantiles have one row a level.

        Args:
            factor: Of nested factors, the one to show. By default the index names each row's.
            level: The probability within the intervals.
        """
        chosen = self.groups.factors if factor is None else [self._factor(factor)]
        tables = {grouping.name: self._effects_of(grouping, level) for grouping in chosen}
        table = pd.concat(tables, names=["factor"]) if len(chosen) > 1 else tables[chosen[0].name]
        table.attrs = {"level": level, "facts": self._facts()}  # for jaxel.table
        return table

    def plot_group_effects(
        self,
        term: str | None = None,
        *,
        factor: str | None = None,
        tau: float | None = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """Draw the groups' effects in order, each beside the fit of its own rows alone.

        The line between the two shows how far pooling has shrunk it. Returns the matplotlib axes.

        Args:
            term: One of the effects, such as `"Intercept"`; by default the first.
            factor: Of nested factors, the one to show; by default the outermost.
            tau: Of several quantile levels, the one to show; by default the first.
            level: The probability within the intervals.
            ax: Axes to draw on.
        """
        chosen = self.groups.factors[0] if factor is None else self._factor(factor)
        if (term := spelt_as(term or chosen.columns[0], chosen.columns)) not in chosen.columns:
            raise ValueError(unknown_name(term, chosen.columns, "group effect"))
        taus, column = self._coefficients().levels, chosen.columns.index(term)
        place = 0 if tau is None else place_of_level(tau, [0.5] if taus is None else taus)
        table = self._effects_of(chosen, level)[[self._CENTRE, "lower", "upper"]]
        band = table.to_numpy().reshape(*chosen.unpooled.shape, 3)[place, :, column]
        title = f"departure of {term}" + ("" if taus is None else f" at τ = {taus[place]:g}")
        return plot_caterpillar(chosen, band, chosen.unpooled[place, :, column], title, level, ax)

    def _factor(self, name: str) -> Factor:
        names = [factor.name for factor in self.groups.factors]
        if (name := spelt_as(name, names)) not in names:
            raise ValueError(unknown_name(name, names, "grouping factor"))
        return self.groups.factors[names.index(name)]

    def _points_for(self, count: int) -> np.ndarray:
        """The points at which `count` groups or rows are summarised."""
        share = min(count / len(self.groups.factors[-1].labels), 1)
        work = max(count, int(share * self.groups.work), 1)
        points, kept = self._coefficients().values, max(MOST_WORK // work, FEWEST_DRAWS)
        return points[np.linspace(0, len(points) - 1, min(kept, len(points))).astype(int)]

    def _chunks(self, points: np.ndarray, leaves: np.ndarray) -> Iterator[np.ndarray]:
        """Positions in `leaves`, a few at a time, with those of one outermost group adjacent."""
        width = points[..., 0].size * (1 + self.groups.Z.shape[1]) * points.shape[2]
        order = np.lexsort([leaves, self.groups.factors[0].of_leaf[leaves]])
        step = max(CHUNK_ENTRIES // width, 1)
        return (order[start : start + step] for start in range(0, len(order), step))

    def _effects_of(self, factor: Factor, level: float) -> pd.DataFrame:
        points, leaves = self._points_for(len(factor.of_leaf)), factor.leaves
        is_own = self.groups.depths == self.groups.factors.index(factor)
        columns: dict[str, np.ndarray] = {}
        for part in self._chunks(points, leaves):
            distinct, places = np.unique(leaves[part], return_inverse=True)
            mean, root = (
                x[:, :, places][:, :, :, is_own] for x in self.groups.model.given(points, distinct)
            )
            summary = self._summarise_normals(mean, np.linalg.norm(root, axis=-1), level)
            for name, values in summary.items():
                columns.setdefault(name, np.empty(factor.unpooled.shape))[:, part] = values
        axes: dict[str, Any] = {"group": factor.index, "term": factor.columns}
        if (taus := self._coefficients().levels) is not None:
            axes = {"tau": taus} | axes
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    def _predicted(
        self, frame: Any, context: Mapping[str, Any] | None, level: float, group: str | None
    ) -> tuple[np.ndarray, str]:
        """A fitted group has its own effect, and a new one the spread between groups."""
        (X, offset), groups = self._design(frame, context), self.groups
        group = group or (None if groups.are_named_in(frame) else "typical")
        if group == "typical" or (group and self.link == "identity"):
            return self._bands(X, offset, level), self._scope(group)
        if group:
            Z, (known, leaves) = groups.columns_of(frame, context), np.zeros((2, len(X)), int)
        else:
            Z, known, leaves = groups.rows_of(frame, context)
        points = self._points_for(len(X))
        roots, is_known = groups.model.roots(points), groups.depths < known[:, None]
        bands = np.empty((len(X), points.shape[1], 3))
        for part in self._chunks(points, leaves):
            z = Z[part] * is_known[part]
            mean = points[..., : X.shape[1]] @ X[part].T + (0 if offset is None else offset[part])
            spreads = [(Z[part] - z)[:, groups.depths == k] @ x for k, x in enumerate(roots)]
            if is_known[part].any():
                distinct, places = np.unique(leaves[part], return_inverse=True)
                effects = groups.model.given(points, distinct)
                mean += (effects.mean[:, :, places] * z).sum(axis=-1)
                spreads.append(np.einsum("plrab,ra->plrb", effects.root[:, :, places], z))
            sd = np.linalg.norm(np.concatenate(spreads, axis=-1), axis=-1)
            bands[part] = self._band(mean, sd, level, is_average=bool(group)).swapaxes(0, 1)
        return bands, self._scope(group)

    def _band(self, mean: np.ndarray, sd: np.ndarray, level: float, is_average: bool) -> np.ndarray:
        """For normal linear predictors shaped (point, level, row), the response's centre and
        interval: its own, or those of its average over that distribution."""
        centre = None
        if self.link != "identity":
            over_effects = averaged_predictor(self.link, mean, sd**2)
            with np.errstate(over="ignore", invalid="ignore"):  # at the far tail of an sd
                centre = self._centre(INVERSE_LINKS[self.link](over_effects))
            mean, sd = (over_effects, 0 * sd) if is_average else (mean, sd)
        summary = self._summarise_normals(mean, sd, level)
        ends = (INVERSE_LINKS[self.link](summary[end]) for end in ("lower", "upper"))
        return np.stack([summary[self._CENTRE] if centre is None else centre, *ends], axis=-1)

    def _scope(self, group: str | None) -> str:
        check_scope(group)
        return "" if self.link == "identity" or group is None else SCOPES[group]

    def _effect_draws(self) -> dict[str, np.ndarray]:
        """By factor, joint draws of the effects, shaped (point, level, group, effect)."""
        points, groups = self._coefficients().values, self.groups
        leaves, generator = np.arange(len(groups.factors[-1].labels)), np.random.default_rng(0)
        require_memory(
            4 * 8 * points[..., 0].size * len(leaves) * groups.Z.shape[1],
            f"Holding {len(points):,} draws of the effects of {len(leaves):,} groups",
            "Use group_effects() for their summaries, or fit with fewer draws=.",
        )
        noise = [
            generator.normal(size=(len(points), *factor.unpooled.shape))[:, :, factor.of_leaf]
            for factor in groups.factors
        ]
        draws = np.concatenate(noise, axis=-1)
        for part in map(np.sort, self._chunks(points, leaves)):
            mean, root = groups.model.given(points, part)
            draws[:, :, part] = mean + (root @ draws[:, :, part, :, None])[..., 0]
        return {
            factor.name: draws[:, :, factor.leaves][..., groups.depths == depth]
            for depth, factor in enumerate(groups.factors)
        }

    def _with_group_variables(
        self, variables: dict[str, Any], dims: dict[str, list[str]], coords: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, list[str]], dict[str, Any]]:
        """For ArviZ: `beta`, the sds and correlations as `spread`, and each factor's effects."""
        draws, count, names = variables["beta"], len(self.encoder.columns), coords["term"]
        leading = dims["beta"][:-1]
        variables = {"beta": draws[..., :count], "spread": draws[..., count:]}
        dims = dims | {"spread": [*leading, "parameter"]}
        coords = coords | {"term": names[:count], "parameter": names[count:]}
        for factor, effects in zip(self.groups.factors, self._effect_draws().values(), strict=True):
            name, axis = f"{factor.name}_effect", factor.name
            while axis in (*coords, *variables, "chain", "draw"):
                axis += "_"
            variables[name] = effects.reshape(*draws.shape[:-1], *effects.shape[2:])
            dims[name] = [*leading, axis, f"{axis}_term"]
            coords |= {axis: factor.index.tolist(), f"{axis}_term": factor.columns}
        return variables, dims, coords

    def _require_evidence(self) -> None:
        raise ValueError(
            "A partially pooled model has no evidence that could be compared, since its "
            "equations change with its terms. Fit the larger model, and read the intervals "
            "of the terms or sds in doubt, or use .hypothesis()."
        )

    def _require_common_effect(self, variables: list[str], by: str) -> None:
        for factor in self.groups.factors:
            varying = {name for encoder in factor.encoders for name in encoder.variables.values()}
            if by in factor.labels and self.link != "identity":
                raise ValueError(
                    f"Under a link, an effect in one group of {factor.name} depends on that "
                    "group's own level, which effects() does not use. Compare its predictions "
                    "instead: predict() takes each row's group from its label."
                )
            if by in factor.labels and (both := [x for x in variables if x in varying]):
                raise ValueError(
                    f"effects() uses the common coefficients, but that of {both[0]} varies by "
                    f"{factor.name}. For each group's departure from it, use group_effects()."
                )

    def _details(self) -> list[str]:
        lines = [f"Pooled groups: {self._facts()['groups']}"]
        if self.groups.law:
            lines[0] += f", with normal effects. Coefficients are {WITHIN}"
            lines.append(f"Rows of a group: {self.groups.law}")
        return [*lines, *super()._details()]

    def _facts(self) -> dict[str, Any]:
        counts = (f"{len(factor.labels):,} of {factor.name}" for factor in self.groups.factors)
        facts = super()._facts() | {"groups": ", ".join(counts)}
        return facts | {"scope": WITHIN} if self.groups.law else facts


def plot_caterpillar(
    factor: Factor, band: np.ndarray, unpooled: np.ndarray, title: str, level: float, ax: Any
) -> Any:
    """`band` holds each group's centre, lower end and upper end."""
    ranks = np.linspace(0, len(band) - 1, min(len(band), MOST_DRAWN)).round().astype(int)
    order, ax = np.argsort(band[:, 0], kind="stable")[ranks], new_axes(ax, (8.0, 4.4))
    (centre, lower, upper), unshrunk, x = band[order].T, unpooled[order], ranks + 1
    size = 4 if len(order) <= MOST_LABELLED else 2
    ax.axhline(0, color="black", lw=0.6)
    ax.vlines(x, centre, unshrunk, color=DATA_COLOUR, lw=0.6, ls=":")
    ax.plot(x, unshrunk, "o", color=DATA_COLOUR, mfc="none", ms=size, label="own rows alone")
    ax.vlines(x, lower, upper, color=COLOURS[0], alpha=0.6, label=f"{100 * level:g}% interval")
    ax.plot(x, centre, "o", color=COLOURS[0], ms=size, label="pooled")
    if len(order) <= MOST_LABELLED:
        ax.set_xticks(x, [*map(plain, factor.index[order])], rotation=90, fontsize="x-small")
    ax.set(xlabel=f"{plain(factor.name)}, in order of the pooled effect", ylabel=plain(title))
    ax.legend(frameon=False)
    return ax
