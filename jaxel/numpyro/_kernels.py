"""jaxel's kernels as NumPyro's `MCMCKernel`."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, PRNGKeyArray, PyTree
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from jaxel.inference.search.host._support import feasible_start
from jaxel.inference.warmup._jumps import begin
from jaxel.kernels._algorithm import bound_algorithm, parts_of_bound, require_inside
from jaxel.kernels._two_step import two_step
from jaxel.kernels.selection._model_space import ModelPosition
from jaxel.kernels.selection._reversible_jump import reversible_jump
from jaxel.likelihood._equation import Moments, Split
from jaxel.numpyro._factor import POOL

_begin = jax.jit(begin, static_argnames=("paper", "starts"))


class KernelState(NamedTuple):
    z: dict[str, PyTree]  # the position, under the names that `get_samples` returns
    inner: Any
    info: Any
    tuning: PyTree
    rng_key: PRNGKeyArray


class _Adapter(MCMCKernel):
    """NumPyro leaves vectorised chains to the kernel, so each method maps over a batch of keys."""

    sample_field = "z"
    _fields: tuple[str, ...]

    def __init__(self, algorithm: SamplingAlgorithm) -> None:
        self._init = algorithm.init
        self._parts = parts_of_bound(algorithm)
        self._model, self._tuning = self._parts[2:]
        # Without this attribute, `MCMC.run` calls `init` again after `MCMC.warmup`.
        self._sample_fn = self.sample

    @staticmethod
    def model(*args: Any, **kwargs: Any) -> None:
        """A NumPyro model with no sites: ArviZ runs a kernel's `model` to find observed ones."""

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Any,
        model_args: tuple,
        model_kwargs: dict | None,
    ) -> KernelState:
        """Start at `init_params`, a position or a dict like the samples; or else find starts."""
        if isinstance(init_params, dict):
            init_params = tuple(init_params.get(name) for name in self._fields)
        pool = self._starts() if init_params is None else None

        def start(rng_key: PRNGKeyArray, position: Any) -> KernelState:
            key_pick, rng_key = jax.random.split(rng_key)
            if pool is not None:
                pick = jax.random.randint(key_pick, (), 0, len(jax.tree.leaves(pool)[0]))
                position = jax.tree.map(lambda leaf: jnp.asarray(leaf)[pick], pool)
            inner = self._init(position)
            shapes = jax.eval_shape(self._step, rng_key, inner, self._tuning)[1]
            info = jax.tree.map(jnp.zeros_like, shapes)
            return KernelState(self._named(inner), inner, info, self._tuning, rng_key)

        state = _over_chains(start, rng_key)(rng_key, init_params)
        if not isinstance(state.inner.logdensity, jax.core.Tracer):
            require_inside(state.inner)
        return state

    def sample(self, state: KernelState, model_args: tuple, model_kwargs: Any) -> KernelState:
        """Take one step."""

        def step(state: KernelState) -> KernelState:
            key_step, rng_key = jax.random.split(state.rng_key)
            inner, info = self._step(key_step, state.inner, state.tuning)
            return KernelState(self._named(inner), inner, info, state.tuning, rng_key)

        return _over_chains(step, state.rng_key)(state)

    def refresh(self, state: KernelState, model_args: tuple, model_kwargs: Any) -> KernelState:
        """Recompute the cached density and centre at `state.z`."""

        def renew(state: KernelState) -> KernelState:
            position = tuple(state.z.get(name) for name in self._fields)
            return state._replace(inner=self._init(position))

        return _over_chains(renew, state.rng_key)(state)

    def _step(self, rng_key: PRNGKeyArray, inner: Any, tuning: PyTree) -> tuple[Any, Any]:
        return bound_algorithm(*self._parts[:3], tuning).step(rng_key, inner)

    def _named(self, inner: Any) -> dict[str, PyTree]:
        pairs = zip(self._fields, inner.position, strict=True)
        return {name: value for name, value in pairs if jax.tree.leaves(value)}

    def _starts(self) -> PyTree:
        raise NotImplementedError


