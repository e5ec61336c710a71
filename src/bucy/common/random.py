"""Random numbers from a counter, in operations that the compiled kernel can run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, UInt32

from ..errors import OptionError
from .arrays import float_dtype


class Draws(NamedTuple):
    """A place in a stream of random numbers. The same place always gives the same numbers."""

    words: UInt32[Array, " 2"]
    stream: UInt32[ArrayLike, ""]
    offset: UInt32[ArrayLike, ""]

    def after(self, count: int) -> "Draws":
        """The place that follows `count` numbers."""
        return self._replace(offset=self.offset + jnp.uint32(blocks(count)))

    def uniforms(self, count: int) -> Float[Array, " count"]:
        """Numbers strictly between 0 and 1."""
        return jnp.concatenate([_unit(half) for half in self._bits(count)])[:count]

    def normals(self, count: int) -> Float[Array, " count"]:
        """Standard normal numbers, by Box and Muller's method."""
        first, second = self._bits(count)
        radius = jnp.sqrt(-2 * jnp.log(_unit(first)))
        angle = jnp.pi * (2 * _unit(second) - 1)
        return jnp.concatenate([radius * jnp.cos(angle), radius * jnp.sin(angle)])[:count]

    def _bits(self, count: int) -> tuple[Array, Array]:
        offsets = jnp.uint32(self.offset) + jnp.arange(blocks(count), dtype=jnp.uint32)
        fixed = (self.words[0], self.words[1], jnp.uint32(self.stream))
        # JAX cannot compile the hash for a batch in only some operands. Stacked, all are batched.
        return threefry2x32_p.bind(*jnp.stack(jnp.broadcast_arrays(*fixed, offsets)))


def blocks(count: int) -> int:
    """How many offsets `count` numbers take."""
    return (count + 1) // 2


def checked_key(key: PyTree) -> PRNGKeyArray:
    """One typed key, given that or the two words of `jax.random.PRNGKey`."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if shape == (2,) and dtype == jnp.uint32:
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    given = f"an array of shape {shape}. For a batch, use jax.vmap" if shape else repr(key)
    raise OptionError(f"key must be one key, as from jax.random.key(0), not {given}.")


def key_words(key: PRNGKeyArray) -> UInt32[Array, " 2"]:
    """Words whose streams are independent of whatever else is split or folded from the key."""
    return jax.random.bits(jax.random.fold_in(key, 0x62756379), (2,), jnp.uint32)


def _unit(bits: Array) -> Array:
    dtype = float_dtype()
    # Rounding to float32 would reach 1.
    return jnp.minimum((bits.astype(dtype) + 0.5) * 2.0**-32, 1 - jnp.finfo(dtype).epsneg)


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """A NumPy generator that the key decides: a few draws are not worth a compile."""
    try:
        return np.random.default_rng(np.asarray(jax.random.key_data(key)).reshape(2).tolist())
    except (TypeError, ValueError):
        raise OptionError(f"key must be one key, as from jax.random.key(0), not {key!r}.") from None
