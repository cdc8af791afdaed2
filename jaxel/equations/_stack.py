"""Several moment functions of the same parameter."""

from dataclasses import dataclass

import jax
from jaxtyping import PyTree

from jaxel.likelihood._equation import Equation, Moments, all_smooth, as_equation, side_by_side
from jaxel.likelihood.matrices._matrix import Matrix


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Stack(Equation):
    parts: list[Equation]

    @property
    def is_smooth(self) -> bool | None:
        return all_smooth(self.parts)

    def matrix(self, data: PyTree, *theta: PyTree) -> Matrix:
        return side_by_side([(part, part.matrix(data, *theta)) for part in self.parts])


def stack(first: Moments, *others: Moments) -> Equation:
    """All the equations of several moment functions. Put a regression first, to keep it fast.

    Examples:
        >>> from jaxel.equations import known_means, mean, stack
        >>> moments = stack(mean(of="wage"), known_means(40.0, of="age"))
        >>> moments({"wage": 12.0, "age": 43.0}, 10.0).tolist()
        [2.0, 3.0]
    """
    return Stack([as_equation(part) for part in (first, *others)])
