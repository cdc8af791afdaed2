"""Moments as a closure, whose values are the data and all else that the user's function reads."""

from dataclasses import dataclass, replace
from functools import partial

import jax
from jaxtyping import Array, PyTree

from jaxel.likelihood._equation import Equation
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.matrices._matrix import Matrix
from jaxel.runtime._arrays import static
from jaxel.runtime.compiling._closures import Closure
from jaxel.runtime.compiling._jumps import Jump


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ClosedMoments(Equation):
    """Moments of a flat parameter, which hold their own data."""

    closure: Closure
    knowledge: tuple[bool | None, bool] = static()  # `is_smooth` and `has_one_root`

    @classmethod
    def of(cls, likelihood: Likelihood, point: Array) -> "ClosedMoments":
        if isinstance(moments := likelihood.moments, ClosedMoments):
            return moments
        closure = Closure.of(partial(moments.matrix, likelihood.data), point)
        return cls(closure, (moments.is_smooth, moments.has_one_root))

    def matrix(self, data: PyTree, *theta: PyTree) -> Matrix:
        return self.closure(*theta)

    def precomputed(self) -> "ClosedMoments":
        return replace(self, closure=self.closure.precomputed())

    @property
    def is_smooth(self) -> bool | None:
        return self.knowledge[0]

    @property
    def has_one_root(self) -> bool:
        return self.knowledge[1]

    @property
    def surely_jump(self) -> bool:
        return self.closure.jump() is Jump.CERTAIN if self.is_smooth is None else not self.is_smooth