class TwoStep(_Adapter):
    """`jaxel.two_step` for `numpyro.infer.MCMC`. The samples are `theta1` and `theta2`.

    Nothing is tuned during warm-up. `extra_fields=("info.outcome",)` collects the outcomes.

    Args:
        g: As in `two_step`, as are `h`, `data`, `logprior_fn`, `q1` and `q2`.
        start: A guess of (theta1, theta2), from which dispersed starts are found. Without it, pass
            `init_params` to `MCMC.run`.
        **options: `two_step`'s `guess`, which is required, and its other options.

    Examples:
        >>> import jax, numpy as np, numpyro, jaxel
        >>> from jaxel.equations import mean, variance
        >>> kernel = jaxel.numpyro.TwoStep(
        ...     mean(), variance(), np.array([1.0, 2, 3, 4, 10]), lambda position: 0.0, guess=1.0,
        ...     q1=jaxel.proposals.normal(1.0), q2=jaxel.proposals.normal(2.0), start=(0.0, 1.0),
        ... )
        >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=10, num_samples=50, progress_bar=False)
        >>> mcmc.run(jax.random.key(0))
        >>> mcmc.get_samples()["theta2"].shape
        (50,)
    """

    _fields = "theta1", "theta2"

    def __init__(
        self,
        g: Moments | None,
        h: Moments | None,
        data: PyTree,
        logprior_fn: Callable[[PyTree], Array],
        *,
        q1: Any,
        q2: Any,
        start: tuple[PyTree, PyTree] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(two_step(g, h, data, logprior_fn, q1=q1, q2=q2, **options))
        self._pool = None
        if start is not None:
            of_kernel = inspect.signature(two_step).parameters
            sampling = {name: value for name, value in options.items() if name not in of_kernel}
            self._pool = feasible_start(
                Split(g, h), data, tuple(start), logprior_fn=logprior_fn, chains=POOL, **sampling
            )

    def _starts(self) -> PyTree:
        if self._pool is None:
            raise ValueError(
                "TwoStep has nowhere to start: give it start=(theta1, theta2), or pass "
                "init_params to MCMC.run."
            )
        return self._pool


class ReversibleJump(_Adapter):
    """`jaxel.reversible_jump` for `numpyro.infer.MCMC`, with the same arguments.

    The samples are `included`, `beta` and, in a linear model, `variance`. Without `init_params`,
    chains start in models of all sizes.

    Examples:
        >>> import jax, numpy as np, numpyro, jaxel
        >>> X = np.random.default_rng(0).normal(size=(80, 3))
        >>> kernel = jaxel.numpyro.ReversibleJump(X[:, :2], 0.8 * X[:, 0] + 0.6 * X[:, 2])
        >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=10, num_samples=50, progress_bar=False)
        >>> mcmc.run(jax.random.key(0))
        >>> mcmc.get_samples()["included"].shape
        (50, 2)
    """

    _fields = ModelPosition._fields

    def __init__(self, X: Any, y: Any, **options: Any) -> None:
        super().__init__(reversible_jump(X, y, **options))
        self._pool = self._settled()

    def _starts(self) -> PyTree:
        if not len(self._pool.beta):
            raise ValueError("No start inside the support was found: pass init_params to MCMC.run.")
        return self._pool

    def _settled(self) -> ModelPosition:
        """Models at their estimates: those inside the support."""
        _, positions = _begin(jax.random.key(0), self._model, paper=True, starts=POOL)
        states = jax.device_get(jax.vmap(self._init)(positions))
        # The MCELE is a variance at which the likelihood is positive, if there is one.
        positions = states.position._replace(variance=states.centre)
        states = jax.device_get(jax.vmap(self._init)(positions))
        return jax.tree.map(lambda leaf: leaf[np.isfinite(states.logdensity)], states.position)


def _over_chains(function: Callable, rng_key: PRNGKeyArray) -> Callable:
    return function if is_prng_key(rng_key) else jax.vmap(function)
