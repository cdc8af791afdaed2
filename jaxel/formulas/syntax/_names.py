"""One form for a term's name, whatever its spacing, its quotes and the order of its factors."""

import re
from collections.abc import Iterable
from functools import lru_cache

# A quoted text, a name in backticks, a word, or one sign or space.
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|[\w.]+|.""", re.DOTALL)


@lru_cache(maxsize=4096)
def normal_form(name: str) -> tuple[str, ...]:
    """A term's factors in sorted order.

    Spaces count only outside brackets, where a name may hold one.
    """
    factors: list[list[str]] = [[]]
    depth = 0
    for token in _TOKEN.findall(name):
        depth += (token in "([{") - (token in ")]}")
        if token == ":" and not depth:
            factors.append([])
        elif token[0] == "`":
            factors[-1].append(token.strip("`"))
        elif not (depth and token.isspace()):
            factors[-1].append(token.removeprefix("np.").replace('"', "'"))
    return tuple(sorted("".join(tokens).strip() for tokens in factors))


def spelt_as(name: str, names: Iterable[str]) -> str:
    """The one of `names` that is the same term as `name`; or `name`, if there is no single one."""
    names = list(names)
    if name in names or not isinstance(name, str):
        return name
    form = normal_form(name)
    alike = {other for other in names if normal_form(other) == form}
    return alike.pop() if len(alike) == 1 else name
