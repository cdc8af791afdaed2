"""formulaic's transforms, made to learn from counts what they would from repeated rows.

Each `_learn_*` fills in the state that formulaic's transform would have kept, and takes that
transform's arguments. The transform itself then does the rest.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic import transforms
from formulaic.utils.stateful_transforms import stateful_transform

from jaxel.formulas.terms._matrix import require_room

State = dict[str, Any]

# formulaic 1.2.2 computes exp10(x) as x**10.
TRANSFORMS: dict[str, Any] = transforms.TRANSFORMS | {"exp10": lambda x: np.power(10.0, x)}


def learning_transforms(counts: np.ndarray | None) -> dict[str, Callable]:
    """The stateful transforms for a fit to rows with these counts, all positive."""
    if counts is not None:  # fractions must not leave a variance without degrees of freedom
        counts = counts * max(len(counts) / counts.sum(), 1)
    return {name: _learning(name, counts) for name in _LEARNERS}


def _learning(name: str, counts: np.ndarray | None) -> Callable:
    @stateful_transform
    def transform(x: Any, *args: Any, _state: State, **options: Any) -> Any:
        if name in _BASES:
            width = args[0] if args else options.get("df", options.get("degree"))
            require_room(len(x), {f"{name}()": int(width or 0)})
        if counts is not None and not _state and len(x) == len(counts):
            _LEARNERS[name](name, _state, np.asarray(x, float), counts, *args, **options)
        return TRANSFORMS[name](x, *args, _state=_state, **options)

    return transform


def _learn_scale(
    name: str,
    state: State,
    x: np.ndarray,
    counts: np.ndarray,
    center: Any = True,
    scale: Any = True,
    ddof: float | None = None,
    rescale: Any = True,  # standardize's name for `scale`
) -> None:
    if center is True:
        center = state["center"] = np.average(x, axis=0, weights=counts)
    if scale is True and rescale is True and name != "center":
        ddof = int(name == "scale") if ddof is None else ddof
        state["scale"] = np.sqrt(counts @ (x - np.asarray(center)) ** 2 / (counts.sum() - ddof))


def _learn_poly(
    name: str, state: State, x: np.ndarray, counts: np.ndarray, degree: int = 1, raw: bool = False
) -> None:
    """The three-term recurrence of the polynomials that are orthogonal under the counts."""
    if raw:
        return
    x, counts = x[~np.isnan(x)], counts[~np.isnan(x)]
    shifts, norms = {}, {}
    previous, current = np.zeros_like(x), np.ones_like(x)
    for k in range(degree + 1):
        norms[k] = counts @ current**2
        shifts[k] = counts @ (x * current**2) / norms[k]
        ratio = norms[k] / norms[k - 1] if k else 0
        previous, current = current, (x - shifts[k]) * current - ratio * previous
    state.update(alpha=shifts, norms2=norms)


def _learn_knots(
    name: str,
    state: State,
    x: np.ndarray,
    counts: np.ndarray,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: Any = "raise",
) -> None:
    """A B-spline's inner knots are quantiles of the rows."""
    if not df:
        return
    bounds = lower_bound, upper_bound
    TRANSFORMS[name](x, df, knots, degree, include_intercept, *bounds, extrapolation, _state=state)
    is_used = ~np.isnan(x)
    if extrapolation != "extend":
        is_used = (x >= state["lower_bound"]) & (x <= state["upper_bound"])
    inner = slice(degree + 1, -degree - 1)
    levels = np.linspace(0, 1, len(state["knots"][inner]) + 2)[1:-1]
    state["knots"][inner] = counted_quantiles(x[is_used], counts[is_used], levels).tolist()


def _learn_centring(
    name: str, state: State, x: np.ndarray, counts: np.ndarray, *args: Any, **options: Any
) -> None:
    """A cubic spline's knots ignore ties, so only its centring depends on the counts."""
    TRANSFORMS[name](x, *args, _state=state, **options)
    if any(
        isinstance(argument, str) and argument == "center"
        for argument in (*args, *options.values())
    ):
        outside = "clip" if options.get("extrapolation") == "clip" else "extend"
        free = TRANSFORMS[name](x, extrapolation=outside, _state=state | {"constraints": None})
        basis = np.column_stack(list(free.values()))
        state["constraints"] = np.average(basis, axis=0, weights=counts)[None]


def counted_quantiles(x: np.ndarray, counts: np.ndarray, levels: Any) -> np.ndarray:
    """`np.quantile(np.repeat(x, counts), levels)`, without the repeating."""
    order = np.argsort(x)
    ends = np.cumsum(counts[order])
    below, share = np.divmod(max(ends[-1] - 1, 0) * np.asarray(levels), 1)
    lower, upper = (
        x[order[np.searchsorted(ends[:-1], place, side="right")]] for place in (below, below + 1)
    )
    return lower + share * (upper - lower)


_LEARNERS: dict[str, Callable] = {
    **dict.fromkeys(("center", "scale", "standardize"), _learn_scale),
    **dict.fromkeys(("cr", "cs", "cc"), _learn_centring),
    "poly": _learn_poly,
    "bs": _learn_knots,
}
_BASES = {"poly", "bs", "cr", "cs", "cc"}
