"""The message for a user's function that JAX cannot trace: its cause, its place and a cure."""

import os
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

# For each of JAX's errors, the most specific first: what the function did, and what to do instead.
CAUSES: dict[type, tuple[str, str]] = {
    jax.errors.TracerBoolConversionError: (
        "branches on a value, with Python's `if`, `while`, `and`, `or`, `min` or `max`",
        "Use jnp.where, jax.lax.while_loop, &, |, jnp.minimum or jnp.maximum",
    ),
    jax.errors.TracerArrayConversionError: (
        "hands a value to NumPy or SciPy",
        "Use jax.numpy and jax.scipy, and wrap a NumPy table in jnp.asarray before you index it",
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a value as a Python integer, as in `range` or the index of a list",
        "Index a jnp.array, and loop with jax.lax.fori_loop",
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "selects entries by a mask that depends on a value",
        "Keep every entry, and set those that you do not want to zero with jnp.where",
    ),
    jax.errors.ConcretizationTypeError: (
        "needs a Python number, as `math`, `float`, `int` and the entries of a NumPy array do",
        "Use jax.numpy in place of math, drop the conversion, and collect entries with jnp.array",
    ),
}
CALLBACK = (
    "If the code cannot be rewritten, call it through jax.pure_callback(code, "
    "jax.ShapeDtypeStruct(shape, jnp.result_type(float)), *arguments, vmap_method='sequential'), "
    "where `shape` is that of its result."
)
# Frames in these folders are a library's, and not the user's.
LIBRARIES = (
    f"{Path(__file__).parents[2]}{os.sep}",
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
)


class UntraceableError(ValueError):
    """A user's function needs the value of something that is traced."""


@contextmanager
def explaining_untraceable() -> Iterator[None]:
    """Restate the errors of a user's function that mean it cannot be traced."""
    try:
        yield
    except UntraceableError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        # NumPy wraps JAX's error in its own when a value is assigned to an array's entry.
        kinds = [kind for kind in CAUSES for x in (error, error.__cause__) if isinstance(x, kind)]
        if not kinds:
            raise
        cause, cure = CAUSES[kinds[0]]
        raise UntraceableError(
            f"JAX cannot trace a function that you passed{_place(error)}: it {cause}. {cure}. "
            f"{CALLBACK}"
        ) from error


def _place(error: Exception) -> str:
    """The last of the user's own lines that the error passed through."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith(LIBRARIES):
            return f" (`{frame.name}`, line {frame.lineno} of {Path(frame.filename).name})"
    return ""
