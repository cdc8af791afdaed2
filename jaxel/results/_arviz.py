"""Draws as ArviZ holds them."""

import warnings
from typing import Any

# netCDF reads "/" as a path, so a variable's name gets the division slash, which looks the same.
DIVISION_SLASH = "\u2215"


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
