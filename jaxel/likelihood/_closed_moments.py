"""Moments captured whole, so that the data and all else that they read can be differentiated."""

from dataclasses import dataclass, replace
from functools import partial

import jax
from jaxtyping import Array, PyTree

from jaxel.likelihood._equation import Equation
from jaxel.likelihood._likelihood import Likelihood
from jaxel.likelihood.matrices._matrix import Matrix
from jaxel.runtime._arrays import static
from jaxel.runtime.compiling._functions import Captured, capture
from jaxel.runtime.compiling._jaxprs import Jump


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ClosedMoments(Equation):
    """Moments of a flat parameter, which hold their own data."""

    function: Captured
    knowledge: tuple[bool | None, bool] = static()  # `is_smooth` and `has_one_root`

    @classmethod
    def of(cls, likelihood: Likelihood, point: Array) -> "ClosedMoments":
        moments = likelihood.moments
        function = capture(partial(moments.matrix, likelihood.data), point)
        return cls(function, (moments.is_smooth, moments.has_one_root))

    def matrix(self, data: PyTree, *theta: PyTree) -> Matrix:
        return self.function(*theta)

    def precomputed(self) -> "ClosedMoments":
        return replace(self, function=self.function.precomputed())

    @property
    def is_smooth(self) -> bool | None:
        return self.knowledge[0]

    @property
    def has_one_root(self) -> bool:
        return self.knowledge[1]

    @property
    def surely_jump(self) -> bool:
        return (
            self.function.jump() is Jump.CERTAIN if self.is_smooth is None else not self.is_smooth
        )
