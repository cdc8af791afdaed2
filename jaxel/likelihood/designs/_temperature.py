"""The temperature: a number that multiplies the log ratio, and leaves the support as it is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxel.likelihood.designs._step import Step, Tally
from jaxel.likelihood.dual._solver import Problem
from jaxel.runtime._arrays import is_traced

# Where a message about `temperature` sends the user of an analysis.
TAKEN_BY = (
    "Only the pure functions are tempered: pass `temperature` to jaxel.sample, laplace, "
    "log_likelihood, adaptation, the kernels or jaxel.numpyro.factor."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Temperature(Step):
    """It maps nothing. Its value is an argument of compiled code, so a new one compiles nothing."""

    value: Float[Array, ""]  # NaN in place of a traced value that is negative or infinite

    @classmethod
    def of(cls, given: Any) -> Self:
        is_tracer = any(map(is_traced, jax.tree.leaves(given)))
        value: Any = jnp.asarray(given) if is_tracer else np.asarray(given)
        if value.shape:
            raise ValueError(
                f"`temperature` has shape {value.shape}: give one number. For several, use "
                "jax.vmap; for a weight on each row, use `counts`."
            )
        if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.integer, jnp.floating)):
            raise ValueError(f"`temperature` is {given!r}: give a number, such as 0.5.")
        if is_tracer:
            return cls(jnp.where((value >= 0) & (value < jnp.inf), 1.0 * value, jnp.nan))
        if not 0 <= value < np.inf:
            raise ValueError(
                f"`temperature` is {value}, and it multiplies the log ratio: give a finite number "
                "that is not negative. 1 is the plain likelihood."
            )
        # A Python float is weakly typed, and so takes the precision of the data.
        return cls(jax.device_put(abs(float(value))))

    def __call__(self, problem: Problem) -> Problem:
        return problem

    def resized(self, rows: int, size_of: Callable[[int], int]) -> Self:
        return self

    def describe(self, tally: Tally) -> str:
        return f"a temperature of {self.value:g}"
