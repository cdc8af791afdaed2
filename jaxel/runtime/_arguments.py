"""The arguments that many public functions share: seeds, counts and options.

Options are declared once in a `TypedDict`. A function takes them as `**options: Unpack[Keywords]`,
which editors and type checkers read. `lists_keywords` shows them to `help` and to notebooks too,
and refuses a keyword that is not one.
"""

import difflib
import functools
import inspect
import operator
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar, get_args, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def as_key(seed: Any) -> PRNGKeyArray:
    """A typed key from an integer or from either kind of JAX key."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    if getattr(seed, "shape", None) == (2,) and seed.dtype == np.uint32:
        return jax.random.wrap_key_data(seed)
    try:
        # The words of `jax.random.key(seed)`, which would compile a program to find them.
        words = divmod(int(np.int64(operator.index(seed))) % 2**64, 2**32)
        return jax.random.wrap_key_data(
            jax.device_put(np.array(words, np.uint32)), impl="threefry2x32"
        )
    except (TypeError, OverflowError):
        raise ValueError(f"`seed` is {seed!r}: pass an integer or a JAX key.") from None


def generator_of(seed: Any) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(seed))))


def require_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` is {value!r}: pass a whole number, at least {least}.")
    return int(value)


class Keyword(NamedTuple):
    """What the manual says of one option. A `TypedDict` holds it as `Annotated[type, Keyword]`."""

    meaning: str
    default: Any = None


def lists_keywords(
    function: Callable[Arguments, Returned], advice: Mapping[str, str] | None = None
) -> Callable[Arguments, Returned]:
    """`function`, with each shared option in its signature and in its docstring's `Args`.

    `advice` says, for some keywords that the function does not take, what to write instead.
    """
    signature = inspect.signature(function)
    *parameters, options = signature.parameters.values()
    (shared,) = get_args(options.annotation)
    entries = []
    for name, hint in get_type_hints(shared, include_extras=True).items():
        kind, (meaning, default) = get_args(hint)
        parameters.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind
            )
        )
        entries.append(
            textwrap.fill(
                f"{name}: {meaning}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8
            )
        )
    known = [parameter.name for parameter in parameters]

    @functools.wraps(function)
    def checked(*args: Any, **given: Any) -> Returned:
        for name in given.keys() - known:
            close = [f"Did you mean `{x}`?" for x in difflib.get_close_matches(name, known, 1)]
            cure = (advice or {}).get(name) or "".join(close) or f"It takes {', '.join(known)}."
            raise TypeError(f"{function.__name__} takes no `{name}`. {cure}")
        return function(*args, **given)

    vars(checked)["__signature__"] = signature.replace(parameters=parameters)
    # The docstring's one entry for `**options` gives way to an entry for each of them.
    entry = rf"^    \*\*{options.name}:.*(\n        .*)*"
    checked.__doc__ = re.sub(entry, "\n".join(entries), inspect.getdoc(function) or "", flags=re.M)
    return checked
