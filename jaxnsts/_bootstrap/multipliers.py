"""Bootstrap multipliers, with time on the first axis and replicates on the last.

Multiplier (i, b) depends only on the key, i, b and the width. It is the same in float32 and
float64, however the series is padded and however time is cut into tiles.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.arrays import rows_at

KINDS = ("rademacher", "gaussian")
WORD = 32
"""Time steps whose signs share one random word. Tiles are multiples of it."""


def sign_bits(key: Array, words: int, width: int) -> Array:
    """(words, width) random words; bit j of word i is the sign at time WORD * i + j."""
    # Only the partitionable generator gives the same leading rows for every size.
    with jax.threefry_partitionable(True):
        return jax.random.bits(key, (words, width), jnp.uint32)


def unpack_signs(words: Array, count: int, dtype: DTypeLike) -> Array:
    """(rows, count, width) signs from the lowest bits of ``words`` (rows, width)."""
    places = (jnp.uint32(1) << jnp.arange(count, dtype=jnp.uint32))[None, :, None]
    one = jnp.ones((), dtype)
    return jnp.where(words[:, None] & places != 0, one, -one)


def normal_pairs(words: Array) -> Array:
    """Two independent normals from each random word, joined along the first axis.

    This is the Box-Muller transform, with 20 bits for the radius and 12 for the angle. It
    reaches as far as JAX's single-precision normals, 5.4, in about half their time.
    """

    def uniform(whole: Array, bits: int) -> Array:
        return (whole.astype(jnp.int32).astype(jnp.float32) + 0.5) * 0.5**bits

    radius = jnp.sqrt(-2 * jnp.log(uniform(words >> 12, 20)))
    half = math.pi * (uniform(words & (2**12 - 1), 12) - 0.5)
    # Taylor's series are exact to rounding here, and XLA does not vectorise its own sine.
    sine, cosine = jnp.ones_like(half), jnp.ones_like(half)
    for k in range(12, 0, -2):
        sine = 1 - sine * half**2 * (1 / (k * (k + 1)))
        cosine = 1 - cosine * half**2 * (1 / (k * (k - 1)))
    return jnp.concatenate([radius * (2 * cosine**2 - 1), radius * 2 * half * sine * cosine])


def multiplier_tiles(
    key: Array, kind: str, *, size: int, tile: int, width: int, dtype: DTypeLike
) -> Callable[[Array], Array]:
    """A function from a tile's number to its ``(tile, width)`` multipliers.

    Signs are stored as bits, size * width / 8 bytes in all; normals are made anew on each call.
    """
    words = tile // WORD

    def normals(word: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, word), (WORD, width), jnp.float32)

    def multipliers(number: Array) -> Array:
        if bits is None:
            return jax.vmap(normals)(number * words + jnp.arange(words)).astype(dtype)
        return unpack_signs(rows_at(bits.reshape(-1, words, width), number), WORD, dtype)

    signs = check_choice("multipliers", kind, KINDS) == "rademacher"
    bits = sign_bits(key, -(-size // tile) * words, width) if signs else None
    return lambda number: multipliers(number).reshape(tile, width)


def multiplier_matrix(key: Array, kind: str, *, size: int, width: int, dtype: DTypeLike) -> Array:
    """All ``(size, width)`` multipliers at once."""
    tile = -(-size // WORD) * WORD
    tiles = multiplier_tiles(key, kind, size=size, tile=tile, width=width, dtype=dtype)
    return tiles(jnp.int32(0))[:size]
