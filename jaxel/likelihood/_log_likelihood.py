"""The public log likelihood of a moment function: of all the rows, or of each group of them.

Each group has a parameter of its own, and the groups are solved as lanes of a batch.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxel.likelihood._columns import aligned
from jaxel.likelihood._equation import Equation, Moments, take_named
from jaxel.likelihood._likelihood import Likelihood, build_likelihood, problem_at
from jaxel.likelihood.designs._clusters import Clusters
from jaxel.likelihood.designs._keywords import TemperedKeywords
from jaxel.likelihood.designs._padding import Padding
from jaxel.likelihood.designs._sampling_design import sampling_design
from jaxel.likelihood.designs._step import as_reals, label_codes
from jaxel.likelihood.designs._temperature import Temperature
from jaxel.likelihood.dual._derivatives import Solution
from jaxel.likelihood.dual._solver import Problem
from jaxel.runtime._arguments import lists_keywords
from jaxel.runtime._arrays import is_traced, static
from jaxel.runtime._transformations import on_any_mesh
from jaxel.runtime.compiling._modules import unknowns_of

# Each batch compiles a solver of its own, so groups are padded to at most this many sizes.
MOST_BATCHES = 3
# A further batch must spare at least this many rows of padding, and a third of all padded rows.
SPARED_ROWS = 2**14
# The most groups that an error names.
NAMED_GROUPS = 8


class StackedProblems(NamedTuple):
    """Problems of one shape, stacked along a first axis, that must all be feasible."""

    stacked: Problem


class Batch(NamedTuple):
    """Groups padded to one size, by repeating their own rows."""

    groups: Int[Array, " lanes"]
    rows: Int[Array, "lanes size"]
    is_real: Bool[Array, "lanes size"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class GroupedLikelihood:
    """`theta -> the sum of the groups' log ratios`. Each leaf of theta has an axis of groups."""

    moments: Equation
    data: PyTree
    options: dict[str, Any]  # of the sampling design, one value a row
    batches: list[Batch]  # none if the codes are traced, so that the groups' sizes are unknown
    codes: Int[Array, " rows"]
    family: str = static("el")
    # Unless the codes are traced: the number of groups, and (group, units) for the smallest ones.
    count: int = static(0)
    smallest: tuple[tuple[int, int], ...] = static(())
    temperature: Temperature | None = None

    @on_any_mesh
    def __call__(self, theta: PyTree) -> Float[Array, ""]:
        parts = self._mapped(Likelihood.__call__, theta := unknowns_of(theta))
        total = sum(
            jnp.where(batch.is_real.any(axis=1), log_ratios, 0).sum() for batch, log_ratios in parts
        )
        # Traced codes cannot be checked, and one out of range would drop its row without a word.
        is_coded = ((self.codes >= 0) & (self.codes < len(jax.tree.leaves(theta)[0]))).all()
        # Outside any group's support the whole gradient is zero, and not only that group's part.
        return jnp.where(is_coded & (total != -jnp.inf), total, -jnp.inf)

    @on_any_mesh
    def solve(self, theta: PyTree) -> Solution:
        """Each field has an axis of groups, but the weights are by row, and sum to 1 in a group."""

        def solve(likelihood: Likelihood, group_theta: PyTree) -> Solution:
            solution = likelihood.solve(group_theta)
            return solution._replace(
                weights=likelihood.sampling.row_weights(solution.weights, solution.weights.dtype)
            )

        theta = unknowns_of(theta)
        parts, count = list(self._mapped(solve, theta)), len(jax.tree.leaves(theta)[0])
        whole = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), parts[0][1])
        whole = whole._replace(weights=jnp.zeros(len(self.codes), whole.weights.dtype))
        for batch, solution in parts:
            # A group without rows keeps zeros: a log ratio of 0, and the status `CONVERGED`.
            groups = jnp.where(batch.is_real.any(axis=1), batch.groups, count)
            fields = {
                name: getattr(whole, name).at[groups].set(values, mode="drop")
                for name, values in solution._asdict().items()
                if name != "weights"
            }
            whole = Solution(weights=whole.weights.at[batch.rows].add(solution.weights), **fields)
        return whole

    def problems(self, theta: PyTree) -> list[StackedProblems]:
        return [StackedProblems(problem) for _, problem in self._mapped(problem_at, theta)]

    def _mapped(self, function: Callable, theta: PyTree) -> Iterator[tuple[Batch, Any]]:
        """For each batch, `function(likelihood, theta)` of each of its groups."""

        def of_lane(rows: PyTree, is_real: Array, group_theta: PyTree) -> Any:
            sampling = sampling_design(len(is_real), family=self.family, **rows[1])
            steps = Padding(is_real), *sampling.steps, *filter(None, [self.temperature])
            sampling = replace(sampling, steps=steps)
            likelihood = Likelihood(self.moments, rows[0], sampling)
            self._require_enough_rows(likelihood.of_units(group_theta).matrix.shape[1])
            return function(likelihood, group_theta)

        theta, given = jax.tree.map(jnp.asarray, unknowns_of(theta)), (self.data, self.options)
        count = self._count_in(theta)
        for batch in self.batches or [_masked_batch(self.codes, count)]:
            rows, group_theta = _taken(given, batch.rows), _taken(theta, batch.groups)
            yield batch, jax.vmap(of_lane)(rows, batch.is_real, group_theta)

    def _count_in(self, theta: PyTree) -> int:
        shapes = [leaf.shape for leaf in jax.tree.leaves(theta)]
        lengths = {shape[0] if shape else 0 for shape in shapes}
        if len(lengths) != 1 or min(lengths) < max(self.count, 1):
            raise ValueError(
                f"With `groups`, every leaf of the parameter needs a first axis of "
                f"{self.count or 'all the'} groups, but the shapes are {shapes}. Repeat what the "
                "groups share with jnp.broadcast_to."
            )
        return lengths.pop()

    def _require_enough_rows(self, equations: int) -> None:
        small = [group for group, units in self.smallest if units <= equations]
        if small and self.family != "adjusted":
            raise ValueError(
                f"A group needs more rows, or clusters, than its {equations} equations, or its "
                f"likelihood is zero everywhere. Groups {small} have too few. Merge them, or drop "
                "their rows, which leaves their parameters to the prior; or use jaxel.regression "
                "with a term (1 | g), which takes groups of any size."
            )


def grouped_likelihood(
    moments: Moments,
    data: PyTree,
    groups: Any,
    *,
    family: str = "el",
    temperature: Any = None,
    **options: Any,
) -> GroupedLikelihood:
    """The arguments are those of `log_likelihood`."""
    options = {name: value for name, value in options.items() if value is not None}
    if refused := sorted(options.keys() & {"strata", "population", "blocks"}):
        raise ValueError(
            f"`{refused[0]}` does not combine with `groups`. Make one likelihood for each group, "
            "with its own design, and add them up."
        )
    data, options = take_named(*aligned(data, options | {"groups": groups}))
    groups = options.pop("groups")
    whole = build_likelihood(moments, data, family=family, **options)
    codes = _checked_codes(groups, whole.sampling.rows)
    options = {
        name: label_codes(name, values)[0] if name == "clusters" else as_reals(name, values)
        for name, values in options.items()
    }
    parts = whole.moments, whole.data, options
    tempered = None if temperature is None else Temperature.of(temperature)
    if is_traced(codes):
        return GroupedLikelihood(*parts, [], codes, family, temperature=tempered)

    is_used, units = np.ones(len(codes), bool), np.arange(len(codes))
    for name, values in options.items():
        if name == "clusters" and not is_traced(values):
            units = np.asarray(Clusters.of(values, codes).codes)
        elif not is_traced(values):
            is_used &= np.asarray(values) != 0
    sizes = np.bincount(codes[is_used][np.unique(units[is_used], return_index=True)[1]])
    order = np.argsort(sizes, kind="stable")
    order = order[sizes[order] > 0][:NAMED_GROUPS]
    smallest = tuple(sorted((int(group), int(sizes[group])) for group in order))
    batches = _batches(codes, np.flatnonzero(is_used))
    return GroupedLikelihood(
        *parts, batches, codes, family, int(codes.max()) + 1, smallest, tempered
    )


def _checked_codes(groups: Any, rows: int) -> Any:
    codes = groups if is_traced(groups) else np.asarray(groups)
    is_valid = codes.shape == (rows,) and codes.dtype.kind in "iuf"
    if not is_valid or not (is_traced(codes) or ((codes >= 0) & (codes % 1 == 0)).all()):
        raise ValueError(
            f"`groups` must give each of the {rows} rows a whole number from 0: its group's place "
            "in the parameter. Make those from labels with pd.factorize(labels)[0], once the rows "
            "with a missing label are dropped."
        )
    return codes.astype(np.int32)


def _batches(codes: np.ndarray, rows: np.ndarray) -> list[Batch]:
    """Part the groups by size, wherever that spares enough padding. `rows` are those in use."""
    sizes, rows = np.bincount(codes[rows]), rows[np.argsort(codes[rows], kind="stable")]
    starts, ordered = sizes.cumsum() - sizes, np.argsort(sizes, kind="stable")
    parts = [ordered[sizes[ordered] > 0]]
    while len(parts) < MOST_BATCHES:
        # The padded rows that are spared by cutting a part after each of its groups.
        spared = [np.arange(1, len(part) + 1) * (sizes[part[-1]] - sizes[part]) for part in parts]
        best = int(np.argmax([by_cut.max() for by_cut in spared]))
        total = sum(len(part) * sizes[part[-1]] for part in parts)
        if spared[best].max() < max(SPARED_ROWS, total / 3):
            break
        parts[best : best + 1] = np.split(parts[best], [spared[best].argmax() + 1])
    batches = []
    for part in parts:
        places, real_rows = np.arange(sizes[part[-1]]), sizes[part, None]
        fields: Any = part, rows[starts[part, None] + places % real_rows], places < real_rows
        batches.append(Batch(*fields))
    return batches


def _masked_batch(codes: Array, count: int) -> Batch:
    """For groups of unknown sizes: every lane has room for all the rows."""
    is_real = codes == jnp.arange(count)[:, None]
    rows = jnp.where(is_real, jnp.arange(len(codes)), is_real.argmax(axis=1, keepdims=True))
    return Batch(jnp.arange(count), rows, is_real)


def _taken(tree: PyTree, places: Any) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[places], tree)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """What `log_likelihood` returns: all of a `Likelihood` that is promised to users."""

    _likelihood: Likelihood | GroupedLikelihood

    def __call__(self, theta: PyTree) -> Float[Array, ""]:
        return self._likelihood(theta)

    def solve(self, theta: PyTree) -> Solution:
        """The whole solution at `theta`."""
        return self._likelihood.solve(theta)


@lists_keywords
def log_likelihood(
    moments: Moments, data: PyTree, *, groups: Any = None, **sampling: Unpack[TemperedKeywords]
) -> LogLikelihood:
    """The function `theta -> log R`, whose `.solve(theta)` gives the whole `Solution`.

    Outside the support its value is `-inf` and its gradient zero.

    Args:
        moments: `moments(row, theta)`, which returns a scalar or a vector for one row.
        data: A pytree of arrays with the rows on the first axis.
        groups: For each row, its group's code from 0. The value is then the sum of the groups' own
            log ratios. Every leaf of theta has a first axis of groups, and a row sees its own.
        **sampling: The family and the sampling design. See "Shared options" in the manual.

    Examples:
        >>> import jax.numpy as jnp, jaxel
        >>> x = jnp.array([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> loglik = jaxel.log_likelihood(lambda row, mu: row - mu, x)
        >>> print(f"{loglik(3.0):.4f}", loglik(11.0))
        -0.3398 -inf
    """
    if groups is not None:
        return LogLikelihood(grouped_likelihood(moments, data, groups, **sampling))
    return LogLikelihood(build_likelihood(moments, data, **sampling))
