"""Random numbers that compile quickly under `vmap`, and the Student t's made from them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray
from scipy import special

from jaxel.runtime._arrays import array_module
from jaxel.runtime._devices import JAX_SETTINGS

# The step between the states of SplitMix64.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def uniforms(rng_key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform numbers, strictly between 0 and 1.

    In float64 they are the SplitMix64 stream (Steele, Lea and Flood, 2014) of the hashed key. Under
    `vmap` each call of JAX's own generator takes a CPU a second to compile, forty times as long.
    """
    words = jax.random.key_data(rng_key)
    if dtype != np.float64 or words.shape != (2,):
        return jax.random.uniform(rng_key, shape, dtype, minval=jnp.finfo(dtype).eps / 2)
    bits = split_mix(split_mix(_hashed(words), 1), math.prod(shape))
    return ((bits >> 12).astype(np.int64).reshape(shape) + 0.5) * 2.0**-52


def subkey(rng_key: PRNGKeyArray, number: Any) -> PRNGKeyArray:
    """`jax.random.fold_in`, but from SplitMix64 where there are 64 bits, as in `uniforms`.

    The result is independent of the key's own `uniforms`.
    """
    words = jax.random.key_data(rng_key)
    if not JAX_SETTINGS.jax_enable_x64 or words.shape != (2,):
        return jax.random.fold_in(rng_key, number)
    bits = split_mix(_hashed(words) + (jnp.asarray(number, np.uint64) + 1) * GOLDEN, 1)
    words = (bits >> np.array([32, 0], np.uint64)).astype(np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def split_mix(seed: Any, count: int) -> Any:
    """The first `count` numbers of the generator SplitMix64, with its published constants."""
    bits = seed + np.arange(1, count + 1, dtype=np.uint64) * GOLDEN
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> 31


def _hashed(words: Array) -> Array:
    high, low = words.astype(np.uint64)
    return split_mix(high << 32 | low, 1)


def normals(uniforms: Array) -> Array:
    return 2**0.5 * jax.lax.erf_inv(2 * uniforms - 1)


def t_stretch(uniforms: Array, df: int) -> Array:
    """The factor that turns a normal into a Student t, from `(df + 1) // 2` uniforms on the last
    axis.
    """
    chi_square = -2 * jnp.log(uniforms[..., : df // 2].prod(axis=-1))
    if df % 2:
        chi_square += normals(uniforms[..., df // 2]) ** 2
    return jnp.sqrt(df / jnp.maximum(chi_square, jnp.finfo(uniforms.dtype).eps ** 2))


def t_noise(rng_key: PRNGKeyArray, like: Array, df: int) -> Array:
    """A standard multivariate Student t along the last axis of `like`."""
    *leading, size = like.shape
    drawn = uniforms(rng_key, (*leading, size + (df + 1) // 2), like.dtype)
    return normals(drawn[..., :size]) * t_stretch(drawn[..., size:], df)[..., None]


def t_logdensity(squared_distance: Any, size: Any, df: Any) -> Any:
    """The log density of `t_noise`."""
    is_traced = array_module(size, df) is jnp
    log_gamma, log = (gammaln, jnp.log) if is_traced else (special.gammaln, np.log)
    constant = log_gamma((df + size) / 2) - log_gamma(df / 2) - size / 2 * log(df * np.pi)
    xp = array_module(squared_distance, size, df)
    dtype = xp.result_type(xp.asarray(squared_distance).dtype, float)
    constant, power, df = (xp.asarray(x, dtype) for x in (constant, (df + size) / 2, df))
    return constant - power * xp.log1p(squared_distance / df)
